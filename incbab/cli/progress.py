"""A live status line on stderr, when that is a terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from incbab.stats import Progress, Stats


@contextmanager
def status_line(text: str) -> Iterator[Callable[[str], None]]:
    """Yields a function that replaces the line's text."""
    if not sys.stderr.isatty():
        yield lambda text: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots", Text(text))
    with Live(
        spinner, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ):
        yield lambda text: spinner.update(text=Text(text))


def search_progress(show: Callable[[str], None]) -> Progress:
    start = time.monotonic()

    def report(stats: Stats, still_open: int) -> None:
        show(f"{time.monotonic() - start:.0f} s: {stats.domains:,} domains, {still_open:,} open")

    return report


def log(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
