"""Jobs on a Dask cluster. Each worker keeps one isolated solver; this process alone writes rows."""

import logging
import pickle
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Generator
from contextlib import ExitStack
from typing import Any
from urllib.parse import urlsplit

from distributed import Client, Future, KilledWorker, LocalCluster, WorkerPlugin, get_worker

from incbab.bench.dispatch import Dispatcher
from incbab.bench.isolation import IsolatedSolver, Seat
from incbab.bench.jobs import Job, Output
from incbab.errors import InputError

_LOOK_SECONDS = 1.0  # between looks at who is in the cluster
_SHORT_SECONDS = 0.5  # after a job this short, a worker gets two at once to hide the round trip


class SolverPlugin(WorkerPlugin):
    """Dask sets this up on every worker, those that join later included."""

    def setup(self, worker: Any) -> None:
        self.solver, self.turn = IsolatedSolver(), threading.Lock()
        self.seat: Seat | None = None

    def teardown(self, worker: Any) -> None:
        self.solver.close()


def _solve(plugin_name: str, packed: bytes) -> Output:
    """The job comes pickled, or Dask would search its fields for tasks."""
    (job, meant_for, seat), worker = pickle.loads(packed), get_worker()
    plugin = worker.plugins[plugin_name]
    assert isinstance(plugin, SolverPlugin)
    with plugin.turn:  # a worker may have many threads, but it has one solver
        if plugin.seat is None or meant_for == worker.address:
            plugin.seat = seat
        return plugin.solver.run(job, plugin.seat)


def _seats(client: Client, threads: int | None) -> dict[str, Seat]:
    addresses, ranks, seats = sorted(client.nthreads()), Counter[Any](), {}
    hosts = [urlsplit(address).hostname for address in addresses]
    sizes = Counter(hosts)
    for address, host in zip(addresses, hosts, strict=True):
        seats[address] = Seat(ranks[host], sizes[host], threads)
        ranks[host] += 1
    return seats


def _connect(stack: ExitStack, workers: int, scheduler: str | None) -> Client:
    if scheduler is None:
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
            silence_logs=logging.ERROR,
        )
        return stack.enter_context(Client(stack.enter_context(local), set_as_default=False))
    try:
        return stack.enter_context(Client(scheduler, timeout=15, set_as_default=False))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{scheduler}: cannot join a Dask scheduler there ({error})") from error


class _Run:
    def __init__(self, client: Client, jobs: list[Job], threads: int | None) -> None:
        self._client, self._threads, self._dispatcher = client, threads, Dispatcher(jobs)
        self.name = f"incbab-{uuid.uuid4().hex}"
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._sent: dict[Future, tuple[Job, str]] = {}
        self._seats: dict[str, Seat] = {}
        self._load, self._looked = Counter[str](), -_LOOK_SECONDS

    def _fill(self, address: str, depth: int) -> None:
        while (
            address in self._seats
            and self._load[address] < depth
            and (job := self._dispatcher.next_for(address))
        ):
            # If that worker dies, the scheduler moves the job, and it still has this one future.
            future = self._client.submit(
                _solve,
                self.name,
                pickle.dumps((job, address, self._seats[address])),
                key=f"solve-{self.name}-{job.variant}-{job.key}",
                workers=[address],
                allow_other_workers=True,
            )
            self._sent[future], self._load[address] = (job, address), self._load[address] + 1
            future.add_done_callback(self._finished.put)

    def _wait(self) -> Future:
        while True:
            if time.monotonic() - self._looked > _LOOK_SECONDS:
                self._seats, self._looked = _seats(self._client, self._threads), time.monotonic()
                for address in self._seats:
                    self._fill(address, 1)
            try:
                return self._finished.get(timeout=_LOOK_SECONDS)
            except queue.Empty:
                continue

    def next_output(self) -> tuple[Job, Output]:
        future = self._wait()
        job, address = self._sent.pop(future)
        try:
            output = future.result()
        except KilledWorker:
            output = job.failed("every worker that took this job died", 0.0)
        self._load[address] -= 1
        self._fill(address, 3 if output.row["seconds"] < _SHORT_SECONDS else 1)
        return job, output


def solve_on_cluster(
    jobs: list[Job], workers: int, scheduler: str | None, threads: int | None
) -> Generator[tuple[Job, Output], None, None]:
    with ExitStack() as stack:
        client = _connect(stack, workers, scheduler)
        run = _Run(client, jobs, threads)
        client.register_plugin(SolverPlugin(), name=run.name)
        stack.callback(client.unregister_worker_plugin, run.name)
        for _ in jobs:
            yield run.next_output()
