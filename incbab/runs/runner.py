"""Run the jobs that a run's folders still lack, on one worker or on many."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from incbab.runs.folder import open_folder
from incbab.runs.jobs import Job, Output
from incbab.runs.stored import Manifest, Row
from incbab.runs.tables import key_of, read_rows
from incbab.runs.workers.local import solve_in_order, solve_side_by_side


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


def _solve(
    jobs: list[Job], workers: Workers, starting: Callable[[Job], None]
) -> Generator[tuple[Job, Output], None, None]:
    if jobs and workers.scheduler is not None:
        from incbab.runs.workers.cluster import solve_on_cluster

        return solve_on_cluster(jobs, workers.scheduler, workers.threads, starting)
    if workers.local > 1:
        return solve_side_by_side(jobs, workers.local, workers.threads, starting)
    return solve_in_order(jobs, workers.threads, starting)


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
        for job, output in stack.enter_context(closing(_solve(jobs, workers, starting))):
            folder = folders[job.variant]
            row = folder.add(output) if folder else output.row
            yield Finished(plans[job.variant], row, earlier=False)
