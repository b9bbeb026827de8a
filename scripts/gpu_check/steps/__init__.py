"""Each module here is a step, with a function `checks(setting)` that yields its checks."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
Facts = dict[str, Any]


class Check(NamedTuple):
    name: str
    run: Callable[[], Facts | None]  # it raises if the check fails


class Setting(NamedTuple):
    simulated: bool
    short: bool
    stack: ExitStack  # lasts as long as the step

    def gpu(self, **simulation: Any) -> Any:
        """From here on, `cuda` is the simulated device if that was asked for; give it, or None."""
        if not self.simulated:
            return None
        import torch

        from simulated import Device, few_steps, simulated_children

        torch.set_num_threads(1)
        self.stack.enter_context(simulated_children())
        self.stack.enter_context(few_steps())
        return self.stack.enter_context(Device(**simulation))

    def some(self, items: Sequence[T], count: int = 1) -> Sequence[T]:
        """All of them, or the first `count` in a short run."""
        return items[:count] if self.short else items


def require(condition: object, failure: str) -> None:
    """Unlike `assert`, this holds under PYTHONOPTIMIZE too."""
    if not condition:
        raise AssertionError(failure)


def figure(value: float) -> float:
    """To three digits."""
    return float(f"{value:.3g}")
