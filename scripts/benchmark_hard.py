"""The CNN-A networks: certified accuracy, soundness at the witness, and reuse in a radius search.

python scripts/benchmark_hard.py DATA certify NETWORK [--timeout 60] [--proofs DIR]
python scripts/benchmark_hard.py DATA witness NETWORK [--timeout 10] [--images 10]
python scripts/benchmark_hard.py DATA radius NETWORK [--timeout 60] [--images 10]
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

import incbab
from incbab.base.process import tune_process

CIFAR = {"mean": [0.49137255, 0.48235294, 0.44666667], "std": [0.24705882, 0.24352941, 0.26156863]}


class Task:
    def __init__(self, args):
        folder = args.data / "data/cnn_a"
        is_cifar = args.network.startswith("cifar")
        data = np.load(folder / ("cifar_200.npz" if is_cifar else "mnist_200.npz"))
        self.args = args
        self.path = folder / f"{args.network}.onnx"
        self.x = data["x"].transpose(0, 3, 1, 2) / 255
        self.y = data["y"]
        self.epsilon = 2 / 255 if is_cifar else 0.3
        self.units = {"clip": (0, 1), **(CIFAR if is_cifar else {})}

    def query(self, index, epsilon):
        return incbab.robustness(self.x[index], int(self.y[index]), epsilon, **self.units)

    def certify(self):
        limits = {"timeout": self.args.timeout, "proofs": self.args.proofs}
        session = incbab.Session(self.path)
        table = incbab.certify(
            session, self.x, self.y, epsilon=self.epsilon, **limits, **self.units
        )
        print(dict(Counter(own for (own,) in table.verdicts)), f"in {table.seconds:.1f} s")
        for index, one in enumerate(table.inputs):
            if one.seconds > 5 or not one.complete:
                print(f"image {index}: {one.verdicts[0]} in {one.seconds:.1f} s")

    def breaking_radius(self, index):
        """The least at which the attack finds a witness, to within a thousandth."""
        session = incbab.Session(self.path)
        low = 0
        high = 8 * self.epsilon
        for _ in range(14):
            middle = (low + high) / 2
            if session.falsify(self.query(index, middle), effort=2).verdict == "sat":
                high = middle
            else:
                low = middle
        return high if low else None

    def witness(self):
        """Without the attack, a radius that has a witness must never be proved."""
        verdicts = {1: Counter(), 0.9: Counter()}
        radii = ((index, self.breaking_radius(index)) for index in range(len(self.x)))
        for index, radius in radii:
            for share, counts in verdicts.items() if radius else ():
                session = incbab.Session(self.path, attack=False)
                query = self.query(index, share * radius)
                counts[session.verify(query, timeout=self.args.timeout).verdict] += 1
            if verdicts[1].total() == self.args.images:
                break
        for share, counts in verdicts.items():
            print(f"at {share:.0%} of the radius: {dict(counts)}")

    def radius(self):
        for reuse in ("off", "conflicts", "full"):
            session = incbab.Session(self.path, reuse=reuse)
            found = [
                incbab.radius(
                    session, x, schedule="bisect", timeout=self.args.timeout, **self.units
                )
                for x in self.x[: self.args.images]
            ]
            seconds = sum(one.seconds for one in found)
            complete = sum(one.complete for one in found)
            lower = 255 * np.mean([one.lower for one in found])
            print(f"{reuse}: {seconds:.1f} s, {complete} complete, mean lower end {lower:.2f}/255")
            print("  each:", *(f"{one.seconds:.1f}" for one in found), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("task", choices=["certify", "witness", "radius"])
    parser.add_argument("network")
    parser.add_argument("--timeout", type=float, default=60)
    parser.add_argument("--images", type=int, default=10)
    parser.add_argument("--proofs")
    arguments = parser.parse_args()
    tune_process()
    getattr(Task(arguments), arguments.task)()
