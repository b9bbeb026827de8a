"""What a command shows: progress on stderr when that is a terminal, and its result."""

import json
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from incbab.base.stats import Progress, Stats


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


class Bar:
    """A run's bar, time left, tally and current task. It draws only on a terminal."""

    def __init__(self, total: int) -> None:
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        self.tally = Counter[str]()
        current = Column(no_wrap=True, overflow="ellipsis", ratio=1)
        self.display = progress.Progress(
            progress.BarColumn(bar_width=12),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(compact=True),
            progress.TextColumn("left {task.fields[tally]}"),
            progress.TextColumn("{task.description}", markup=False, table_column=current),
            console=Console(stderr=True),
            speed_estimate_period=3600,  # one task may take minutes
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
            disable=not sys.stderr.isatty(),
            expand=True,
        )
        self._task = self.display.add_task("starting", total=total, tally="")

    def begin(self, name: str) -> None:
        self.display.update(self._task, description=name)

    def count(self, outcome: str, earlier: bool) -> None:
        self.tally[outcome] += 1
        done = self.tally.total()
        tally = tally_text(self.tally)
        if earlier:  # it says nothing of the pace
            self.display.reset(self._task, completed=done, tally=tally)
        else:
            self.display.update(self._task, completed=done, tally=tally)


def tally_text(tally: Counter[str]) -> str:
    return ", ".join(f"{count} {outcome}" for outcome, count in sorted(tally.items()))


def print_result(args: Namespace, facts: dict[str, Any], text: str) -> None:
    print(json.dumps(facts) if args.json else text)


def search_progress(show: Callable[[str], None]) -> Progress:
    start = time.monotonic()

    def report(stats: Stats, still_open: int) -> None:
        show(f"{time.monotonic() - start:.0f} s: {stats.domains:,} domains, {still_open:,} open")

    return report


def log(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
