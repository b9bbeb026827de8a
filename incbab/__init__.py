"""incbab: a neural-network verifier. What this module exports is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from incbab.base.errors import InputError
    from incbab.properties.build import linear_query
    from incbab.properties.robustness import robustness
    from incbab.properties.vnnlib.reader import load_query
    from incbab.session import Result, Session
    from incbab.workflows.bounds import Bounds, output_bounds
    from incbab.workflows.certify import Certification, certify
    from incbab.workflows.compare import Comparison, compare
    from incbab.workflows.docking.loop import Docking, docking
    from incbab.workflows.explain import Explanation, explain
    from incbab.workflows.radius import Radius, radius
    from incbab.workflows.split import split

__version__ = "0.1.0"
__all__ = [
    "Bounds",
    "Certification",
    "Comparison",
    "Docking",
    "Explanation",
    "InputError",
    "Radius",
    "Result",
    "Session",
    "certify",
    "compare",
    "docking",
    "explain",
    "linear_query",
    "load_query",
    "output_bounds",
    "radius",
    "robustness",
    "split",
]

_HOMES = (
    "base.errors",
    "properties.build",
    "properties.robustness",
    "properties.vnnlib.reader",
    "session",
    "workflows.bounds",
    "workflows.explain",
    "workflows.radius",
    "workflows.split",
    "workflows.certify",
    "workflows.compare",
    "workflows.docking.loop",
)


def __getattr__(name: str) -> Any:
    # Late, so that `incbab --help` does not wait for torch.
    if name in __all__:
        for home in _HOMES:
            if name in vars(module := import_module(f"incbab.{home}")):
                return getattr(module, name)
    raise AttributeError(f"module 'incbab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
