"""Which move to make next on one problem: attack, tighten, branch or call a solver.

It may import `search`, `lemmas` and what lies below. It counts work, and never reads the clock.
"""
