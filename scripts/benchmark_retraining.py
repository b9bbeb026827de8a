"""Cold against `--from`, after every weight has moved by a thousandth of itself.

python scripts/benchmark_retraining.py INSTANCES.csv
python scripts/benchmark_retraining.py docking      # or between the rounds of that loop
"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from onnx import numpy_helper

from incbab import Session, load_query
from incbab.base.process import tune_process
from incbab.network.load import load_network, network_from_onnx
from incbab.network.onnx_file import parse_model
from incbab.runs.instances import read_instances
from incbab.workflows.docking import loop


def retrained(network, random):
    model = parse_model(network.model)
    for tensor in model.graph.initializer:
        if (values := numpy_helper.to_array(tensor)).dtype.kind == "f":
            moved = values * random.choice([0.999, 1.001], values.shape)
            tensor.CopyFrom(numpy_helper.from_array(moved.astype(values.dtype), tensor.name))
    return model.SerializeToString()


def docking():
    verify, totals = loop._verify, np.zeros(3)

    def thrice(out, state, cells, timeout, options):
        """Without proofs (an unused cache sees to that), with them, and from the last round's."""
        ways = ({"reuse": "off", "cache": out / "unused"}, {"reuse": "off"}, {})
        for number, changes in enumerate(ways):
            start, failures = (
                time.perf_counter(),
                verify(out, state, cells, timeout, options | changes),
            )
            totals[number] += (time.perf_counter() - start) * bool(state.rounds)
        return failures

    loop._verify = thrice
    with tempfile.TemporaryDirectory() as folder:
        print(loop.docking(folder))
    print("after round 1: {:.1f} s without proofs, {:.1f} s cold, {:.1f} s warm".format(*totals))


def main(instances):
    ratios, random = [], np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "old.proof")
        for one in read_instances(instances):
            network, query = load_network(one.network), load_query(one.spec)
            if not Session(network).verify(query, timeout=one.timeout, proof=proof).proof:
                continue
            model = retrained(network, random)
            cold, warm = (
                Session(network_from_onnx(model, "moved")).verify(
                    query, timeout=one.timeout, start_from=old
                )
                for old in (None, proof)
            )
            ratios.append(cold.seconds / warm.seconds)
            times = (
                f"{r.verdict} {r.seconds:.2f} s, {r.stats.domains:,} domains" for r in (cold, warm)
            )
            print(
                one.network.name, one.spec.name, *times, f"{ratios[-1]:.2f}x", sep=" | ", flush=True
            )
    print(f"geometric mean: {geometric_mean(ratios):.2f}x")


if __name__ == "__main__":
    tune_process()
    docking() if sys.argv[1] == "docking" else main(sys.argv[1])
