"""Running whole jobs on several cores."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from incbab.base.guest import plain_torch
from incbab_kernels.cpu.threads import Helpers

T = TypeVar("T")


class Team:
    """Threads for whole jobs. torch's own would meet at a barrier in every operator."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._helpers = Helpers()

    def run(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        results = dict[int, T]()
        numbers = itertools.count()

        is_inference = torch.is_inference_mode_enabled()  # each thread has a mode of its own

        def work(_: int) -> None:
            with plain_torch(), torch.inference_mode(is_inference):
                while (number := next(numbers)) < len(jobs):
                    results[number] = jobs[number]()

        self._helpers.share(work, max(1, min(self.threads, len(jobs))))
        return [results[number] for number in range(len(jobs))]
