"""Properties: the `Query` type, and its text forms."""
