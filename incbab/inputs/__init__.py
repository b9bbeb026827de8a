"""Example inputs, however they are held: arrays, tensors, images and files.

The commands and the Python API read them through the same code. It may import no other package
of ours, and never torch.
"""
