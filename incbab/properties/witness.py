"""Counterexamples, and the text in which VNN-COMP and VNN-LIB 2.0 expect them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from incbab.properties.query import Variable


class Witness(NamedTuple):
    """An unsafe input, and the output that the original model gives for it."""

    x: np.ndarray
    y: np.ndarray


def by_variable(
    witness: Witness, variables: tuple[Variable, ...]
) -> Iterator[tuple[Variable, np.ndarray]]:
    """Each declared tensor's values; X and Y, if none is declared."""
    for is_output, values in enumerate(witness):
        own = [v for v in variables if v.is_output == is_output] or [
            Variable("XY"[is_output], "real", values.shape)
        ]
        parts = np.split(values.ravel(), np.cumsum([variable.size for variable in own]))[:-1]
        yield from ((v, part.reshape(v.shape)) for v, part in zip(own, parts, strict=True))


def witness_text(witness: Witness, variables: tuple[Variable, ...] = ()) -> str:
    """The lines after `sat`: in the 2.0 form if the property declared `variables`."""
    if variables:
        lines = []
        for (name, element, shape, *_), values in by_variable(witness, variables):
            lines.append(f"{name} {element} [{','.join(map(str, shape))}]")
            lines += (
                np.format_float_positional(v, trim="-" if "int" in element else "0")
                for v in values.ravel().astype(float)
            )
        return "\n".join(lines) + "\n"
    pairs = [
        f"({name}_{index} {value!r})"
        for name, values in zip("XY", witness, strict=True)
        for index, value in enumerate(values.ravel().astype(float).tolist())
    ]
    return "(" + "\n ".join(pairs) + ")\n"
