"""The hot loops of incbab on plain tensors, with one implementation per kind of device."""

from incbab_kernels.interface import (
    ROUNDING,
    Bound,
    Descent,
    Detail,
    Kind,
    Layout,
    Program,
    Region,
    Schedule,
    System,
    Tasks,
)
from incbab_kernels.selection import compile_system

__all__ = [
    "ROUNDING",
    "Bound",
    "Descent",
    "Detail",
    "Kind",
    "Layout",
    "Program",
    "Region",
    "Schedule",
    "System",
    "Tasks",
    "compile_system",
]
