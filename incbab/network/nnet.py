"""The `.nnet` text format, as an ONNX model of its layers.

As in VNN-COMP's conversions of ACAS Xu, the file's input limits, means and ranges are not applied:
a property speaks of the normalised values that the layers take and give.
"""

import warnings
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from incbab.errors import InputError
from incbab.network.export import dense_model

_UNUSED_LINES = 5  # a flag; minima, maxima, means and ranges
_NOT_APPLIED = (
    "the header's means and ranges are not applied, so a property must be in normalised units"
)


def _numbers(lines: Iterator[tuple[int, str]], count: int | None) -> np.ndarray:
    number, line = next(lines, (0, ""))
    if not number:
        raise InputError("the file ends before its last layer; is it truncated?")
    try:
        values = np.array([float(cell) for cell in line.strip().rstrip(",").split(",")])
    except ValueError as error:
        raise InputError(f"line {number}: {str(error)[:80]}") from error
    if count not in (None, len(values)):
        raise InputError(f"line {number}: expected {count} numbers but found {len(values)}")
    if count and not (np.abs(values) < 3e38).all():
        raise InputError(f"line {number}: a number is NaN or too large")
    return values


def _whole(values: np.ndarray) -> list[int]:
    if not (np.abs(values) < 2**31).all():
        raise InputError("a size in the header is NaN or too large")
    return [int(value) for value in values]


def nnet_to_onnx(text: str, source: str) -> bytes:
    numbered = enumerate(text.split("\n"), 1)
    lines = (
        (n, line) for n, line in numbered if line.strip() and not line.lstrip().startswith("//")
    )
    depth, listed = int(_whole(_numbers(lines, None))[0]), _whole(_numbers(lines, None))
    sizes = listed[: max(depth, 0) + 1]  # some files repeat the last
    if depth < 1 or len(sizes) <= depth or min(sizes) < 1:
        raise InputError(
            "the header needs a positive layer count, and a positive size for each layer"
        )
    *_, means, ranges = [_numbers(lines, None) for _ in range(_UNUSED_LINES)]
    if len(ranges) >= sizes[0] and ranges.any() and (means.any() or (ranges != 1).any()):
        warnings.warn(f"{source}: {_NOT_APPLIED}", stacklevel=2)
    layers = []
    for inputs, outputs in pairwise(sizes):
        weight = np.stack([_numbers(lines, inputs) for _ in range(outputs)])
        layers.append((weight, np.concatenate([_numbers(lines, 1) for _ in range(outputs)])))
    if extra := next(lines, None):
        raise InputError(f"line {extra[0]}: there is more after the last layer")
    return dense_model(layers)
