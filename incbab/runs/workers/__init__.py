"""The processes that do a run's jobs, on this machine or on a Dask cluster.

It may import `runs.jobs`, `workflows` and what lies below.
"""
