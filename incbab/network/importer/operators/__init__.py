"""The ONNX operators we take. A new one is a function and an entry in its family's table.

It may import the rest of `importer`.
"""

from collections.abc import Mapping
from types import MappingProxyType

from incbab.network.importer.operators import (
    activations,
    arithmetic,
    recurrent,
    reductions,
    resize,
    shapes,
    steps,
    windows,
)
from incbab.network.importer.operators.call import Rule

_FAMILIES = (activations, arithmetic, recurrent, reductions, resize, shapes, steps, windows)
OPERATORS: Mapping[str, Rule] = MappingProxyType(
    {name: rule for family in _FAMILIES for name, rule in family.RULES.items()}
)
