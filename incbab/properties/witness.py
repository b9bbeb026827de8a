"""Counterexamples, and the text in which VNN-COMP and VNN-LIB 2.0 expect them."""

from typing import NamedTuple

import numpy as np

from incbab.properties.query import Variable


class Witness(NamedTuple):
    """An unsafe input, and the output that the original model gives for it."""

    x: np.ndarray
    y: np.ndarray


def witness_text(witness: Witness, variables: tuple[Variable, ...] = ()) -> str:
    """The lines after `sat`: in the 2.0 form if the property declared `variables`."""
    if variables:
        lines = []
        for (name, element, shape), values in zip(variables, witness, strict=True):
            lines.append(f"{name} {element} [{','.join(map(str, shape))}]")
            lines += (np.format_float_positional(v, trim="0") for v in values.ravel().tolist())
        return "\n".join(lines) + "\n"
    pairs = [
        f"({name}_{index} {value!r})"
        for name, values in zip("XY", witness, strict=True)
        for index, value in enumerate(values.ravel().tolist())
    ]
    return "(" + "\n ".join(pairs) + ")\n"
