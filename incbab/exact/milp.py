"""ReLUs as a MILP: a whole small case, for where presolve and cuts succeed and bounds do not, or
the ends of single neurons.

HiGHS works to tolerances near 1e-7, gives no certificate that we could check, and is wrong where
neurons have tiny ranges. So it only proposes: points to replay, cases to refute by clause learning,
and neurons to tighten by our own trees. The encoding itself is sound, since clause learning checks
its multipliers against it.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from incbab.base.clock import Deadline
from incbab.base.matrices import widened
from incbab.base.stats import Meter
from incbab.bounds.magnitudes import magnitudes_in
from incbab.bounds.neurons import Root
from incbab.exact import highs
from incbab.exact.highs import LinearProgram
from incbab_kernels import ROUNDING, Kind

# Of a whole case; `sat_relu` fits, and is the use.
_MAX_WEIGHTS = 25_000
_MAX_BINARIES = 1000
TINY = 40  # open ReLUs; on random networks up to there, heuristics and restarts cost HiGHS 60% more
_PLAIN_SEARCH = dict.fromkeys(
    [
        f"mip_heuristic_run_{name}"
        for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
    ],
    False,
) | {"mip_allow_restart": False, "mip_heuristic_effort": 0.0}
# Of a weight, and of the terms in a neuron.
_SMALLEST = 1e-7
_LARGEST = 1e4
_LOOSENING = 1e-5  # of the terms in a row
_NARROWER = 0.9  # of an end's distance from zero
_NODE_WORK = 3000  # of one of HiGHS's nodes, for each weight


def encodable(root: Root) -> bool:
    if root.system.on_graph or root.ranges.ball:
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


def _encode_neurons(root: Root, box: np.ndarray, count: int) -> LinearProgram:
    """The first `count` neurons. Variables: x, h, and a binary for each open ReLU."""
    system = root.system
    variables = root.system.inputs + count
    low, high = root.ranges.bounds[0, :, :count].cpu().numpy()
    relu = system.kinds[:count] == Kind.RELU
    bias = system.matrix.bias[:count]
    is_open = np.flatnonzero(relu & (low < 0) & (high > 0))
    live = np.flatnonzero(~relu | (high > 0))
    h = eye_array(count, variables, k=system.inputs, format="csr")
    gap = h - system.matrix.weight[:count, :variables]
    blocks = [
        [gap[live], None],  # h = z, or h >= z where open
        [gap[is_open], diags_array(-low[is_open])],  # h <= z - l (1 - on)
        [h[is_open], diags_array(-high[is_open])],  # h <= u on
    ]
    error = ROUNDING * root.ranges.scale[:count].cpu().numpy()  # of each z
    least = bias - error
    most = bias + error
    upper = [np.where(np.isin(live, is_open), np.inf, most[live]), (most - low)[is_open]]
    lower = np.concatenate([least[live], np.full(2 * len(is_open), -np.inf)])
    rows = np.stack([lower, np.concatenate([*upper, np.zeros(len(is_open))])])
    ends = np.where(relu, np.maximum([low, high], 0), [low, high])
    columns = np.hstack([box, ends, np.repeat([[0], [1]], len(is_open), 1)])
    integer = np.arange(columns.shape[1]) >= variables
    matrix = block_array(blocks, format="csr")
    return LinearProgram(np.zeros(len(integer)), columns, matrix, rows, integer)


def encode_case(root: Root, box: np.ndarray, limits: np.ndarray) -> LinearProgram:
    """With one more variable, the rows' common excess, which is minimised."""
    system = root.system
    used = np.flatnonzero(limits < np.inf)
    cost, columns, matrix, rows, integer, _ = _encode_neurons(root, box, system.hidden)
    assert integer is not None
    z = widened(
        system.matrix.weight[system.hidden + used, : system.inputs + system.hidden], len(cost)
    )
    bias = system.matrix.bias[system.hidden + used]
    terms = abs(z) @ np.abs(columns).max(0) + np.abs(bias)
    excess = -_LOOSENING * (1 + terms[:, None])
    error = ROUNDING * (
        root.ranges.scale.cpu().numpy()[system.hidden + used] + np.abs(limits[used])
    )
    upper = limits[used] - bias + error
    return LinearProgram(
        np.append(cost, 1),
        np.hstack([columns, [[-1], [1]]]),
        block_array([[matrix, None], [z, csr_array(excess)]], format="csr"),
        np.hstack([rows, [np.full(len(used), -np.inf), upper]]),
        np.append(integer, False),
    )


def multipliers(root: Root, limits: np.ndarray, ray: np.ndarray) -> np.ndarray:
    """(neurons,) what a dual ray of `encode_case` puts on each z; the rows' sum to one."""
    system = root.system
    used = root.system.hidden + np.flatnonzero(limits < np.inf)
    low, high = root.ranges.bounds[0, :, : system.hidden].cpu().numpy()
    relu = system.kinds[: system.hidden] == Kind.RELU
    lam = np.zeros(system.neurons)
    places = np.append(
        np.flatnonzero(~relu | (high > 0)), np.flatnonzero(relu & (low < 0) & (high > 0))
    )
    np.add.at(lam, places, ray[: len(places)])
    lam[used] = -ray[-len(used) :]
    return lam / (lam[used].sum() or 1)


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
    return False, np.array(
        solution.col_value[: root.system.inputs]
    ) if solution.value_valid else None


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
    box, bounds = (part[0].cpu().numpy() for part in root.ranges[:2])
    is_open = system.relaxed(root.ranges.bounds)[0].cpu().numpy()
    chosen = np.zeros(system.neurons, bool)
    for first, last in pairwise(system.layout.starts[1:-1]):
        program = _without_tiny_weights(_encode_neurons(root, box, first))
        for neuron in (first + np.flatnonzero(is_open[first:last])).tolist():
            row = system.matrix.weight[[neuron], : system.inputs + first]
            cost = widened(row, len(program.cost)).toarray()[0]
            for side, end in zip((1, -1), bounds[:, neuron], strict=True):
                least = _least(program._replace(cost=side * cost), nodes, meter)
                if least + side * system.matrix.bias[neuron] > _NARROWER * side * end:
                    chosen[neuron] = True
                    break
    return chosen
