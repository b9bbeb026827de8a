"""The ways in which work ends early."""


class InputError(ValueError):
    """A file or an argument that cannot be used. The message names it and the cause."""


class OutOfBudget(Exception):
    """Raised inside a computation whose time or domain budget has run out."""


class HandOver(Exception):
    """Raised inside a computation that has run long enough to be worth a GPU."""


class Unsupported(InputError):
    """The model is valid, but uses something that the graph cannot express."""


class Undecided(Exception):
    """Ends a search with the verdict `unknown`. The message says why."""


class TooLarge(Undecided):
    """The next step cannot be taken within the memory budget."""

    def __init__(self, step: str, needed: float, budget: float) -> None:
        super().__init__(
            f"{step} would need {needed / 2**20:,.0f} MB, "
            f"but the budget (--budget-mb) is {budget / 2**20:,.0f} MB"
        )


class WithinRounding(Undecided):
    """Some point is safe by less than the model can round, so no search can end in a proof."""
