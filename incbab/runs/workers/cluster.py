"""Jobs on a Dask cluster. Each worker keeps one isolated solver; this process alone writes rows.

A Dask task costs more than a tiny instance does, so short jobs travel in bundles.
"""

import itertools
import logging
import math
import pickle
import queue
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, suppress
from statistics import mean
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import dask.config
from distributed import Client, Future, KilledWorker, LocalCluster, WorkerPlugin, get_worker

from incbab.clock import Deadline
from incbab.errors import InputError
from incbab.runs.jobs import Identity, Job, Output
from incbab.runs.workers.dispatch import Dispatcher
from incbab.runs.workers.isolation import IsolatedSolver, Seat

_LOOK_SECONDS = 1.0  # between looks at who is in the cluster
_BUNDLE_SECONDS = 2.0  # a bundle starts no job after this, and the rest are dealt out again
_BUNDLE_JOBS = 64  # more would hide more of Dask's 8 ms a task, and balance the workers less
# A local cluster's watching of itself would take its time from the solvers' cores.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}


class _Bundle(NamedTuple):
    jobs: list[Job]
    address: str  # of the worker that it is meant for
    seat: Seat


class SolverPlugin(WorkerPlugin):
    """Dask sets this up on every worker, those that join later included."""

    def setup(self, worker: Any) -> None:
        self.solver, self.turn = IsolatedSolver(), threading.Lock()
        self.seat: Seat | None = None

    def sit(self, offered: Seat, own: bool) -> Seat:
        """A newcomer may get another worker's bundle first, and borrows that seat meanwhile."""
        if self.seat is None or own:
            if self.seat and self.seat.rank != offered.rank:
                self.solver.close()  # the next one starts on the right GPU
            self.seat = offered
        return self.seat

    def teardown(self, worker: Any) -> None:
        self.solver.close()


def _solve(run_name: str, packed: bytes) -> bytes:
    """The outputs of a bundle's first jobs. Pickled both ways, or Dask would search the fields."""
    bundle: _Bundle = pickle.loads(packed)
    worker, outputs = get_worker(), list[Output]()
    plugin = worker.plugins[run_name]
    assert isinstance(plugin, SolverPlugin)
    with plugin.turn:  # a worker may have many threads, but it has one solver
        seat = plugin.sit(bundle.seat, own=bundle.address == worker.address)
        deadline = Deadline.after(_BUNDLE_SECONDS)
        for job in bundle.jobs:
            outputs.append(plugin.solver.run(job, seat))
            if job is bundle.jobs[-1] or not deadline.remaining or run_name not in worker.plugins:
                break
            # Sent ahead, so that a finished row never waits for a long job behind it.
            worker.log_event(run_name, pickle.dumps((job.identity, outputs[-1])))
    return pickle.dumps(outputs)


def _seats(
    addresses: Iterable[str], before: dict[str, Seat], threads: int | None
) -> dict[str, Seat]:
    """A running solver cannot change its GPU, so ranks stay; newcomers take the lowest free."""
    hosts, seats = defaultdict[str | None, list[str]](list), {}
    for address in sorted(addresses):
        hosts[urlsplit(address).hostname].append(address)
    for workers in hosts.values():
        taken = {before[address].rank for address in workers if address in before}
        free = (rank for rank in itertools.count() if rank not in taken)
        for address in workers:
            rank = before[address].rank if address in before else next(free)
            seats[address] = Seat(rank, len(workers), threads)
    return seats


