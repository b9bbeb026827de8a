"""Domains that stand for several cases at once.

Where inputs are split, nearly all of a domain's time goes into the neurons' ranges, and those
depend on its box alone. So cases that have one region, and a row each, can share their boxes. In
such a *joint* domain every row with a limit is a case of its own that is still open there. Its
`case` is only the one that is furthest from closing, which the attack and the split then follow.

Why it is sound: the hidden ranges hold throughout the box, since no row and no conflict goes into
them. A row loses its limit only once its lower end has passed it, and the domain closes only when
no limit is left.
"""

import torch
from torch import Tensor

from incbab.bounds.margins import bound_rows, rows_to_bound
from incbab.bounds.neurons import Root, default_duals
from incbab.search import compact
from incbab.search.context import Context
from incbab.search.domains import Domains
from incbab_kernels import BETA, LOWER, ROUNDING, UPPER


def _rows(context: Context, domains: Domains) -> tuple[Tensor, Tensor]:
    """Views (D, rows) of the rows' lower ends, and of their limits."""
    ends = domains.bounds[:, :, -context.limits.shape[1] :]
    return ends[:, LOWER], ends[:, UPPER]


def _case_of_row(context: Context) -> Tensor:
    return context.limits.argmin(0)  # the only finite one


def open_rows(context: Context, domains: Domains) -> Tensor:
    """(D, rows) bool."""
    return _rows(context, domains)[1] < torch.inf


def open_cases(context: Context, domains: Domains) -> Tensor:
    return _case_of_row(context)[open_rows(context, domains).any(0)]


def drop_cases(context: Context, domains: Domains, case: Tensor) -> None:
    _rows(context, domains)[1].masked_fill_(torch.isin(_case_of_row(context), case), torch.inf)


def merged(context: Context, root: Root, case: Tensor, count: int = 1) -> Domains:
    """`count` copies of one domain that is all of these cases, whole."""
    domains = context.whole_cases(root, case[:1].repeat(count))
    _rows(context, domains)[1].copy_(context.limits[case].amin(0))
    return domains


def restored_jointly(context: Context, root: Root, saved: compact.Saved, case: Tensor) -> Domains:
    """Saved domains on `root`, for these cases. Their limits must be no higher than they were."""
    domains = compact.restored(root, saved, merged(context, root, case, saved.domains.size))
    low, limit = _rows(context, domains)
    limit.masked_fill_(low > limit, torch.inf)
    return domains.where(open_rows(context, domains).any(1))


def apart(context: Context, root: Root, domains: Domains) -> Domains:
    """An ordinary domain for each row that is open in each."""
    index, row = open_rows(context, domains).nonzero().unbind(1)
    own = domains.take(index)
    _turn_to(context, root, own, row)
    _rows(context, own)[1].copy_(context.limits[own.case])
    return own


def _turn_to(context: Context, root: Root, domains: Domains, row: Tensor) -> None:
    """Each gets the case of its `row` (D,), and duals that bound just that row."""
    domains.case.copy_(_case_of_row(context)[row])
    domains.duals.copy_(default_duals(root.system, 1))
    domains.duals[:, BETA].scatter_(1, root.system.hidden + row.unsqueeze(1), 1)


def bound_each_row(context: Context, root: Root, batch: Domains) -> Tensor:
    """Close the rows that can be, and turn to the worst. Give its excess (D,) over its limit."""
    low, limit = _rows(context, batch)
    # An objective's limit may have fallen since the domain was made.
    limit.copy_(torch.where(limit < torch.inf, context.limits.amin(0), torch.inf))
    ranges = batch.ranges(root)
    domain, row = rows_to_bound(root.system, ranges)
    _, bound = bound_rows(root.system, ranges, context.meter)
    own_limit = limit[domain, row]
    least = own_limit + bound.value - ROUNDING * (own_limit.abs() + bound.value.abs())
    low[domain, row] = low[domain, row].fmax(least)
    limit.masked_fill_(low > limit, torch.inf)
    excess, worst = torch.where(limit < torch.inf, low - limit, torch.inf).min(1)
    _turn_to(context, root, batch, worst)
    return excess
