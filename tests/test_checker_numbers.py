"""At the ends of the number line, no proof makes the checker accept a claim that has a witness."""

import mpmath
import numpy as np
import pytest
from onnx import TensorProto
from onnx.helper import make_node

from incbab_check import BadFile, Invalid, functions
from incbab_check.bounds import System
from incbab_check.check import check
from incbab_check.model import read_model
from incbab_check.proof import BOUND, NARROW_BY_ROWS, Part, Proof, read_proof, unstated
from random_nodes import model_of, run

EXACT = {
    "Identity": lambda z: z,
    "Relu": lambda z: max(z, 0),
    "Sigmoid": lambda z: 1 / (1 + _exp(-z)),
    "Exp": lambda z: _exp(z),
    "Softplus": lambda z: max(z, 0) + mpmath.log1p(_exp(-abs(z))),
    "Elu": lambda z: z if z > 0 else mpmath.expm1(max(z, -1e4)),
    "Erf": lambda z: mpmath.erf(z) if abs(z) < 60 else mpmath.sign(z),
    "Gelu": lambda z: z * mpmath.ncdf(z) if abs(z) < 100 else max(z, 0),
    "HardSwish": lambda z: z * min(max(z + 3, 0), 6) / 6,
}


def _exp(z):
    """Beyond these ends it is far outside float64's range either way."""
    return mpmath.exp(min(max(z, -1e4), 1e4))


def extreme(rng, *shape):
    exponents = [-323, -320, -308, -290, -200, -160, -20, 0, 0, 0, 0, 20, 160, 200, 290, 307, 308]
    with np.errstate(under="ignore"):
        sizes = 10.0 ** rng.choice(exponents, shape[-1:] if rng.integers(2) else shape)
        return rng.choice([0.0, -0.0, *rng.uniform(-1.7, 1.7, 20)], shape) * sizes


def proof_of(box, sign, limit, weight, action=BOUND, slopes=(), betas=(), hidden=0, split=None):
    """Of `sign * Y_0 <= limit` in `box`. `split` is a variable and a point."""
    nodes, none = 3 if split else 1, np.zeros(0, int)
    lists = []
    for values in (dict(slopes), {**dict(betas), hidden: weight}):
        starts = len(values) * np.arange(nodes + 1)
        lists += [starts, np.int64([*values] * nodes), np.float64([*values.values()] * nodes)]
    variable, point = split or (-1, 0.0)
    part = Part(
        *(box, np.array([0, 1]), np.array([box.shape[1]]), np.float64([sign])),
        *(box[None], np.float64([[limit]]), np.array([0]), np.array([0]), none, none, none),
        np.full(nodes, action),
        np.array([1, -1, -1] if split else [-1]),
        np.full(nodes, variable),
        np.full(nodes, float(point)),
        *lists,
        *unstated(0, nodes, hidden),
    )
    return read_proof(Proof("real", [part]).to_bytes())


def accepts(model, proof):
    try:
        check(model, [], proof)
    except Invalid:
        return False
    return True


def chain(weights, names, element=TensorProto.DOUBLE):
    nodes, last = [], "x"
    for i, name in enumerate(names):
        nodes += [make_node("MatMul", [last, f"w{i}"], [f"z{i}"])]
        nodes += [make_node(name, [f"z{i}"], [last := f"h{i}"])]
    constants = {f"w{i}": w for i, w in enumerate(weights)}
    ports = {"x": (element, [1, len(weights[0])])}, {last: (element, None)}
    return model_of(nodes, *ports, constants, opset=20)


def forgeries(seed):
    """How many random proofs of a false claim are accepted, and how many of a true one."""
    rng = np.random.default_rng(seed)
    widths = [*rng.integers(1, 3, rng.integers(1, 4)), 1]
    weights = [extreme(rng, a, b) for a, b in zip(widths, widths[1:], strict=False)]  # noqa: RUF007
    names = rng.choice([*EXACT, *["Identity", "Relu"] * 6], len(weights))
    box = np.sort(extreme(rng, 2, widths[0]), 0)
    box = box if rng.integers(2) else box[[0, 0]]
    try:
        model = read_model(chain(weights, names).SerializeToString(), "real")
    except BadFile:
        return 0, 0
    hidden, sign = sum(size for _, size in model.activations), rng.choice([-1, 1])
    with mpmath.workprec(4500):
        values = [mpmath.mpf(rng.choice(ends)) for ends in box.T]
        for name, weight in zip(names, weights, strict=True):
            sums = [mpmath.fdot(values, map(mpmath.mpf, column)) for column in weight.T]
            with mpmath.workprec(4500 if name in ("Identity", "Relu") else 200):
                values = [EXACT[name](z) for z in sums]
        reached = max(float(sign * values[0]), -1e308)
        limit = reached if reached >= sign * values[0] else np.nextafter(reached, np.inf)
    wrong = 0
    for _ in range(4):
        slopes, betas = (
            {j: extreme(rng, 1)[0] for j in range(hidden) if rng.random() < 0.2} for _ in "ab"
        )
        split = (rng.integers(model.inputs + hidden), extreme(rng, 1)[0]) * rng.integers(2)
        weight = rng.choice([1, abs(extreme(rng, 1)[0]), 5e-324])
        action = rng.integers(BOUND, NARROW_BY_ROWS + 1)
        wrong += accepts(
            model, proof_of(box, sign, limit, weight, action, slopes, betas, hidden, split)
        )
    return wrong, accepts(model, proof_of(box, sign, -1e300, 1, hidden=hidden))


