"""The branch-and-bound tree: its domains, its frontier and its splits.

It may import `attack`, `exact`, `bounds` and `conflicts`. It knows nothing of other queries.
"""
