"""Everything that one query leaves for the next. Start at `facts`.

It may import `search` and what lies below. Nothing else passes anything between queries.
"""
