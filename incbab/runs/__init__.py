"""Runs of many jobs: instance lists, run folders, variants, workers and reports.

It may import `workflows` and what lies below, but only `workers` may load torch.
"""
