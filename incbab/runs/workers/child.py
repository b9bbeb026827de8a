"""The process that solves: jobs in on stdin, outputs out on stdout. See `isolation`."""

import contextlib
import gc
import os
import pickle
import queue
import signal
import sys
import threading
from typing import Any, BinaryIO

from incbab.process import tune_process


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[bytes]") -> None:
    """Ends the process as soon as its parent is gone, even in the middle of a job."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


def _start(rank: int, uses_gpu: bool) -> Any:
    import torch

    from incbab.gpu import gpu_obstacle
    from incbab.runs.workers.workbench import Workbench
    from incbab_kernels.check import checked_program
    from incbab_kernels.warm import warm

    torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))
    if not gpu_obstacle():
        torch.cuda.set_device(index := rank % torch.cuda.device_count())
        if uses_gpu:  # Triton compiles now, and not inside the first job's time limit
            with contextlib.suppress(torch.OutOfMemoryError):
                checked_program(torch.device("cuda", index))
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
    workbench, reply = _start(int(sys.argv[1]), sys.argv[2] == "gpu"), "ready"
    while True:
        pickle.dump(reply, replies)
        replies.flush()
        reply = workbench.run(pickle.loads(inbox.get()))


if __name__ == "__main__":
    main()
