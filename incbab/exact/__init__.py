"""Linear and mixed-integer programs, for HiGHS: what bounds alone cannot settle.

It may import `bounds`, `network` and `properties`, and knows nothing of trees.
"""