def test_no_extreme_number_closes_a_node():
    wrong, right = np.sum([forgeries(seed) for seed in range(200)], 0)
    assert wrong == 0 and right > 50


@pytest.mark.parametrize(
    ("weights", "names", "ends", "sign", "reached", "multiplier"),
    [
        ([[[1], [1]]], ["Identity"], [0.6, 1], 1, 1.4, 5e-324),  # the pass underflows
        ([[[1e-200]], [[1e-200]]], ["Identity"] * 2, [1e300] * 2, -1, -9e-101, 1),  # a weight does
        ([[[1e-200]]], ["Identity"], [1e300] * 2, -1, -9e99, 1e-200),  # a coefficient does
    ],
)
def test_known_forgeries(weights, names, ends, sign, reached, multiplier):
    model = read_model(chain([np.float64(w) for w in weights], names).SerializeToString(), "real")
    box = np.repeat(np.float64(ends)[:, None], model.inputs, 1)
    hidden = sum(size for _, size in model.activations)
    assert not accepts(model, proof_of(box, sign, reached, multiplier, hidden=hidden))


@pytest.mark.parametrize("name", functions.CURVES)
def test_each_curve_is_enclosed_at_any_size(name):
    rng = np.random.default_rng(0)
    z = np.concatenate([extreme(rng, 100), rng.uniform(-40, -20, 300), rng.uniform(-760, 760, 100)])
    other = np.where(rng.random(len(z)) < 0.7, z, extreme(rng, len(z)))
    with np.errstate(all="ignore"):
        low, high = functions.image(name, np.minimum(z, other), np.maximum(z, other))
    with mpmath.workprec(200):
        exact = [EXACT[name](mpmath.mpf(own)) for own in z]
        assert not any(y < a or b < y for a, y, b in zip(low, exact, high, strict=True))
    assert np.isfinite(high - low).mean() > 0.8


def single(seed):
    """A float32 model of one operator, whose constants are of any size; and an input."""
    rng = np.random.default_rng(seed)

    def sized(*shape):
        size = 10.0 ** rng.choice([-45, -40, -37, -20, 0, 0, 1, 2, 19, 30, 37, 37.5, 38])
        return np.float32(size * rng.uniform(rng.choice([-1, 0.9]), 1, shape))

    nodes = [
        *(make_node(name, ["x"], ["y"]) for name in (*EXACT, "Tanh", "HardSigmoid", "LeakyRelu")),
        *(make_node(name, ["x"], ["y"]) for name in ("ReduceMean", "ReduceSum", "ReduceMax")),
        *(make_node(name, ["x", "a"], ["y"]) for name in ("Div", "Mul", "Mean", "Min", "PRelu")),
        make_node("GlobalAveragePool", ["x"], ["y"]),
        make_node("AveragePool", ["x"], ["y"], kernel_shape=[16]),
        make_node("BatchNormalization", ["x", *"abc", "v"], ["y"], epsilon=abs(float(sized()))),
        make_node("Gemm", ["flat", "w"], ["y"], alpha=float(sized())),
    ]
    nodes = [make_node("Flatten", ["x"], ["flat"]), nodes[seed % len(nodes)]]
    constants = {"a": sized(1), "b": sized(1), "c": sized(1), "v": abs(sized(1)), "w": sized(16, 1)}
    return model_of(nodes, {"x": [1, 1, 16]}, {"y": None}, constants, opset=20), sized(1, 1, 16)


def is_enclosed(model, x):
    """Whether float32 is bounded at this input. If so, the bounds must hold the real run."""
    box = np.stack([x.ravel()] * 2).astype(float)
    with np.errstate(all="ignore"):
        try:
            ours = read_model(model.SerializeToString(), "float32")
        except BadFile:
            return False
        forms = [((ours.inputs + j, 1.0),) for j in range(ours.outputs)]
        try:
            system = System(ours.with_forms(forms), box)
        except Invalid:
            return False
        signs = np.hstack([np.eye(ours.outputs), -np.eye(ours.outputs)])
        tasks = np.zeros(len(signs.T), int)
        least, _ = system.bound(system.root, tasks, system.layers[-1], signs)
    y = run(model, x).ravel()
    assert (least <= np.append(y, -y)).all()
    return True


def test_float32_bounds_hold_the_real_run_at_any_size():
    assert 200 < sum(is_enclosed(*single(seed)) for seed in range(400)) < 400


@pytest.mark.parametrize("operator", ["ReduceMean", "GlobalAveragePool"])
def test_a_sum_may_overflow_although_its_mean_does_not(operator):
    model = model_of([make_node(operator, ["x"], ["y"])], {"x": [1, 1, 64]}, {"y": None})
    x = np.full((1, 1, 64), 1e37, "f4")
    assert np.isinf(run(model, x)).all()
    assert not is_enclosed(model, x) and is_enclosed(model, x / 100)
