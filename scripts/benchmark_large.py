"""The root's time, memory and arithmetic rate on large models; and how an import scales.

    python scripts/benchmark_large.py [INSTANCES.csv] [--arithmetic estimated]

Each measurement runs in a process of its own, so that its peak memory is its own.
There is no attack, so list only instances that hold.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from incbab.base.process import tune_process, usable_cores
from incbab.network.export import ModelWriter
from incbab.runs.instances import Instance, read_instances

CHANNELS, LAYERS = 64, 6
# The image's side and the kernel's: a base, ten times the multiply-adds, ten times the neurons too.
SIZES = ((64, 3), (64, 9), (202, 3))


def peak_mb() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10


def matrix_rate() -> float:
    """Multiply-adds a second in a float64 product, on every core."""
    import torch

    torch.set_num_threads(usable_cores())
    square, seconds = torch.rand(2000, 2000, dtype=torch.float64), []
    for _ in range(4):
        start = time.perf_counter()
        square @ square
        seconds.append(time.perf_counter() - start)
    return 2000**3 / min(seconds)


def measure_root(instance: Instance, arithmetic: str) -> str:
    import torch

    from incbab import load_query
    from incbab.base.guest import plain_torch
    from incbab.base.options import Options
    from incbab.base.stats import Meter
    from incbab.bounds.backend import choose_backend, usable_threads
    from incbab.bounds.large.operators import Operators
    from incbab.bounds.large.program import DeviceGraph
    from incbab.bounds.large.root import bound_graph, open_cases
    from incbab.network.load import load_network
    from incbab.properties.problem import problems
    from incbab_kernels.warm import warm

    warm()
    rate, start = matrix_rate(), time.perf_counter()
    network, query = load_network(instance.network), load_query(instance.spec)
    loading = time.perf_counter() - start
    problem, meter = next(problems(query.cases, may_pool=False, dear_root=True)), Meter()
    backend = choose_backend(Options(device="cpu"), usable_threads())
    device = DeviceGraph(network.graph, Operators(backend), arithmetic)
    limits, start = torch.tensor(problem.limits), time.perf_counter()
    with plain_torch():
        root = bound_graph(device.with_rows(problem.forms), problem.region, limits, meter, None)
    seconds, size = time.perf_counter() - start, sum(node.work for node in network.graph.nodes)
    return (
        f"| {instance.spec.stem} | {size / 1e6:,.0f} | {problem.free_inputs:,} | {loading:.1f} "
        f"| {seconds:.1f} | {peak_mb() / 1024:.1f} | {meter.work / 1e9:,.0f} "
        f"| {meter.work / seconds / rate:.0%} | {int(open_cases(root, limits).sum())} |"
    )


def convolutions(side: int, kernel: int) -> bytes:
    writer, random = ModelWriter(CHANNELS * side * side), np.random.default_rng(0)
    x = writer.node("Reshape", writer.input, writer.constant([1, CHANNELS, side, side], np.int64))
    for _ in range(LAYERS):
        weights = random.normal(0, 0.1 / kernel, (CHANNELS, CHANNELS, kernel, kernel))
        x = writer.node("Conv", x, writer.constant(weights), pads=[kernel // 2] * 4)
        x = writer.node("Relu", x)
    return writer.finish(writer.node("Flatten", writer.node("GlobalAveragePool", x)), CHANNELS)


def measure_import(path: Path) -> str:
    from incbab.network.load import load_network

    before, start = peak_mb(), time.perf_counter()
    graph = load_network(path).graph
    seconds, weights = time.perf_counter() - start, sum(part.size for part in graph.weights)
    neurons = sum(node.size for node in graph.nodes if hasattr(node, "kind"))
    work = sum(node.work for node in graph.nodes)
    return (
        f"| {weights / 1e6:.1f} | {neurons / 1e6:.1f} | {work / 1e6:,.0f} "
        f"| {seconds:.1f} | {peak_mb() - before:,} |"
    )


def print_table(columns: list[str], measure, subjects) -> None:
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, tune_process, max_tasks_per_child=1) as pool:
        for line in pool.map(measure, subjects):
            print(line, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="?")
    parser.add_argument("--arithmetic", choices=("model", "estimated"), default="model")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{side}_{kernel}.onnx") for side, kernel in SIZES]
        for path, size in zip(paths, SIZES, strict=True):
            path.write_bytes(convolutions(*size))
        columns = ["Million weights", "Million neurons", "Million multiply-adds", "Seconds", "MB"]
        print_table(columns, measure_import, paths)
    if args.instances:
        columns = ["Instance", "Million multiply-adds", "Free inputs", "Loading, s", "Root, s"]
        columns += ["Peak GB", "Billion done", "Of a matrix product", "Cases left"]
        measure = partial(measure_root, arithmetic=args.arithmetic)
        print_table(columns, measure, read_instances(args.instances))


if __name__ == "__main__":
    main()
