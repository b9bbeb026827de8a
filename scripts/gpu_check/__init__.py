"""`scripts/check-gpu`: all that a first run on a GPU should find out, in under ten minutes.

`driver` needs only the standard library. It runs each module of `steps` in a process of its own,
through `runner`, since a CUDA error spoils the process that meets it.
"""
