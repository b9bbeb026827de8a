"""An operator on integers is imported as one on the reals. Here its result gets its true meaning.

Past the ends of its type an integer wraps around. For the wide signed types, where that is never
meant, the result gets a limit that a proof must show it to keep. For the others it is modelled.
"""

import numpy as np

from incbab.base.errors import Unsupported
from incbab.network.importer.constants import Rounded
from incbab.network.importer.operators.steps import floor
from incbab.network.importer.tensors import Symbol, Value, add, scaled, subtract, within

# Operators for which wrapping once, at the end, gives what wrapping at every step does.
_MODULAR = frozenset(["Abs", "Add", "Cast", "Mul", "Neg", "Sub"])


def is_wide(dtype: np.dtype) -> bool:
    return dtype.kind == "i" and dtype.itemsize >= 4


def may_wrap(value: Symbol, dtype: np.dtype) -> bool:
    limits = np.iinfo(dtype)
    # As floats, 2^63 - 1 and 2^64 - 1 are rounded up, so the upper test is strict.
    return not (limits.min <= value.ends.min() and value.ends.max() < float(limits.max + 1))


def as_integers(operator: str, value: Value, dtype: np.dtype) -> Value:
    if isinstance(value, np.ndarray) and value.dtype.kind in "iub":
        return value.astype(dtype)
    if (
        isinstance(value, Rounded) and value.value.dtype.kind in "iu"
    ):  # a cast that may go either way
        return value
    if not isinstance(value, Symbol):
        exact = isinstance(value, np.ndarray) and (np.abs(value) < 2**53).all()
        if not (exact and (value == np.trunc(value)).all()):  # type: ignore[arg-type]
            raise Unsupported("this arithmetic on integers is not supported")
        return np.asarray(value).astype(np.int64).astype(dtype)
    if not value.whole:
        raise Unsupported("this arithmetic on integers is not supported")
    if is_wide(dtype) or not may_wrap(value, dtype):
        return value
    if operator not in _MODULAR:
        raise Unsupported(f"its {dtype} result may wrap around")
    limits = np.iinfo(dtype)
    count = 2.0 ** (8 * dtype.itemsize)
    # The half puts every jump between two integers, where no value lies.
    turns = floor(scaled(add(value, np.array(0.5 - limits.min)), 1 / count))
    ends = np.array([[limits.min], [limits.max]], float)
    return within(subtract(value, scaled(turns, count)), ends)
