"""The ways in which work ends early."""


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names it and the cause."""


class OutOfBudget(Exception):
    """Raised inside a computation whose time or domain budget has run out."""


class Unsupported(InputError):
    """The model is valid, but uses something that the graph cannot express."""
