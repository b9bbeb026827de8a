"""What an operator's rule is given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from incbab.base.errors import Unsupported
from incbab.network.importer.constants import Constant, Rounded, nominal
from incbab.network.importer.tensors import Symbol, Value


@dataclass(frozen=True)
class Call:
    """One node of the model, with its operands evaluated."""

    operands: list[Value | None]  # None where an optional one is left out
    attributes: dict[str, Any]
    opset: int
    outputs: int
    run: Callable[[Any, list[Value]], list[Value]]  # a subgraph, on its inputs
    types: list[np.dtype | None] = field(default_factory=list)  # of the operands, in the model

    def __getitem__(self, index: int) -> Value:
        value = self.optional(index)
        if value is None:
            raise ValueError(f"operand {index} is missing")
        return value

    @property
    def values(self) -> list[Value]:
        return [value for value in self.operands if value is not None]

    def optional(self, index: int) -> Value | None:
        return self.operands[index] if index < len(self.operands) else None

    def weights(self, index: int) -> Constant:
        """A constant operand, with whatever error computing it left."""
        if isinstance(value := self[index], Symbol):
            raise Unsupported(f"operand {index} must not depend on the input")
        return value

    def constant(self, index: int) -> np.ndarray:
        """A constant operand that says what to do, such as a shape. Never use it as a weight."""
        value = self.weights(index)
        if isinstance(value, Rounded) and value.value.dtype.kind in "iu":
            raise Unsupported(f"operand {index} is an integer that rounding could change")
        return nominal(value)

    def is_integer(self, index: int) -> bool:
        dtype = self.types[index]
        return dtype is not None and dtype.kind in "iu"

    def get(self, name: str, default: Any = None) -> Any:
        return self.attributes.get(name, default)

    def setting(self, index: int, name: str, default: Any = None) -> Any:
        """What older opsets give as an attribute and newer ones as a constant operand."""
        return (
            self.get(name, default)
            if self.optional(index) is None
            else self.constant(index).tolist()
        )


Rule = Callable[[Call], Value | list[Value]]
