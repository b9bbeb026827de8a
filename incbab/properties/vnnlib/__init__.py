"""Reading and writing VNN-LIB, with exact arithmetic. Start at `reader`.

It may import `properties.query`.
"""
