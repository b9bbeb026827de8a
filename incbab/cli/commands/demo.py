"""`incbab demo`: two properties of the packaged digits network."""

from argparse import Namespace
from importlib.resources import files

import numpy as np

from incbab.base.clock import NEVER
from incbab.cli.progress import print_result
from incbab.cli.startup import open_session
from incbab.properties.vnnlib.reader import load_query

_SHADES = " .:-=+*#%@"
_SIDE = 8


def _picture(image: np.ndarray) -> list[str]:
    levels = np.rint(image.reshape(_SIDE, _SIDE) * (len(_SHADES) - 1)).astype(int)
    return ["".join(_SHADES[level] * 2 for level in row) for row in levels]


def main(args: Namespace) -> None:
    assets = files("incbab") / "assets"
    session = open_session(args, str(assets / "digits.onnx"), NEVER)
    original = np.load(str(assets / "digits_three.npy"))
    lines = [f"A digits network and two properties, in {assets}"]
    verdicts = {}
    for name in ("digits_small.vnnlib", "digits_large.vnnlib"):
        query = load_query(str(assets / name))
        epsilon = np.abs(query.regions[0].ends - original.ravel()).max()
        question = f"Can this 3 be read as another digit if each pixel moves by {epsilon:.2f}?"
        result = session.verify(query, timeout=args.timeout)
        lines += ["", f"{question} ({name})"]
        verdicts[name] = result.verdict
        if result.witness is not None and result.output is not None:
            lines.append(f"sat: yes. The right-hand image is read as {result.output.argmax()}.")
            pairs = zip(_picture(original), _picture(result.witness), strict=True)
            lines += [f"    |{left}|    |{right}|" for left, right in pairs]
        elif result.verdict == "unsat":
            lines.append(f"unsat: no. Proved with {result.stats.domains} subproblems.")
        else:
            lines.append(f"{result.verdict}: not decided.")
    print_result(args, verdicts, "\n".join(lines))
