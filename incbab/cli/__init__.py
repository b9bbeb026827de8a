"""The command line: its grammar, and what its commands share.

It may import anything, but loads torch only when a command needs it. Nothing imports it.
"""
