"""Which job a worker gets next: one related to its last, so that it can inherit."""

from collections import OrderedDict, deque
from collections.abc import Hashable, Iterable

from incbab.runs.jobs import Job


class Dispatcher:
    def __init__(self, jobs: Iterable[Job]) -> None:
        self._untouched: OrderedDict[Hashable, deque[Job]] = OrderedDict()
        self._held: dict[Hashable, deque[Job]] = {}  # by worker
        for job in jobs:
            self._untouched.setdefault(job.affinity, deque()).append(job)

    def next_for(self, worker: Hashable, count: int) -> list[Job]:
        """Up to `count` jobs; none once all are dealt out."""
        own = self._held.setdefault(worker, deque())
        while len(own) < count and self._untouched:
            own.extend(self._untouched.popitem(last=False)[1])
        if not own:
            # The later half of the longest queue; a dead worker's drains the same way.
            longest = max(self._held.values(), key=len)
            own.extendleft([longest.pop() for _ in range((len(longest) + 1) // 2)])
        return [own.popleft() for _ in range(min(count, len(own)))]

    def take_back(self, worker: Hashable, jobs: list[Job]) -> None:
        """`worker` did not get to these."""
        self._held[worker].extendleft(reversed(jobs))
