"""The figures for `certify`, the other norms and `compare`.

python scripts/benchmark_questions.py DATA certify|norms|compare ...
"""

import sys
import time
from pathlib import Path
from statistics import median

import numpy as np
from onnx import numpy_helper

from incbab import Session, certify, compare, radius, robustness
from incbab.base.process import tune_process
from incbab.network import joining
from incbab.network.load import load_network, network_from_onnx
from incbab.network.onnx_file import parse_model

RADII = (0.01, 0.02, 0.03)


def mnist(data, count):
    with np.load(data / "data/mnist/mnist_test_1000.npz") as file:
        x, y = file["x"][:count], file["y"][:count]
    network = load_network(data / "benchmarks/mnistfc/onnx/mnist-net_256x2.onnx")
    radius(Session(network), x[1], schedule="bisect")  # loads all the kernels
    return network, x, y


def certified_accuracy(data):
    network, images, labels = mnist(data, 200)
    found = certify(Session(network), images, labels, epsilon=RADII, timeout=10)
    start, session = time.perf_counter(), Session(network, reuse="off")
    alone = [
        [session.verify(robustness(x, y, epsilon), timeout=10).verdict for epsilon in RADII]
        for x, y in zip(images, labels, strict=True)
    ]
    seconds, contradictions = time.perf_counter() - start, 0
    for x, one in zip(images, found.inputs, strict=True):
        bounds = radius(Session(network), x, timeout=10) if one.correct else None
        for epsilon, verdict in zip(RADII, one.verdicts, strict=True) if bounds else ():
            contradictions += verdict == "unsat" and bounds.upper < epsilon
            contradictions += verdict == "sat" and bounds.lower > epsilon
    decided = np.isin(found.verdicts, ("sat", "unsat")).sum()
    print(f"{decided} decided, {contradictions} against radius, same: {alone == found.verdicts}")
    print(
        f"{found.seconds:.1f} s against {seconds:.1f} s one by one: {seconds / found.seconds:.2f}x"
    )


def other_norms(data):
    network, images, _ = mnist(data, 10)
    for norm in (2, 1):
        ratios = []
        for x in images:
            found = radius(session := Session(network), x, norm=norm, timeout=30)
            distance = np.linalg.norm(found.witness.ravel() - x.ravel() / 255, norm)
            replays = session.predict(found.witness).argmax() != found.label
            ratios.append(found.lower / found.upper)
            print(f"L{norm}: {found.lower:.3f} to {distance:.3f}, replays: {replays}", flush=True)
        print(f"L{norm}: the median of lower over upper is {median(ratios):.3f}")


def rounded(network):
    model = parse_model(network.model)
    for tensor in model.graph.initializer:
        if (values := numpy_helper.to_array(tensor)).dtype.kind == "f":
            values = values.astype(np.float16).astype(values.dtype)
            tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    return network_from_onnx(model.SerializeToString(), "float16")


def two_networks(data):
    folder = data / "benchmarks/acasxu"
    can_pair = joining.can_pair
    for name, number in (("1_1", 1), ("1_1", 3), ("3_3", 2), ("2_7", 4)):
        first = load_network(folder / f"onnx/ACASXU_run2a_{name}_batch_2000.onnx")
        given, widths = (first, rounded(first), folder / f"vnnlib/prop_{number}.vnnlib"), []
        for joining.can_pair in (can_pair, lambda *_: False):  # the second leaves them side by side
            found = compare(*given, timeout=10, arithmetic="real")
            widths.append(max(-found.lower.min(), found.upper.max()))
        times = []
        for joining.can_pair in (can_pair, lambda *_: False):
            result = compare(*given, tolerance=2 * widths[0], timeout=30, arithmetic="real")
            times.append(f"{result.verdict} in {result.seconds:.2f} s")
        joining.can_pair = can_pair
        print(
            f"{name}, property {number}: in 10 s, {widths[0]:.2g} against {widths[1]:.2g}"
            f"; twice the first is {times[0]} against {times[1]}",
            flush=True,
        )


if __name__ == "__main__":
    tune_process()
    for part in sys.argv[2:]:
        {"certify": certified_accuracy, "norms": other_norms, "compare": two_networks}[part](
            Path(sys.argv[1])
        )
