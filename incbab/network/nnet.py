"""The `.nnet` text format, as an ONNX model of its layers.

A header may give input limits, means and ranges. The layers take and give *normalised* values, and
VNN-COMP's properties for ACAS Xu speak of those. Other properties speak of the *raw* values. So the
header is applied if the user says so, and otherwise only where no input can be a raw one.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from incbab.base.errors import InputError
from incbab.network.export import Dense, ModelWriter, dense_model


class Header(NamedTuple):
    """One that changes the function."""

    raw_limits: np.ndarray  # (2, inputs)
    normalised_limits: np.ndarray
    raw_model: bytes  # the layers, with the header applied around them

    def require_normalised(self, ends: np.ndarray) -> None:
        """Refuse a box (2, inputs) unless it meets the normalised limits, and misses the raw."""

        def meets(limits: np.ndarray) -> bool:
            slack = 1e-3 * (limits[1] - limits[0])  # properties round the limits that they state
            return bool(
                (ends[0] <= limits[1] + slack).all() and (limits[0] - slack <= ends[1]).all()
            )

        if meets(self.raw_limits) or not meets(self.normalised_limits):
            raise InputError(
                "its header normalises inputs and outputs, and these inputs may be in either unit; "
                "say which with --nnet-units raw or --nnet-units normalised"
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


def _header(lines: list[np.ndarray], layers: list[Dense]) -> Header | None:
    """From the minima, maxima, means and ranges; the last mean and range are the outputs'."""
    inputs = layers[0][0].shape[1]
    if not any(line.any() for line in lines):  # placeholders
        return None
    if min(map(len, lines)) < inputs or not np.isfinite(np.concatenate(lines[2:])).all():
        raise InputError(f"its header needs limits, a mean and a range for each of {inputs} inputs")
    low, high, mean, spread = (line[:inputs] for line in lines)
    output_mean = lines[2][-1] if len(lines[2]) > inputs else 0.0
    output_spread = lines[3][-1] if len(lines[3]) > inputs else 1.0
    if not (mean.any() or output_mean or (spread != 1).any() or output_spread != 1):
        return None
    if not ((spread > 0).all() and (low <= high).all()):
        raise InputError("its header has a range that is not positive, or limits that are swapped")
    writer = ModelWriter(inputs)
    value = writer.input
    for operator, constants in (("Max", low), ("Min", high), ("Sub", mean), ("Div", spread)):
        value = writer.node(operator, value, writer.constant(constants.clip(-3e38, 3e38)))
    value = writer.dense(value, layers)
    for operator, constant in (("Mul", output_spread), ("Add", output_mean)):
        value = writer.node(operator, value, writer.constant(constant))
    limits = np.stack([low, high])
    return Header(limits, (limits - mean) / spread, writer.finish(value, len(layers[-1][1])))


def read_nnet(text: str) -> tuple[bytes, Header | None]:
    """An ONNX model of the layers alone, and the header unless it changes nothing."""
    numbered = enumerate(text.split("\n"), 1)
    lines = (
        (n, line) for n, line in numbered if line.strip() and not line.lstrip().startswith("//")
    )
    depth = int(_whole(_numbers(lines, None))[0])
    listed = _whole(_numbers(lines, None))
    sizes = listed[: max(depth, 0) + 1]  # some files repeat the last
    if depth < 1 or len(sizes) <= depth or min(sizes) < 1:
        raise InputError(
            "the header needs a positive layer count, and a positive size for each layer"
        )
    _, *header = [_numbers(lines, None) for _ in range(5)]  # the first is a flag that nobody uses
    layers = []
    for inputs, outputs in pairwise(sizes):
        weight = np.stack([_numbers(lines, inputs) for _ in range(outputs)])
        layers.append((weight, np.concatenate([_numbers(lines, 1) for _ in range(outputs)])))
    if extra := next(lines, None):
        raise InputError(f"line {extra[0]}: there is more after the last layer")
    return dense_model(layers), _header(header, layers)
