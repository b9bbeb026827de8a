"""The process that solves: jobs in on stdin, outputs out on stdout. See `isolation`."""

import contextlib
import gc
import os
import pickle
import queue
import signal
import sys
import threading
from enum import IntEnum
from typing import Any, BinaryIO

from incbab.base.process import tune_process


class Need(IntEnum):
    """What a solver makes ready before its first job. Each includes those before it."""

    CPU = 0
    GPU = 1
    TRITON = 2


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[bytes]") -> None:
    """Ends the process as soon as its parent is gone, even in the middle of a job."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


def _ready_the_gpu(rank: int, tuned: bool) -> None:
    """All that a first query would wait for, so that it is outside the first job's time limit."""
    import torch

    from incbab.base import gpu
    from incbab.bounds.card import speeds_of
    from incbab_kernels.selection import checked_walker

    # Whatever fails here fails again in the first job, whose row then says why.
    with contextlib.suppress(RuntimeError):
        gpu.take_gpu(rank)
        if not gpu.gpu_obstacle():
            speeds_of(gpu.current_gpu())
            if tuned:
                checked_walker(gpu.current_gpu())
            torch.cuda.empty_cache()


def _start(rank: int, need: Need) -> Any:
    import torch

    from incbab.runs.workers.workbench import Workbench
    from incbab_kernels.warm import warm

    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    if need > Need.CPU:
        _ready_the_gpu(rank, tuned=need is Need.TRITON)
    warm()
    gc.freeze()
    return Workbench()


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not land among the replies
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(sys.stdin.buffer, inbox), daemon=True).start()
    tune_process()
    workbench = _start(int(sys.argv[1]), Need[sys.argv[2]])
    reply = "ready"
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        reply = workbench.run(pickle.loads(inbox.get()))


if __name__ == "__main__":
    main()
