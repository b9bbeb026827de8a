"""Run the jobs that a run's folders still lack, on one worker or on many."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from incbab.runs.folder import open_folder
from incbab.runs.jobs import Job, Output, Row
from incbab.runs.manifest import Manifest
from incbab.runs.tables import key_of, read_rows
from incbab.runs.workers.isolation import IsolatedSolver, Seat


class Plan(NamedTuple):
    """One variant of a run."""

    name: str
    out: Path | None
    manifest: Manifest
    jobs: list[Job]


class Workers(NamedTuple):
    local: int = 1
    scheduler: str | None = None
    threads: int | None = None


class Finished(NamedTuple):
    plan: Plan
    row: Row
    earlier: bool  # it was in the folder already


def interleaved(plans: list[Plan]) -> Iterator[Job]:
    """Each instance under every variant before the next; the variants take turns to go first."""
    for position, jobs in enumerate(zip_longest(*(plan.jobs for plan in plans))):
        turn = position % len(jobs)
        yield from filter(None, jobs[turn:] + jobs[:turn])


def _solve_here(
    jobs: Iterable[Job], threads: int | None, starting: Callable[[Job], None]
) -> Generator[tuple[Job, Output], None, None]:
    with closing(IsolatedSolver()) as solver:
        for job in jobs:
            starting(job)
            yield job, solver.run(job, Seat(threads=threads))


def run(plans: list[Plan], workers: Workers, starting: Callable[[Job], None]) -> Iterator[Finished]:
    """Each row is on disk before it is yielded. `starting` hears of jobs as they go out."""
    with ExitStack() as stack:
        folders = [
            stack.enter_context(open_folder(plan.out, plan.manifest)) if plan.out else None
            for plan in plans
        ]
        done = set()
        for variant, (plan, folder) in enumerate(zip(plans, folders, strict=True)):
            for row in read_rows(folder.table) if folder else ():
                done.add((variant, key_of(row)))
                yield Finished(plan, row, earlier=True)
        jobs = [job for job in interleaved(plans) if job.identity not in done]
        if not jobs or (workers.local == 1 and workers.scheduler is None):
            outputs = _solve_here(jobs, workers.threads, starting)
        else:
            from incbab.runs.workers.cluster import solve_on_cluster

            outputs = solve_on_cluster(jobs, *workers, starting)
        for job, output in stack.enter_context(closing(outputs)):
            if folder := folders[job.variant]:
                folder.add(output)
            yield Finished(plans[job.variant], output.row, earlier=False)
