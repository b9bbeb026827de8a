"""Which job a worker gets next: one related to its last, so that it can inherit."""

from collections import OrderedDict, deque
from collections.abc import Hashable, Iterable

from incbab.bench.jobs import Job


class Dispatcher:
    def __init__(self, jobs: Iterable[Job]) -> None:
        self._untouched: OrderedDict[Hashable, deque[Job]] = OrderedDict()
        self._held: dict[str, deque[Job]] = {}  # by worker
        for job in jobs:
            self._untouched.setdefault(job.affinity, deque()).append(job)

    def next_for(self, worker: str) -> Job | None:
        own = self._held.setdefault(worker, deque())
        if not own and self._untouched:
            own.extend(self._untouched.popitem(last=False)[1])
        elif not own:
            # The later half of the longest queue; a dead worker's drains the same way.
            longest = max(self._held.values(), key=len)
            own.extendleft([longest.pop() for _ in range((len(longest) + 1) // 2)])
        return own.popleft() if own else None
