"""Every setting, declared and checked once. The defaults need no tuning."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from incbab.base.errors import InputError
from incbab.base.parts import Part


def _option(default: Any, meaning: str, *choices: str, least: int = 0) -> Any:
    return field(default=default, metadata={"help": meaning, "choices": choices, "least": least})


def suggestion(word: object, known: Collection[str]) -> str:
    close = difflib.get_close_matches(str(word), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve. Only `arithmetic` and `nnet_units` change what a verdict means."""

    arithmetic: str = _option(
        "model",
        "what unsat covers: the model as it runs, the reals alone, or float32's worst case; "
        "estimated is model, for networks so deep that our own rounding can only be estimated",
        "model",
        "real",
        "float32",
        "estimated",
    )
    nnet_units: str = _option(
        "auto",
        "whether a .nnet file's inputs and outputs are raw, so that its header applies",
        "auto",
        "raw",
        "normalised",
    )
    reuse: str = _option(
        "full", "what a query takes over from earlier ones", "off", "conflicts", "full"
    )
    device: str = _option(
        "auto",
        "where to compute; auto takes a GPU once the work is worth it",
        "auto",
        "cpu",
        "cuda",
    )
    engine: str = _option(
        "native",
        "whose bounds to use: ours, or auto_LiRPA's as a second opinion",
        "native",
        "auto_lirpa",
    )
    split: str = _option(
        "auto", "whether the search splits neurons or the input box", "auto", "relu", "input"
    )
    attack: bool = _option(True, "look for counterexamples by gradient descent")
    seed: int = _option(0, "the seed of the attack's random starts")
    branching: str = _option("auto", "the rule that ranks neurons to split")
    candidates: int = _option(1, "neurons whose children are bounded before one is split", least=1)
    retighten: bool = _option(
        False, "after each ReLU split, clip the box and bound the neurons again"
    )
    tighten: str = _option(
        "trees", "what narrows the neurons' ranges once a search stalls", "trees", "milp"
    )
    milp: bool = _option(True, "call the MILP solver where the search stalls")
    kernels: str = _option(
        "tuned", "compute with fused kernels, or with plain torch", "tuned", "reference"
    )
    sat_check: str = _option(
        "root", "run the SAT solver once, or in every subproblem", "root", "node"
    )
    shorten: bool = _option(False, "shorten conflicts, and use them within their own query")
    whole_paths: bool = _option(
        False, "keep conflicts as the paper does: whole paths, for refinements alone"
    )
    frontier_mb: int = _option(0, "memory for open subproblems; 0 is 1024, or a third of a GPU's")
    budget_mb: int = _option(0, "memory for bounding a large network; 0 is half of what is free")
    memory_mb: int = _option(1024, "memory for what earlier queries left behind")
    cache_mb: int = _option(1024, "the size limit of the cache on disk", least=1)

    def __post_init__(self) -> None:
        for option in fields(self):
            name = option.name
            value = getattr(self, option.name)
            kind = type(option.default)
            choices = option.metadata["choices"]
            least = option.metadata["least"]
            if type(value) is not kind:
                raise InputError(f"{name} must be of type {kind.__name__}, but is {value!r}")
            if choices and value not in choices:
                raise InputError(f"{name} cannot be {value!r}; {suggestion(value, choices)}")
            if type(value) is int and not least <= value < 2**63:
                raise InputError(f"{name} must be at least {least} and below 2^63, but is {value}")

        if self.engine == "auto_lirpa" and self.arithmetic == "model":  # its bounds leave no room
            object.__setattr__(self, "arithmetic", "real")

    @property
    def has_room(self) -> bool:
        """Whether an `unsat` must leave room for the model's own rounding."""
        return self.arithmetic != "real"

    def allows(self, part: Part) -> bool:
        """A part is switched off by a field of its name that is false."""
        return getattr(self, part.label.replace("-", "_"), True) is not False

    def changed(self, changes: Mapping[str, Any]) -> "Options":
        names = [option.name for option in fields(self)]
        for name in changes:
            if name not in names:
                raise InputError(f"there is no option {name!r}; {suggestion(name, names)}")
        return replace(self, **changes)
