"""Shorter conflicts, priced by the multipliers of the bound that closed them.

Keep a closing bound's lam, and give one split neuron its root triangle back. The constant is
then the least of `A relu(z) - lam z` at the triangle's corners, where it was zero. So dropping
the literal costs at most `max(0, lam * l, (lam - A) * u)`, even when its beta is zero, and
literals can go while their prices sum to less than the margin.

This holds only if every other bound in the domain is the root's, and so is its box. It is not the
default: on hard queries it saves at most 3% of the domains, and costs more time than that.
"""

import torch
from torch import Tensor

from incbab.bounds.neurons import CROWN, Root
from incbab.search.domains import Domains
from incbab.stats import Meter
from incbab_kernels import Detail, Tasks


def shortened(root: Root, closed: Domains, meter: Meter) -> Tensor:
    """The paths (domains, N) without the literals that their proofs can spare."""
    net, tasks = root.net, Tasks(torch.arange(closed.size, device=root.net.device), closed.duals)
    meter.work += 3 * closed.size * net.work[-1] + 2 * net.costs.call
    bound = net.program.bound(closed.region(root), tasks, CROWN, exact=True, detail=Detail.ALL)
    longest = int(torch.count_nonzero(closed.path, 1).max())
    neuron = closed.path.abs().topk(longest).indices  # (domains, longest), literals first
    phase, a = closed.path.gather(1, neuron), bound.coefficient[:, net.inputs :].gather(1, neuron)
    beta, (low, high) = closed.duals[:, 1].gather(1, neuron), root.region.bounds[0][:, neuron]
    lam = torch.where(closed.bounds[:, 1].gather(1, neuron) > 0, a, 0) + beta
    price = (lam * low).maximum((lam - a) * high).clamp(min=0)
    # A split that crosses a root bound, or a beta that leans on one, is outside the argument.
    regular = (low < 0) & (high > 0) & (beta * phase <= 0)
    price = torch.where(phase == 0, 0, torch.where(regular, price, torch.inf).nan_to_num(torch.inf))
    price, order = price.sort(1)
    spared = price.cumsum(1) < 0.999 * bound.value.unsqueeze(1)
    kept = torch.where(spared, 0, phase.gather(1, order))
    return torch.zeros_like(closed.path).scatter_(1, neuron.gather(1, order), kept)
