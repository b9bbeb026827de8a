"""Conflicts, which are sets of ReLU phases under which a case has no point, and their analyser.

It works on plain arrays, and may import only `base` and the kernels.
"""
