"""Time the tuned kernels beside the torch reference, in one run.

    python scripts/benchmark_kernels.py BENCHMARKS [--device cuda]

BENCHMARKS holds VNN-COMP's `acasxu` and `mnistfc` folders. Rounds are interleaved and the best
of each kind counts, so that a busy machine affects all alike.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import torch

from incbab.base.options import Options
from incbab.base.stats import Meter
from incbab.bounds.backend import choose_backend, choose_device
from incbab.bounds.fold import fold
from incbab.bounds.lowering import lower
from incbab.bounds.margins import bound_margins
from incbab.bounds.neurons import Root, bound_root, tighten
from incbab.network.load import load_network
from incbab.properties.problem import problems
from incbab.properties.vnnlib.reader import load_query
from incbab.search import modes
from incbab.search.domains import Domains, whole_cases
from incbab.search.splits import split_inputs
from incbab_kernels import Detail
from incbab_kernels.selection import checked_walker

INSTANCES = (
    ("acasxu", "ACASXU_run2a_3_3_batch_2000", "prop_2", modes.INPUTS),
    ("mnistfc", "mnist-net_256x2", "prop_1_0.03", modes.PHASES),
    ("mnistfc", "mnist-net_256x6", "prop_1_0.05", modes.PHASES),
)
LEVELS = 9  # the batch is 2 ** LEVELS domains
ROUNDS = 7


def make_batch(root: Root, limits: torch.Tensor, mode: modes.Mode) -> Domains:
    first = torch.zeros(1, dtype=torch.int64, device=root.system.device)
    whole = whole_cases(root, first, limits)
    if not mode.split_inputs:
        return whole.take(first.repeat(2**LEVELS))
    score = torch.ones_like(root.ranges.box[:, 0])
    return split_inputs(whole.with_boxes(root), first, score, LEVELS)


def bounding_step(
    files: tuple[Path, Path], mode: modes.Mode, device: torch.device, tuned: bool
) -> tuple[Callable[[], object], float]:
    """A function that bounds one batch, with no early exit, and its floating-point operations."""
    (problem,) = problems(load_query(files[1]).cases, may_pool=False)
    options = Options(device=device.type, kernels="tuned" if tuned else "reference")
    system = lower(
        load_network(files[0]).expansion,
        problem.forms,
        choose_backend(options, torch.get_num_threads()),
    )
    root = fold(bound_root(system, problem.region, Meter()), Meter())
    batch = make_batch(root, system.tensor(problem.limits), mode)
    schedule = mode.margin._replace(goal=torch.inf)

    def step() -> object:
        fresh = Domains(*(part.clone() for part in batch))
        if mode.neurons:
            tighten(root.system, fresh.ranges(root), Meter(), Detail.INPUTS)
        return bound_margins(
            root.system, fresh.ranges(root), fresh.duals, schedule, Meter(), mode.clip
        ).value.cpu()

    return step, 2.0 * root.system.matrix.weight.nnz * (2 * schedule.steps + 1) * batch.size


def best_seconds(jobs: dict[str, tuple[int, Callable[[], object]]]) -> dict[str, float]:
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(ROUNDS):
        for name, (threads, job) in jobs.items():
            torch.set_num_threads(threads)
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmarks", type=Path)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    device, threads = choose_device(args.device), torch.get_num_threads()
    if device.type == "cuda":
        checked_walker(device)  # so that no round runs on plain torch while Triton compiles
    square = torch.randn(2048, 2048, device=device)
    print(f"| Network | Domains/s | Over the reference | {threads} threads over 1 | Of a matmul |")
    print("|---|---|---|---|---|")
    for family, network, spec, mode in INSTANCES:
        files = (
            args.benchmarks / family / f"onnx/{network}.onnx",
            args.benchmarks / family / f"vnnlib/{spec}.vnnlib",
        )
        jobs = {"product": (threads, lambda: (square @ square)[0, 0].item())}
        for name, count, tuned in (
            ("one", 1, True),
            ("tuned", threads, True),
            ("plain", threads, False),
        ):
            torch.set_num_threads(count)
            step, operations = bounding_step(files, mode, device, tuned)
            jobs[name] = (count, step)
        best = best_seconds(jobs)
        share = operations / best["tuned"] / (2 * len(square) ** 3 / best["product"])
        ratios = f"{best['plain'] / best['tuned']:.1f}x | {best['one'] / best['tuned']:.2f}x"
        rate = "" if mode.neurons else f"{share:.0%}"
        print(f"| {network} | {2**LEVELS / best['tuned']:,.0f} | {ratios} | {rate} |")


if __name__ == "__main__":
    main()
