"""Deciding one query: attack, branch and bound, and exact solvers."""
