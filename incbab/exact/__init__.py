"""Linear and mixed-integer programs, for HiGHS: what bounds alone cannot settle.

HiGHS is never believed. It proposes points, which are run on the model, and multipliers, which
`bounds/confirm.py` gives to the exact pass.

It may import `bounds`, `network` and `properties`, and knows nothing of trees.
"""
