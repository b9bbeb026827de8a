"""Looking for counterexamples, and confirming them on the original model.

It may import `bounds`, `network` and `properties`. It never proves anything.
"""
