"""ReLUs as a MILP: a whole small case, for where presolve and cuts succeed and bounds do not, or
the ends of single neurons.

HiGHS works to tolerances near 1e-7, gives no certificate that we could check, and is wrong where
neurons have tiny ranges. So it only proposes: points to replay, cases to refute by clause learning,
and neurons to tighten by our own trees.
"""

from itertools import pairwise

import numpy as np

from incbab.base.clock import Deadline
from incbab.base.matrices import widened
from incbab.base.stats import Meter
from incbab.bounds.magnitudes import magnitudes_in
from incbab.bounds.neurons import Root
from incbab.exact import highs
from incbab.exact.encoding import encode_case, encode_neurons
from incbab.exact.highs import LinearProgram
from incbab_kernels import ROUNDING

# Of a whole case; `sat_relu` fits, and is the use.
_MAX_WEIGHTS = 25_000
_MAX_BINARIES = 1000
TINY = 40  # open ReLUs; on random networks up to there, heuristics and restarts cost HiGHS 60% more
_PLAIN_SEARCH = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
}
# Of a weight, and of the terms in a neuron.
_SMALLEST = 1e-7
_LARGEST = 1e4
_NARROWER = 0.9  # of an end's distance from zero
_NODE_WORK = 3000  # of one of HiGHS's nodes, for each weight


def encodable(root: Root) -> bool:
    """Whether it is a system of ReLUs over a box, with numbers that suit HiGHS's tolerances."""
    if root.system.on_graph or root.region.ball:
        return False
    weight = root.system.matrix.weight
    terms = abs(weight) @ magnitudes_in(root.system, root.ranges).cpu().numpy()
    sizes = (
        terms.max(),
        root.ranges.box.abs().max().item(),
        np.abs(weight.data).max(initial=0),
        ROUNDING * root.ranges.scale.max().item(),
    )
    return not root.system.smooth_layers and all(size <= _LARGEST for size in sizes)


def suits_whole_cases(root: Root) -> bool:
    if not encodable(root):
        return False
    weights = np.abs(root.system.matrix.weight.data)
    return bool(
        len(weights) <= _MAX_WEIGHTS
        and (weights[weights > 0] >= _SMALLEST).all()
        and root.open_neurons <= _MAX_BINARIES
    )


def solve_case(
    root: Root, box: np.ndarray, limits: np.ndarray, nodes: int, deadline: Deadline
) -> tuple[bool, np.ndarray | None]:
    """Whether HiGHS takes the case for infeasible and, if it found one, a point to replay."""
    solver = highs.solve(
        encode_case(root, box, limits),
        deadline,
        mip_max_nodes=nodes,
        mip_abs_gap=0.5,
        mip_feasibility_tolerance=1e-7,
        **(_PLAIN_SEARCH if root.open_neurons <= TINY else {}),
    )
    if solver is None:
        return False, None
    if solver.getModelStatus().name == "kInfeasible":
        return True, None
    solution = solver.getSolution()
    if not solution.value_valid:
        return False, None
    return False, np.array(solution.col_value[: root.system.inputs])


def _without_tiny_weights(program: LinearProgram) -> LinearProgram:
    """A relaxation: each row is widened by the most that its dropped weights could add."""
    matrix = program.matrix.copy()
    matrix.data[np.abs(matrix.data) < _SMALLEST] = 0
    matrix.eliminate_zeros()
    reach = abs(program.matrix - matrix) @ np.abs(program.columns).max(0)
    return program._replace(matrix=matrix, rows=program.rows + np.outer([-1, 1], reach))


def _least(program: LinearProgram, nodes: int, meter: Meter) -> float:
    """HiGHS's lower bound on the minimum; minus infinity if it has none."""
    meter.work += _NODE_WORK * nodes * program.matrix.nnz
    solver = highs.solve(
        program,
        meter.deadline,
        mip_max_nodes=nodes,
        mip_heuristic_effort=0.0,
        mip_feasibility_tolerance=1e-7,
        presolve="off",
    )
    if solver is None:
        return -np.inf
    status = solver.getModelStatus().name
    info = solver.getInfo()
    if program.integer is not None and program.integer.any():
        return info.mip_dual_bound if status in ("kOptimal", "kSolutionLimit") else -np.inf
    return info.objective_function_value if status == "kOptimal" else -np.inf


def worth_tightening(root: Root, nodes: int, meter: Meter) -> np.ndarray:
    """(N,) the open ReLUs whose range a MILP for each end says is far narrower than it is known."""
    system = root.system
    box = root.ranges.box[0].cpu().numpy()
    bounds = root.ranges.bounds[0].cpu().numpy()
    is_open = system.relaxed(root.ranges.bounds)[0].cpu().numpy()
    chosen = np.zeros(system.neurons, bool)
    for first, last in pairwise(system.layout.starts[1:-1]):
        program = _without_tiny_weights(encode_neurons(root, box, first))
        for neuron in (first + np.flatnonzero(is_open[first:last])).tolist():
            row = system.matrix.weight[[neuron], : system.inputs + first]
            cost = widened(row, len(program.cost)).toarray()[0]
            for side, end in zip((1, -1), bounds[:, neuron], strict=True):
                least = _least(program._replace(cost=side * cost), nodes, meter)
                if least + side * system.matrix.bias[neuron] > _NARROWER * side * end:
                    chosen[neuron] = True
                    break
    return chosen
