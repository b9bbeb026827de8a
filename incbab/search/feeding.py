"""Taking batches from a frontier, past the conflict analyser.

Where the bounds run on a GPU, the analyser looks at the next batch on the host meanwhile.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from incbab.bounds.neurons import Root
from incbab.search.domains import Domains
from incbab.search.frontier import Frontier
from incbab.search.learning import ConflictLearner


class Feeder:
    def __init__(self, frontier: Frontier, learner: ConflictLearner, overlap: bool) -> None:
        self.taken = 0  # the size of the latest batch
        self._frontier = frontier
        self._learner = learner
        self._overlap = overlap
        self._consulted = 0  # domains atop the frontier that the analyser has seen

    def push(self, domains: Domains) -> None:
        self._consulted = 0
        self._frontier.push(domains)

    def retain(self, mask: Tensor) -> None:
        self._consulted = 0
        self._frontier.retain(mask)

    def replace_batch(self, root: Root, size: int, expand: Callable[[Domains], Domains]) -> bool:
        """Put what `expand` makes of a batch in its place. If not, a smaller batch may fit."""
        frontier = self._frontier
        learner = self._learner
        consulted = min(self._consulted, size)
        self._consulted = 0
        batch = frontier.pop_newest(consulted) if consulted else frontier.pop(size)
        self.taken = batch.size
        owed = [batch]  # to the frontier
        try:
            asks = learner.wants(batch.size)
            if asks and not consulted:
                batch = learner.apply(root, batch, learner.question(root, batch)())
            if asks and self._overlap and frontier.size:
                owed.append(following := frontier.pop(size))
                with ThreadPoolExecutor(1) as host:
                    answer = host.submit(learner.question(root, following))
                    children = expand(batch)
                owed = [children, learner.apply(root, following, answer.result())]
                self._consulted = owed[1].size
            else:
                owed = [expand(batch)]
        except torch.OutOfMemoryError:
            if self.taken == 1:
                raise
            return False
        finally:
            # After a failure these are still the batches, narrowed in place but losing no point.
            # If putting them back fails, that must end the search: nothing may catch it here.
            for domains in owed:
                frontier.push(domains)
        self._consulted = min(self._consulted, frontier.size)
        return True
