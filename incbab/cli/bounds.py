"""`incbab bounds`."""

import json
import math
from argparse import Namespace

from incbab.cli.progress import status_line
from incbab.cli.startup import deadline_of, open_session
from incbab.clock import NEVER
from incbab.network.load import load_network
from incbab.spec.vnnlib import load_query
from incbab.workflows.bounds import output_bounds

_FIELDS = ("lower", "upper", "least_seen", "greatest_seen")


def _finite(values: list[float]) -> list[float | None]:
    """JSON has no infinity."""
    return [value if math.isfinite(value) else None for value in values]


def main(args: Namespace) -> None:
    deadline = deadline_of(args)
    network = load_network(args.net, NEVER)
    query = load_query(args.spec)
    session = open_session(args, network, deadline)
    with status_line("tightening"):
        # Start-up may have used the whole limit; the first bounds take little more.
        bounds = output_bounds(session, query, timeout=max(deadline.remaining, 0.5))
    columns = {name: getattr(bounds, name).tolist() for name in _FIELDS}
    if args.json:
        print(json.dumps({name: _finite(values) for name, values in columns.items()}))
        return
    for index, (lower, upper, least, greatest) in enumerate(zip(*columns.values(), strict=True)):
        print(f"Y_{index} in [{lower!r}, {upper!r}]  (seen: {least:.7g} to {greatest:.7g})")
