"""What things cost on this card, and the plan's costs that follow from that."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from gpu_check.steps import Check, Facts, Setting, figure, require
from incbab.bounds.backend import Backend
from incbab.bounds.card import best_seconds, measure
from incbab.bounds.costs import gpu_costs
from incbab.bounds.large.operators import Operators
from incbab.network.nodes import Axis, Convolution, Node, Weights

CUDA = torch.device("cuda", 0)


def speeds() -> Facts:
    """Twice, to show how far a stored measurement can be trusted."""
    first, second = measure(CUDA), measure(CUDA)
    drift = max(max(a / b, b / a) for a, b in zip(first, second, strict=True))
    facts = {name: figure(value) for name, value in first._asdict().items()}
    return facts | {"largest ratio of two measurements": figure(drift)}


def plan() -> Facts:
    costs = gpu_costs(measure(CUDA))
    return {
        "speed-up over two cores": figure(1 / costs.multiply_add),
        "float64 over float32": figure(costs.exact_price),
        "work of a call": figure(costs.call),
        "least batch": costs.least_batch,
    }


def copies() -> Facts:
    host = torch.zeros(1 << 20).pin_memory()
    there = host.to(CUDA)
    up = best_seconds(lambda: host.to(CUDA, non_blocking=True), CUDA)
    down = best_seconds(there.cpu, CUDA)
    return {
        "GB/s up": figure(host.nbytes / up / 1e9),
        "GB/s down": figure(host.nbytes / down / 1e9),
    }


def graph_replay() -> Facts:
    """Nothing uses CUDA graphs yet. This shows what they would save."""
    count, graph = torch.zeros(1, device=CUDA), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        for _ in range(100):
            count.add_(1)
    graph.replay()
    require(count.item() == 100, "the replay did not run its kernels once each")
    return {"seconds a kernel": figure(best_seconds(graph.replay, CUDA) / 100)}


def tf32_product(side: int) -> Facts:
    matrix, flags = torch.ones(side, side, device=CUDA), torch.backends.cuda.matmul
    before, flags.fp32_precision = flags.fp32_precision, "tf32"
    try:
        seconds = best_seconds(lambda: matrix @ matrix, CUDA)
    finally:
        flags.fp32_precision = before
    return {"multiply-adds a second": figure(side**3 / seconds)}


def convolutions(points: int) -> Facts:
    """Multiply-adds a second in a layer of cifar100_medium, as the product computes it."""
    shape = (1, 128, 8, 8)
    weights = Weights(np.ones((128, 128, 3, 3), np.float32))
    node = Convolution((Node((), shape),), shape, weights, (Axis(8, 8, 3, before=1),) * 2)
    rough = Operators(Backend(CUDA))
    ways = {
        "float64": (rough, torch.float64),
        "float32": (rough.without_tf32(), torch.float32),
        "TF32": (rough, torch.float32),
    }
    facts = {}
    for name, (operators, dtype) in ways.items():
        x = torch.ones(points, node.size, dtype=dtype, device=CUDA)
        seconds = best_seconds(partial(operators.convolve, node, x), CUDA)
        facts[name] = figure(points * node.work / seconds)
    return facts


def checks(setting: Setting) -> Iterator[Check]:
    setting.gpu()
    if not (setting.simulated and setting.short):  # its products take the CPU some seconds
        yield Check("speeds", speeds)
    yield Check("the plan's costs", plan)
    yield Check("copies", copies)
    yield Check("a product in TF32", partial(tf32_product, 256 if setting.simulated else 4096))
    yield Check("convolutions", partial(convolutions, 2 if setting.simulated else 512))
    if not setting.simulated:  # last, since a capture that fails spoils the process
        yield Check("a graph replay", graph_replay)
