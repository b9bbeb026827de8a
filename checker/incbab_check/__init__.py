"""Checks a proof that a network has a property. It imports no solver, and never searches.

Read it in this order:

    allowed, ports, graph      what an ONNX file may hold; its inputs, outputs and nodes
    tensors, operators         each operator in a few kinds of step
    steps, network, model      those steps, and the numbers of the neurons
    rounding                   how wrong each operator can be in float32
    syntax, variables, claim   a VNN-LIB file as cases that must all be empty
    proof                      the proof's file
    functions, bounds          the rule that gives a linear bound
    quadratic                  the rule that gives a quadratic one
    check                      the walk over the proof's trees

`affine` and `former` serve only proofs of format 1.
"""


class BadFile(Exception):
    """A file is damaged, or beyond this checker."""


class Invalid(Exception):
    """The proof does not show the claim."""


def require(condition: object, what: str) -> None:
    if not condition:
        raise BadFile(f"{what} is beyond the checker")
