"""A whole small case as one MILP, for where presolve and cuts succeed and bounds do not.

HiGHS works to tolerances near 1e-7 and gives no certificate that we could check. So it gets
only well-scaled systems, and its rows are loosened by far more than those tolerances.
"""

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array

from incbab.bounds.neurons import Root
from incbab.clock import Deadline
from incbab.search import highs
from incbab_kernels import Kind

_MAX_WEIGHTS, _MAX_BINARIES = 25_000, 1000
_SMALLEST, _LARGEST = 1e-7, 1e4  # of a weight, and of the terms in a neuron
_LOOSENING = 1e-5  # of the terms in a row


def suits_milp(root: Root) -> bool:
    net, weights = root.net, np.abs(root.net.system.weight.data)
    if net.smooth_layers or len(weights) > _MAX_WEIGHTS:
        return False
    sizes = (
        root.region.scale.max().item(),
        root.region.box.abs().max().item(),
        weights.max(initial=0),
    )
    scaled = max(sizes) <= _LARGEST and (weights[weights > 0] >= _SMALLEST).all()
    return bool(scaled and net.relaxed(root.region.bounds).sum() <= _MAX_BINARIES)


def _encode(root: Root, box: np.ndarray, limits: np.ndarray) -> highs.LinearProgram:
    """Variables: x, h, a binary for each open ReLU, and the rows' common excess t."""
    net, system, hidden = root.net, root.net.system, root.net.hidden
    low, high = root.region.bounds[0, :, :hidden].cpu().numpy()
    scale = root.region.scale.cpu().numpy()
    relu = net.kinds[:hidden] == Kind.RELU
    is_open = np.flatnonzero(relu & (low < 0) & (high > 0))
    live = np.flatnonzero(~relu | (high > 0))
    z, bias = system.weight[:, : net.inputs + hidden], system.bias
    h = eye_array(hidden, net.inputs + hidden, k=net.inputs, format="csr")
    rows, gap = hidden + np.flatnonzero(limits < np.inf), h - z[:hidden]
    blocks = [
        [gap[live], None, None],  # h = z, or h >= z where open
        [gap[is_open], diags_array(-low[is_open]), None],  # h <= z - l (1 - on)
        [h[is_open], diags_array(-high[is_open]), None],  # h <= u on
        [z[rows], None, csr_array(-_LOOSENING * (1 + scale[rows, None]))],
    ]
    upper = [np.where(np.isin(live, is_open), np.inf, bias[live]), (bias[:hidden] - low)[is_open]]
    upper += [np.zeros(len(is_open)), limits[rows - hidden] - bias[rows]]
    lower = np.concatenate([bias[live], np.full(2 * len(is_open) + len(rows), -np.inf)])
    ends = np.where(relu, np.maximum([low, high], 0), [low, high])
    columns = np.hstack([box, ends, np.repeat([[0], [1]], len(is_open), 1), [[-1], [1]]])
    cost, integer = np.zeros(columns.shape[1]), np.zeros(columns.shape[1], bool)
    cost[-1], integer[net.inputs + hidden : -1] = 1, True
    matrix = block_array(blocks, format="csr")
    return highs.LinearProgram(
        cost, columns, matrix, np.stack([lower, np.concatenate(upper)]), integer
    )


def solve_case(
    root: Root, box: np.ndarray, limits: np.ndarray, nodes: int, deadline: Deadline
) -> tuple[bool, np.ndarray | None]:
    """Whether the case is infeasible and, if HiGHS found one, a point to replay."""
    solver = highs.load(
        _encode(root, box, limits),
        deadline,
        mip_max_nodes=nodes,
        mip_abs_gap=0.5,
        mip_feasibility_tolerance=1e-7,
    )
    solver.run()
    if solver.getModelStatus().name == "kInfeasible":
        return True, None
    solution = solver.getSolution()
    return False, np.array(solution.col_value[: root.net.inputs]) if solution.value_valid else None
