"""Jobs on this machine. The solvers are child processes on pipes, so no port is opened."""

from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing

from incbab.runs.jobs import Job, Output
from incbab.runs.workers.dispatch import Dispatcher
from incbab.runs.workers.isolation import IsolatedSolver, Seat


def solve_in_order(
    jobs: list[Job], threads: int | None, starting: Callable[[Job], None]
) -> Generator[tuple[Job, Output], None, None]:
    with closing(IsolatedSolver()) as solver:
        for job in jobs:
            starting(job)
            yield job, solver.run(job, Seat(threads=threads))


def solve_side_by_side(
    jobs: list[Job], workers: int, threads: int | None, starting: Callable[[Job], None]
) -> Generator[tuple[Job, Output], None, None]:
    dispatcher = Dispatcher(jobs)
    running: dict[Future[Output], tuple[int, Job]] = {}
    with ExitStack() as stack:
        # The solvers are closed first, which frees the threads that wait for them.
        waiters = stack.enter_context(ThreadPoolExecutor(workers))
        solvers = [stack.enter_context(closing(IsolatedSolver())) for _ in range(workers)]

        def feed(rank: int) -> None:
            for job in dispatcher.next_for(rank, 1):
                starting(job)
                future = waiters.submit(solvers[rank].run, job, Seat(rank, workers, threads))
                running[future] = rank, job

        for rank in range(workers):
            feed(rank)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                rank, job = running.pop(future)
                output = future.result()
                feed(rank)
                yield job, output
