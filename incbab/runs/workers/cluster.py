"""Jobs on a Dask cluster. Each worker keeps one isolated solver; this process alone writes rows.

A Dask task costs more than a tiny instance does, so short jobs travel in bundles.
"""

import asyncio
import itertools
import math
import pickle
import queue
import threading
import time
import uuid
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from statistics import mean
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker

from incbab.base.clock import Deadline
from incbab.base.errors import InputError
from incbab.runs.jobs import Fault, Identity, Job, Output
from incbab.runs.workers.dispatch import Dispatcher
from incbab.runs.workers.isolation import IsolatedSolver, NoSolver, Seat

_JOIN_SECONDS = 15
_LOOK_SECONDS = 1.0  # between looks at who is in the cluster
_BUNDLE_SECONDS = 2.0  # a bundle starts no job after this, and the rest are dealt out again
_BUNDLE_JOBS = 64  # more would hide more of Dask's 8 ms a task, and balance the workers less
_PARTING_SECONDS = 2.0  # a queueing system ends a solver and its worker within this of each other
_MOST_DEATHS = 5  # of workers that had one job in hand, before that job is blamed


class _Bundle(NamedTuple):
    jobs: list[Job]
    address: str  # of the worker that it is for
    seat: Seat


class _Reply(NamedTuple):
    future: Future
    outcome: bytes | BaseException


class SolverPlugin(WorkerPlugin):
    """Dask sets this up on every worker, those that join later included."""

    def setup(self, worker: Any) -> None:
        self.solver = IsolatedSolver()
        self.turn = threading.Lock()  # a worker may have many threads, but it has one solver

    def teardown(self, worker: Any) -> None:
        self.solver.close()


def _attempt(solver: IsolatedSolver, job: Job, seat: Seat) -> Output | None:
    """None if the worker is being ended, which is no fault of the job's."""
    try:
        output = solver.run(job, seat)
    except NoSolver:
        if solver.closed.wait(_PARTING_SECONDS):
            return None
        raise
    return None if output.fault is Fault.DEATH and solver.closed.wait(_PARTING_SECONDS) else output


def _solve(run_name: str, packed: bytes) -> bytes:
    """The outputs of a bundle's first jobs. Pickled both ways, or Dask would search the fields."""
    bundle: _Bundle = pickle.loads(packed)
    worker = get_worker()
    plugin = worker.plugins.get(run_name)
    outputs: list[Output] = []
    if not isinstance(plugin, SolverPlugin):  # the worker is closing, or the run is over
        return pickle.dumps(outputs)
    with plugin.turn:
        deadline = Deadline.after(_BUNDLE_SECONDS)
        for job in bundle.jobs:
            if (output := _attempt(plugin.solver, job, bundle.seat)) is None:
                break
            outputs.append(output)
            if job is bundle.jobs[-1] or not deadline.remaining:
                break
            # Sent ahead, so that a finished row never waits for a long job behind it.
            worker.log_event(run_name, pickle.dumps((job.identity, output)))
    return pickle.dumps(outputs)


def _seats(
    addresses: Iterable[str], before: dict[str, Seat], threads: int | None
) -> dict[str, Seat]:
    """A running solver cannot change its GPU, so ranks stay; newcomers take the lowest free."""
    hosts = defaultdict[str | None, list[str]](list)
    seats = {}
    for address in sorted(addresses):
        hosts[urlsplit(address).hostname].append(address)
    for workers in hosts.values():
        taken = {before[address].rank for address in workers if address in before}
        free = (rank for rank in itertools.count() if rank not in taken)
        for address in workers:
            rank = before[address].rank if address in before else next(free)
            seats[address] = Seat(rank, len(workers), threads)
    return seats


