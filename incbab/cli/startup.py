"""Keeping a time limit from the first moment: through imports, compiling and native code."""

import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from incbab.base.clock import NEVER, Deadline
from incbab.base.options import Options
from incbab.cli.main import leave
from incbab.cli.parser import options_from
from incbab.cli.progress import log

if TYPE_CHECKING:
    from incbab.network.load import Network
    from incbab.session import Session

_WORTH_COMPILING = 150  # seconds of time limit
_GRACE = 0.4  # seconds past the limit before the watchdog answers


def deadline_of(args: Namespace) -> Deadline:
    return NEVER if args.timeout is None else Deadline(args.started + args.timeout)


@contextmanager
def watchdog(args: Namespace, answer: Callable[[], None]) -> Iterator[None]:
    """If the body overruns the time limit, call `answer` and end the process."""
    if args.timeout is None or not args.own_process:
        yield
        return
    finishing = threading.Lock()  # whoever takes it gives the one answer

    def bark() -> None:
        if finishing.acquire(blocking=False):
            try:
                answer()
            finally:
                leave(0)

    timer = threading.Timer(min(deadline_of(args).remaining + _GRACE, threading.TIMEOUT_MAX), bark)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        finishing.acquire()
        timer.cancel()


def open_session(
    args: Namespace, network: "Network | str | dict[str, Network]", deadline: Deadline
) -> "Session":
    from incbab.session import Session

    return Session(network, cache=args.cache, **asdict(ready_options(args, deadline)))


def ready_options(args: Namespace, deadline: Deadline) -> Options:
    """The options, once the kernels are compiled, or with torch's if there is no time for that."""
    import torch

    from incbab_kernels.warm import is_warm, warm, warm_in_background

    if args.threads:
        torch.set_num_threads(args.threads)
    options = options_from(args)
    if options.kernels != "tuned" or options.device == "cuda" or is_warm():
        return options
    if deadline.remaining < _WORTH_COMPILING:
        log("incbab: compiling the kernels in the background; this one run uses plain torch")
        warm_in_background()
        return replace(options, kernels="reference")
    log("incbab: compiling the kernels; this happens once and takes about a minute")
    warm()
    return options
