"""Tasks made of many related queries.

Each only asks a `Session` questions: it may import `session`, `properties`, `network` and `inputs`.
"""
