"""The hot loops of incbab on plain tensors, with one implementation per kind of device."""

from incbab_kernels.functions import FUNCTIONS, PAIRABLE, Kind, kind_of
from incbab_kernels.interface import (
    ALPHA,
    BETA,
    LOWER,
    UPPER,
    Bound,
    Descent,
    Detail,
    Layout,
    Pairs,
    Program,
    Ranges,
    Schedule,
    SparseSystem,
    Tasks,
)
from incbab_kernels.precision import ROUNDING

__all__ = [
    "ALPHA",
    "BETA",
    "FUNCTIONS",
    "LOWER",
    "PAIRABLE",
    "ROUNDING",
    "UPPER",
    "Bound",
    "Descent",
    "Detail",
    "Kind",
    "Layout",
    "Pairs",
    "Program",
    "Ranges",
    "Schedule",
    "SparseSystem",
    "Tasks",
    "kind_of",
]
