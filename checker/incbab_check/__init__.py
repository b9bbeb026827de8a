"""Checks a proof that a network has a property. It imports no solver, and never searches.

Read it in this order:

    affine, operators, model   an ONNX file as layers z = W [x, h] + b, h = f(z), with an error
    claim                      a VNN-LIB file as cases that must all be empty
    proof                      the proof's file
    functions, bounds          the one rule that gives a bound
    check                      the walk over the proof's trees
"""


class BadFile(Exception):
    """A file is damaged, or beyond this checker."""


class Invalid(Exception):
    """The proof does not show the claim."""
