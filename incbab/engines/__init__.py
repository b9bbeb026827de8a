"""What answers a session's queries: `prepare` rewrites one, and `solve` decides it.

It may import `planning`, `lemmas` and what lies below. `engine` puts the two together.
"""