class _Run:
    """Each bundle is bound to one worker. If that leaves, its jobs are dealt out again here."""

    def __init__(
        self, client: Client, jobs: list[Job], threads: int | None, starting: Callable[[Job], None]
    ) -> None:
        self.name = f"incbab-{uuid.uuid4().hex}"
        self.news: queue.SimpleQueue[_Reply | bytes] = queue.SimpleQueue()
        self._client = client
        self._threads = threads
        self._starting = starting
        self._dispatcher = Dispatcher(jobs)
        self._open = {job.identity: job for job in jobs}
        self._sent: dict[Future, _Bundle] = {}  # the oldest first
        self._load = Counter[str]()
        self._seats: dict[str, Seat] = {}
        self._looked = -math.inf
        self._suspects: deque[Job] = deque()  # their workers died; they go last, and alone
        self._deaths = Counter[Identity]()

    def outputs(self) -> Iterator[tuple[Job, Output]]:
        """Each job's first output: it may be sent ahead, or made again after a worker's death."""
        while self._open:
            for identity, output in self._wait():
                if job := self._open.pop(identity, None):
                    yield job, output

    def _wait(self) -> list[tuple[Identity, Output]]:
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            return self._look()
        try:
            news = self.news.get(timeout=_LOOK_SECONDS)
        except queue.Empty:
            return []
        return self._collect(news) if isinstance(news, _Reply) else [pickle.loads(news)]

    def _look(self) -> list[tuple[Identity, Output]]:
        present = self._client.nthreads()
        if not present and (self._seats or self._looked == -math.inf):
            now = time.strftime("%F %T")  # a warning is shown only once in the same words
            warnings.warn(f"the cluster has no workers at {now}; waiting for some", stacklevel=1)
        self._seats = _seats(present, self._seats, self._threads)
        self._looked = time.monotonic()
        left = [address for address in +self._load if address not in present]
        failures = [failure for address in left for failure in self._recall(address)]
        for address in self._seats:
            self._fill(address, math.inf)
        return failures

    def _recall(self, address: str) -> list[tuple[Identity, Output]]:
        """Take back all that a lost worker was sent. Only a job that travelled alone is blamed."""
        futures = [future for future, bundle in self._sent.items() if bundle.address == address]
        in_hand, *waiting = (self._sent.pop(future).jobs for future in futures)
        del self._load[address]
        self._client.cancel(futures)
        for jobs in waiting:
            self._dispatcher.take_back(address, jobs)
        first = in_hand[0]
        self._deaths[first.identity] += len(in_hand) == 1
        if self._deaths[first.identity] >= _MOST_DEATHS:
            cause = "every worker that took this job died"
            return [(first.identity, first.failed(Fault.DEATH, cause, 0.0))]
        self._suspects += (job for job in in_hand if job.identity in self._open)
        return []

    def _collect(self, reply: _Reply) -> list[tuple[Identity, Output]]:
        if reply.future not in self._sent:  # it was recalled
            return []
        jobs, address, _ = self._sent[reply.future]
        if isinstance(reply.outcome, KilledWorker | CancelledError | asyncio.CancelledError):
            return self._recall(address)
        if isinstance(reply.outcome, BaseException):
            raise RuntimeError(f"on the worker {address}: {reply.outcome!r}") from reply.outcome
        outputs = pickle.loads(reply.outcome)
        del self._sent[reply.future]
        self._load[address] -= 1
        self._dispatcher.take_back(address, jobs[len(outputs) :])
        if outputs:  # or else the worker is leaving
            self._fill(address, mean(output.row["seconds"] for output in outputs))
        return [(job.identity, output) for job, output in zip(jobs, outputs, strict=False)]

    def _fill(self, address: str, seconds: float) -> None:
        """Keep a worker busy whose jobs take about `seconds`; a second bundle hides the trip."""
        share = len(self._open) / (8 * len(self._seats))  # small at the end, so all end together
        size = max(1, int(min(_BUNDLE_SECONDS / 2 / max(seconds, 1e-4), _BUNDLE_JOBS, share)))
        while self._load[address] < 1 + (seconds < _BUNDLE_SECONDS):
            jobs = self._dispatcher.next_for(address, size)
            if not jobs and not self._suspects:
                return
            self._send(_Bundle(jobs or [self._suspects.popleft()], address, self._seats[address]))

    def _send(self, bundle: _Bundle) -> None:
        future = self._client.submit(
            _solve, self.name, pickle.dumps(bundle), pure=False, workers=[bundle.address]
        )
        self._sent[future] = bundle
        self._starting(bundle.jobs[0])
        self._load[bundle.address] += 1
        assert self._client.loop
        self._client.loop.add_callback(self._fetch, future)

    async def _fetch(self, future: Future) -> None:
        """On Dask's thread: a result may die with its worker, and then the wait has no end."""
        try:
            self.news.put(_Reply(future, await future))
        except (Exception, asyncio.CancelledError) as error:
            self.news.put(_Reply(future, error))


@contextmanager
def _joined(scheduler: str) -> Iterator[Client]:
    try:
        client = Client(scheduler, timeout=_JOIN_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{scheduler}: cannot join a Dask scheduler there ({error})") from error
    with client:
        try:
            yield client
        except Exception as error:
            if isinstance(error, OSError) or client.status != "running":
                advice = "run the same command again to resume"
                raise InputError(f"{scheduler}: the scheduler is lost; {advice}") from error
            raise


def solve_on_cluster(
    jobs: list[Job], scheduler: str, threads: int | None, starting: Callable[[Job], None]
) -> Generator[tuple[Job, Output], None, None]:
    with _joined(scheduler) as client:
        run = _Run(client, jobs, threads, starting)
        client.subscribe_topic(run.name, lambda event: run.news.put(event[1]))
        with suppress(OSError):  # a worker left just then; the others have the plugin
            client.register_plugin(SolverPlugin(), name=run.name)
        try:
            yield from run.outputs()
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.unregister_worker_plugin(run.name)
