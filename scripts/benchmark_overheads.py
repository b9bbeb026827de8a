"""What the parts around the kernels cost, each as a ratio within one run.

    python scripts/benchmark_overheads.py DATA [PART ...]

DATA holds `benchmarks/` (test, acasxu, mnistfc, nn4sys, safenlp) and `data/` (mnist).
"""

import argparse
import contextlib
import gzip
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import psutil

from incbab import Session, load_query
from incbab.base.process import tune_process
from incbab.properties.query import Case, Query
from incbab.properties.region import Region
from incbab.properties.vnnlib.reader import parse_query
from incbab.runs.tables import read_rows
from incbab_kernels.warm import warm

INCBAB = [sys.executable, "-m", "incbab"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
# Its scheduler and workers are threads that talk through queues, so it opens no port for jobs.
WITH_SCHEDULER = """
import sys
from distributed import LocalCluster
from incbab.cli.main import run
from incbab.runs.workers import cluster

cluster._BUNDLE_JOBS = 1
local = LocalCluster(
    n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None, memory_limit=0
)
sys.argv += ["--scheduler", local.scheduler_address, "--threads", "1"]
run()
"""


def timed(command: list) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, **QUIET)
    return time.perf_counter() - began


def start(data: Path, scratch: Path) -> str:
    tiny = [
        data / "benchmarks/test/onnx/test_tiny.onnx",
        data / "benchmarks/test/vnnlib/test_tiny.vnnlib",
    ]
    commands = (
        [sys.executable, "-c", "import torch"],
        [*INCBAB, "verify", *tiny],
        [*INCBAB, "--help"],
    )
    torch, verify, usage = map(
        min, zip(*([timed(c) for c in commands] for _ in range(5)), strict=True)
    )
    return f"verify {verify:.2f} s, {verify / torch:.2f} times `import torch`; --help {usage:.2f} s"


def hard_query(data: Path, **options: object) -> tuple[Session, Query]:
    """Its domains are about the cheapest there are, so every overhead shows."""
    folder = data / "benchmarks/safenlp"
    session = Session(folder / "onnx/ruarobot_perturbations_0.onnx", **options)
    return session, load_query(folder / "vnnlib/ruarobot_hyperrectangle_638.vnnlib")


def conflict_share(session: Session, query: Query) -> str:
    """Stop a hard search once it has recorded 100,000 conflicts; then search a smaller box."""
    stored = session.verify(query, domains=320_000).stats.conflicts
    (box,) = query.regions
    smaller = Region(box.ends + 0.01 * (box.ends[::-1] - box.ends))
    cases = tuple(Case(smaller, case.rows) for case in query.cases)
    result = session.verify(Query(cases, query.inputs, query.outputs), timeout=30)
    share = result.stats.seconds["conflicts"] / result.seconds
    return (
        f"{stored:,} stored, {result.stats.propagations:,} propagations, "
        f"{share:.1%} of {result.seconds:.1f} s"
    )


def conflicts(data: Path, scratch: Path) -> str:
    return "; ".join(
        f"--reuse {reuse}: {conflict_share(*hard_query(data, reuse=reuse))}"
        for reuse in ("full", "conflicts")
    )


def long(data: Path, scratch: Path) -> str:
    lines = []
    for seconds in (3, 30):
        session, query = hard_query(data, frontier_mb=256, split="input")
        result = session.verify(query, timeout=seconds)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
        lines.append(
            f"{result.verdict} after {result.seconds:.0f} s: "
            f"{result.stats.domains / result.seconds:,.0f} domains/s, peak {peak} MB"
        )
    return "; ".join(lines)


def parsing(data: Path, scratch: Path) -> str:
    """The largest shared property, and one with ten times its disjuncts, all different."""
    text = gzip.decompress(
        (data / "benchmarks/nn4sys/vnnlib/lindex_10000.vnnlib.gz").read_bytes()
    ).decode()
    head, _, body = text.partition("(or")
    body, lines = body[: body.rindex("))")], []
    for copies in (1, 10):
        whole = f"{head}(or{''.join(body.replace(' 0.', f' {i}.') for i in range(copies))}))"
        began, cases = time.perf_counter(), len(parse_query(whole).cases)
        seconds = time.perf_counter() - began
        tracemalloc.start()
        parse_query(whole)
        lines.append(
            f"{len(whole) >> 20} MB, {cases:,} cases: {seconds:.1f} s, "
            f"{tracemalloc.get_traced_memory()[1] >> 20} MB"
        )
        tracemalloc.stop()
    return "; ".join(lines)


