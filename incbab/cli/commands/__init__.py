"""One module for each command, with a `main` that takes the parsed arguments.

It may import the rest of `cli` and what lies below.
"""
