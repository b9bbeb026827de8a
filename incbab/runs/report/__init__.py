"""One HTML page from run folders.

It may import the modules of `runs` that read folders, and it solves nothing.
"""