def tiny_list(data: Path, scratch: Path, count: int) -> Path:
    folder, path = (data / "benchmarks/test").absolute(), scratch / "list.csv"
    path.write_text(f"{folder}/onnx/test_tiny.onnx,{folder}/vnnlib/test_tiny.vnnlib,60\n" * count)
    return path


def harness(data: Path, scratch: Path) -> str:
    instances = tiny_list(data, scratch, count := 10_000)
    lines = []
    for size in (1, 2):
        out, began, sizes = scratch / f"run{size}", time.perf_counter(), []
        flags = ["--out", out, "--reuse", "off", "--workers", str(size)]
        command = [*INCBAB, "bench", instances, *flags]
        with psutil.Popen(command, **QUIET) as run:
            while run.poll() is None:
                with contextlib.suppress(psutil.Error):
                    sizes.append(sum(p.memory_info().rss for p in (run, *run.children())) >> 20)
                time.sleep(0.5)
        wall = time.perf_counter() - began
        added = (
            size * wall - sum(row["seconds"] for row in read_rows(out / "results.csv"))
        ) / count
        memory = f"{sizes[len(sizes) * 2 // 5]} MB at two fifths and {max(sizes)} MB at most"
        lines.append(
            f"{size} worker(s): {1e3 * added:.1f} ms an instance, "
            f"{count / wall:.0f} a second, {memory}"
        )
    return "; ".join(lines)


def dispatch(data: Path, scratch: Path) -> str:
    """The command and a Dask scheduler in one process, when each job travels alone."""
    instances, count, count_from = tiny_list(data, scratch, 100_000), 2000, 200
    flags = ["--out", scratch / "run", "--reuse", "off"]
    command = [sys.executable, "-c", WITH_SCHEDULER, "bench", instances, *flags]
    with psutil.Popen(command, stderr=subprocess.PIPE) as run:
        marks = []
        for rows in (count_from, count):
            for _ in range(rows):
                run.stderr.readline()
            marks.append(sum(run.cpu_times()[:2]))
        megabytes = run.memory_info().rss >> 20
        run.kill()
    return (
        f"{1e3 * (marks[1] - marks[0]) / count:.1f} ms of CPU a row; a list of 100,000 took "
        f"{marks[0]:.0f} s of CPU to start, and {megabytes} MB"
    )


def workers(data: Path, scratch: Path) -> str:
    """Whole commands, in turns; the best of two counts."""
    command = [*INCBAB, "bench", data / "benchmarks/acasxu/instances.csv", "--threads", "1"]
    rounds = (
        [timed([*command, "--workers", n, "--out", scratch / f"{n}-{turn}"]) for n in "12"]
        for turn in range(2)
    )
    one, two = map(min, zip(*rounds, strict=True))
    return f"one {one:.1f} s, two {two:.1f} s: {two / one:.2f} of the time"


def cache(data: Path, scratch: Path) -> str:
    files = [
        data / "benchmarks/mnistfc/onnx/mnist-net_256x2.onnx",
        data / "data/mnist/mnist_test_1000.npz",
    ]
    seconds, rows, cached = {}, {}, ["--cache", scratch / "cache"]
    finer = ["--precision", "0.0001"]
    for name, flags in (
        ("cold", cached),
        ("warm", cached),
        ("finer, cold", finer),
        ("finer, warm", finer + cached),
    ):
        seconds[name] = timed(
            [*INCBAB, "radius", *files, "--index", "0:200", "--out", scratch / name, *flags]
        )
        rows[name] = list(read_rows(scratch / name / "results.jsonl"))
    agree = all(
        max(r["lower"] for r in same) <= min(r["upper"] for r in same)
        for same in zip(*rows.values(), strict=True)
    )
    times = (
        f"{name} {wall:.1f} s ({sum(r['seconds'] for r in rows[name]):.1f} s solving)"
        for name, wall in seconds.items()
    )
    return f"{'; '.join(times)}; the bounds {'agree' if agree else 'DISAGREE'}"


def main() -> None:
    known = (start, long, conflicts, parsing, harness, dispatch, workers, cache)
    parts = {part.__name__: part for part in known}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), help=" ".join(parts))
    args = parser.parse_args()
    tune_process()
    warm()
    for name in args.parts:
        with tempfile.TemporaryDirectory() as scratch:
            print(f"{name}: {parts[name](args.data, Path(scratch))}", flush=True)


if __name__ == "__main__":
    main()
