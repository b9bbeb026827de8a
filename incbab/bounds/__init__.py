"""Sound bounds over whole batches of domains, and the fold that they run on.

It may import `network`, `properties` and the kernels. It decides nothing about the search.
"""
