"""Triton kernels for the elementwise halves of a step; cuBLAS does the matrix products."""
