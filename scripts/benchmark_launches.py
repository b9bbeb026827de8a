"""Count what a query costs on the simulated GPU: launches, waits and bytes. Nothing is timed.

python scripts/benchmark_launches.py NET SPEC [OPTION=VALUE ...]
"""

import sys
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import incbab
from incbab.search.tree import Tree
from simulated import Device

COUNTS = ("launches", "syncs", "uploaded", "downloaded")


def counted(device, work):
    """What `work` gives, and the counts that it adds."""
    before = [getattr(device, name) for name in COUNTS]
    result = work()
    return result, [getattr(device, name) - old for name, old in zip(COUNTS, before, strict=True)]


def main(network, spec, *settings):
    batches, step = [], Tree.step
    with Device() as device, np.errstate(all="ignore"):
        session = incbab.Session(network, device="cuda", **dict(s.split("=") for s in settings))
        with patch.object(
            Tree, "step", lambda t: batches.append(counted(device, lambda: step(t))[1])
        ):
            result, whole = counted(device, lambda: session.verify(spec))
    print(f"{result.verdict}: {result.stats.domains:,} domains in {len(batches)} batches")
    print(f"{'':14}" + "".join(f"{name:>12}" for name in COUNTS))
    rows = {"whole query": whole, "median batch": map(median, zip(*batches, strict=True))}
    for name, counts in rows.items():
        print(f"{name:14}" + "".join(f"{count:12,.0f}" for count in counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
