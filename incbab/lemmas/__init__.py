"""All that outlives a search: lemmas, traces, the store, the cache on disk and proof files.

Start at `lemma`. It may import `conflicts`, `network`, `properties` and the checker. Nothing else
passes anything between queries.
"""
