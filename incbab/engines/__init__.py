"""What answers a session's queries: our own engine, or the fallback for other operators.

It may import `planning`, `reuse` and what lies below. `protocol` holds the interface.
"""
