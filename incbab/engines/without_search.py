"""The questions that need no search: an attack alone, and the root's bounds on every output."""

import warnings
from functools import partial

import numpy as np
import torch
from torch import Tensor

from incbab.attack.goals import Goals
from incbab.base.errors import Undecided
from incbab.base.parts import Part
from incbab.base.stats import Meter
from incbab.bounds.backend import Backend
from incbab.bounds.large.program import GraphSystem
from incbab.bounds.large.root import bound_graph
from incbab.bounds.margins import bound_rows
from incbab.bounds.neurons import bound_root
from incbab.bounds.system import System
from incbab.engines import checks
from incbab.engines.workspace import Workspace
from incbab.network.load import Network
from incbab.properties.problem import Problem, problems
from incbab.properties.query import Case, Form, Query, Row
from incbab.properties.witness import Witness
from incbab.search.context import Context
from incbab_kernels import LOWER

_RESTARTS = 32  # for each unit of effort
_STEPS = 20


def falsify(
    space: Workspace,
    network: Network,
    query: Query,
    start: np.ndarray | None,
    effort: int,
    meter: Meter,
) -> Witness | None:
    """From `start`, if it is given, and from random points."""

    def attack(goals: Goals, backend: Backend) -> None:
        context = Context.on(backend.device, goals, space.options, meter)
        meter.enter("attack")
        meter.count(Part.ATTACK)
        system = space.system(network, goals.problem.forms, backend)
        case = torch.arange(len(goals.problem.cases), device=backend.device)
        if start is not None:
            context.attack.polish(system, case, context.boxes, start)
        context.attack.restart(system, case, context.boxes, _RESTARTS * effort, _STEPS)

    for problem in problems(query.cases, may_pool=True, dear_root=network.expansion is None):
        meter.enter("reuse")
        goals = Goals(problem, network.runtime)
        checks.replay_stored(space, network, goals, meter)
        if not goals.finished:
            inheritance = space.store.inheritance(network, problem, None, meter.deadline)
            if not inheritance.proved.all():
                space.on_best_device(network, meter, partial(attack, goals))
        if witness := goals.witnesses.get(0):
            is_new = not meter.witness_was_stored
            space.store.keep_witness(network, witness.x, problem, meter.deadline, is_new)
            return witness
    return None


def enclose(space: Workspace, network: Network, query: Query, meter: Meter) -> np.ndarray:
    """Each output's ends (2, outputs) over the query's regions."""

    def least_rows(problem: Problem, backend: Backend) -> np.ndarray:
        context = Context.on(backend.device, Goals(problem, network.runtime), space.options, meter)
        system = space.system(network, problem.forms, backend)
        return _least_rows(system, context).cpu().numpy()

    # Sorted, the forms alternate: -y, and then y, for each output y.
    forms = [Form((), ((j, sign),)) for j in range(network.outputs) for sign in (-1.0, 1.0)]
    rows = tuple(Row(form, 0.0) for form in forms)
    least = np.full(len(forms), np.inf)
    cases = [Case(region, rows) for region in query.regions]
    for problem in problems(cases, may_pool=True):
        if not space.is_faithful_in(network, problem.region):
            warnings.warn(checks.UNFAITHFUL, stacklevel=2)
            return anything(network.outputs)
        least = np.minimum(
            least, space.on_best_device(network, meter, partial(least_rows, problem))
        )
    return np.stack([least[1::2], -least[0::2]])


def anything(outputs: int) -> np.ndarray:
    """Ends that always hold."""
    return np.repeat([[-np.inf], [np.inf]], outputs, 1)


def _least_rows(system: System, context: Context) -> Tensor:
    """(forms,) lower bounds over all of a problem's cases, each of which uses every form."""
    problem = context.problem
    meter = context.meter
    if isinstance(system, GraphSystem):
        try:
            root = bound_graph(system, problem.region, context.limits + torch.inf, meter, None)
        except Undecided as error:
            warnings.warn(str(error), stacklevel=2)
            return context.limits[0] - torch.inf
        return root.ranges.bounds[0, LOWER, system.hidden :]
    root = bound_root(system, problem.region, meter)
    domains = context.whole_cases(root, torch.arange(len(problem.cases), device=system.device))
    _, rows = bound_rows(system, domains.ranges(root), meter)
    return rows.value.view(domains.size, -1).amin(0)
