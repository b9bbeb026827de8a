"""Integer operators have their real meaning. The oracle runs onnxruntime on every integer."""

import numpy as np
import pytest

from written import can_reach, constant, model, run

BODIES = {
    "division": constant("c", 3, "int64") + "i = Cast <to = 7> (x)  j = Div(i, c)",
    "division by a negative": constant("c", -4, "int32") + "i = Cast <to = 6> (x)  j = Div(i, c)",
    "a narrowing cast": constant("c", 20, "int32")
    + "i = Cast <to = 6> (x)  k = Mul(i, c)  j = Cast <to = 3> (k)",
    "an unsigned sum": constant("c", 250, "uint8")
    + "a = Abs(x)  i = Cast <to = 2> (a)  j = Add(i, c)",
    "an unsigned difference": constant("c", 5, "uint8")
    + "a = Abs(x)  i = Cast <to = 2> (a)  j = Sub(i, c)",
}


@pytest.mark.parametrize("arithmetic", ["model", "real"])
@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("name", BODIES)
def test_the_extremes_are_those_of_the_model(name, sign, arithmetic):
    finish = constant("sign", sign) + "f = Cast <to = 1> (j)  y = Mul(f, sign)"
    net = model(f"{BODIES[name]}\n{finish}")
    most = max(float(run(net, [x])[0]) for x in np.arange(-10.5, 10.6, 0.25))
    assert can_reach(net, -10.5, 10.5, most - 0.5, arithmetic=arithmetic).verdict == "sat"
    proved = can_reach(net, -10.5, 10.5, most + 0.5, arithmetic=arithmetic, split="relu")
    assert proved.verdict == "unsat"


def test_a_float_that_may_leave_a_narrow_type_gets_no_proof():
    net = model("i = Cast <to = 2> (x)  y = Cast <to = 1> (i)")
    assert can_reach(net, 0, 255.5, 256).verdict == "unsat"
    for low, high in ((0, 256), (-1, 5)):
        result = can_reach(net, low, high, 256)
        assert result.verdict == "unknown" and "Cast node" in result.reason


@pytest.mark.parametrize("arithmetic", ["model", "real"])
def test_a_wide_integer_that_may_wrap_gets_no_proof(arithmetic):
    body = constant("c", 2**30, "int32")
    net = model(body + "i = Cast <to = 6> (x)  j = Mul(i, c)  f = Cast <to = 1> (j)  y = Neg(f)")
    assert run(net, [2.0]) > 1e9
    assert can_reach(net, 0.5, 2, 1e9, arithmetic=arithmetic, attack=False).verdict != "unsat"
    assert can_reach(net, 0.5, 1.5, 1e9, arithmetic=arithmetic).verdict == "unsat"


def test_an_index_from_a_pinned_input_is_the_models():
    """0.7 times 10 is just under 7 over the reals, once 0.7 is a float32, and 7 as it runs."""
    body = constant("ten", 10.0) + constant("table", np.eye(10)[7])
    net = model(body + "p = Mul(x, ten)  i = Cast <to = 7> (p)  y = Gather(table, i)")
    pinned = float(np.float32(0.7))
    assert pinned * 10 < 7 and run(net, [pinned]) == 1
    assert can_reach(net, pinned, pinned, 0.5, attack=False).verdict == "sat"
