"""The branch-and-bound tree: its domains, its frontier and its splits.

It may import `attack`, `exact`, `bounds`, `lemmas` and `conflicts`. Start at `tree`.
"""
