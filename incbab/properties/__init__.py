"""What is asked: queries, from VNN-LIB or from Python, and the problems that they are cut into.

It may import `inputs`, and never torch or a network.
"""
