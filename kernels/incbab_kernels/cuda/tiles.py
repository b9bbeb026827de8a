"""A tile is T tasks by B variables. These are the small tools for walking over tiles."""

import triton
import triton.language as tl
from triton.language import tensor as Tile

from incbab_kernels import precision

B = tl.constexpr(32)  # with 64, every kernel in float64 spills registers
ROUNDING = tl.constexpr(precision.ROUNDING)
INFINITY = tl.constexpr(float("inf"))


@triton.jit
def same(one: Tile, other: Tile) -> Tile:
    """As a tile, since the interpreter cannot make a mask of a scalar comparison."""
    return tl.zeros([1, 1], tl.int32) + one == other


@triton.jit
def columns(start: Tile, stop: Tile, valid: Tile, WIDTH: tl.constexpr) -> tuple[Tile, Tile]:
    """`WIDTH` variables from `start` on, and which tasks have which of them."""
    column = start + tl.arange(0, WIDTH)[None, :]
    return column, valid & (column < stop)
