"""Between the search and the checker: its reading of a model as a system, proofs, and old ones.

It may import `incbab_check`, and `reuse` and what lies below.
"""
