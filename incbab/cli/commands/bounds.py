"""`incbab bounds`."""

import json
import math
from argparse import Namespace
from typing import TYPE_CHECKING

from incbab.base.clock import NEVER
from incbab.cli.progress import log, status_line
from incbab.cli.startup import deadline_of, open_session, watchdog
from incbab.properties.vnnlib.reader import load_query

if TYPE_CHECKING:
    from incbab.workflows.bounds import Bounds
    from incbab.workflows.compare import Comparison

_NOTHING_KNOWN = {
    "lower": -math.inf,
    "upper": math.inf,
    "least_seen": math.inf,
    "greatest_seen": -math.inf,
}


class Answer:
    """The best bounds so far, ready to print whenever the time runs out."""

    def __init__(self, as_json: bool, label: str = "Y_{0}") -> None:
        self._as_json = as_json
        self._label = label
        self.more: dict[str, object] = {}  # for the JSON
        self.columns: dict[str, list[float]] = {name: [] for name in _NOTHING_KNOWN}

    def start(self, outputs: int) -> None:
        self.columns = {name: [value] * outputs for name, value in _NOTHING_KNOWN.items()}

    def improve(self, bounds: "Bounds | Comparison") -> None:
        self.columns = {name: getattr(bounds, name).tolist() for name in _NOTHING_KNOWN}

    def show(self, warns: bool = True) -> None:
        columns = self.columns
        if warns and not any(map(math.isfinite, columns["lower"] + columns["upper"])):
            log("incbab: no bound was proved within the time limit")
        if self._as_json:  # JSON has no infinity
            ends = {k: [v if math.isfinite(v) else None for v in c] for k, c in columns.items()}
            print(json.dumps(self.more | ends))
            return
        for index, (lower, upper, least, greatest) in enumerate(
            zip(*columns.values(), strict=True)
        ):
            seen = f"(seen: {least:.7g} to {greatest:.7g})"
            print(f"{self._label.format(index)} in [{lower!r}, {upper!r}]  {seen}")


def main(args: Namespace) -> None:
    deadline = deadline_of(args)
    answer = Answer(args.json)
    with watchdog(args, answer.show):
        from incbab.network.load import load_network

        network = load_network(args.net, NEVER)
        answer.start(network.outputs)
        query = load_query(args.spec)
        session = open_session(args, network, deadline)
        from incbab.workflows.bounds import output_bounds

        with status_line("tightening"):
            # Start-up may have used the whole limit; the first bounds may fit in its grace.
            seconds = max(deadline.remaining, 0.3)
            output_bounds(session, query, timeout=seconds, progress=answer.improve)
    answer.show()