def _connect(stack: ExitStack, workers: int, scheduler: str | None) -> Client:
    if scheduler is None:
        stack.enter_context(dask.config.set(_QUIET))
        # Not `silence_logs`, which ends too soon: closing connections log tracebacks as news.
        logging.getLogger("distributed").setLevel(logging.ERROR)
        # The solvers are the processes, so Dask's own workers can be threads of this one.
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            silence_logs=False,
        )
        return stack.enter_context(Client(stack.enter_context(local), set_as_default=False))
    try:
        return stack.enter_context(Client(scheduler, timeout=15, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{scheduler}: cannot join a Dask scheduler there ({error})") from error


class _Run:
    def __init__(
        self, client: Client, jobs: list[Job], threads: int | None, starting: Callable[[Job], None]
    ) -> None:
        self._starting = starting
        self._client, self._threads, self._dispatcher = client, threads, Dispatcher(jobs)
        self.name = f"incbab-{uuid.uuid4().hex}"
        self._open = {job.identity: job for job in jobs}
        self.news: queue.SimpleQueue[Future | bytes] = queue.SimpleQueue()
        self._sent: dict[Future, _Bundle] = {}
        self._seats: dict[str, Seat] = {}
        self._load, self._looked = Counter[str](), -_LOOK_SECONDS

    def outputs(self) -> Iterator[tuple[Job, Output]]:
        """Each job's first output: it may be sent ahead, or made again after a worker's death."""
        while self._open:
            news = self._wait()
            for identity, output in (
                self._collect(news) if isinstance(news, Future) else [pickle.loads(news)]
            ):
                if job := self._open.pop(identity, None):
                    yield job, output

    def _wait(self) -> Future | bytes:
        while True:
            if time.monotonic() - self._looked > _LOOK_SECONDS:
                self._seats = _seats(self._client.nthreads(), self._seats, self._threads)
                self._looked = time.monotonic()
                for address in self._seats:
                    self._fill(address, math.inf)
            with suppress(queue.Empty):
                return self.news.get(timeout=_LOOK_SECONDS)

    def _collect(self, future: Future) -> list[tuple[Identity, Output]]:
        jobs, address, _ = self._sent.pop(future)
        try:
            outputs = pickle.loads(future.result())
            seconds = mean(output.row["seconds"] for output in outputs)
        except KilledWorker:
            # Only a job that travelled alone can be blamed.
            failure = jobs[0].failed("every worker that took this job died", 0.0)
            outputs, seconds = [failure] * (len(jobs) == 1), math.inf
        self._dispatcher.take_back(address, jobs[len(outputs) :])
        self._load[address] -= 1
        self._fill(address, seconds)
        return [(job.identity, output) for job, output in zip(jobs, outputs, strict=False)]

    def _fill(self, address: str, seconds: float) -> None:
        """Keep a worker busy whose jobs take about `seconds`; a second bundle hides the trip."""
        if address not in self._seats:
            return
        share = len(self._open) / (8 * len(self._seats))  # small at the end, so all end together
        size = max(1, int(min(_BUNDLE_SECONDS / 2 / max(seconds, 1e-4), _BUNDLE_JOBS, share)))
        while self._load[address] < 1 + (seconds < _BUNDLE_SECONDS) and (
            jobs := self._dispatcher.next_for(address, size)
        ):
            self._send(_Bundle(jobs, address, self._seats[address]))

    def _send(self, bundle: _Bundle) -> None:
        # If that worker dies, the scheduler moves the bundle, and it still has this one future.
        future = self._client.submit(
            _solve,
            self.name,
            pickle.dumps(bundle),
            pure=False,
            workers=[bundle.address],
            allow_other_workers=True,
        )
        self._sent[future] = bundle
        self._starting(bundle.jobs[0])
        self._load[bundle.address] += 1
        future.add_done_callback(self.news.put)


def solve_on_cluster(
    jobs: list[Job],
    workers: int,
    scheduler: str | None,
    threads: int | None,
    starting: Callable[[Job], None],
) -> Generator[tuple[Job, Output], None, None]:
    with ExitStack() as stack:
        client = _connect(stack, workers, scheduler)
        run = _Run(client, jobs, threads, starting)
        client.subscribe_topic(run.name, lambda event: run.news.put(event[1]))
        client.register_plugin(SolverPlugin(), name=run.name)
        stack.callback(client.unregister_worker_plugin, run.name)
        yield from run.outputs()
