"""Fused Numba kernels. Each SIMD lane carries one task through all of its steps."""

from incbab_kernels.cpu.cache import drop_if_stale

drop_if_stale()
