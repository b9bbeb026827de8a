"""The ONNX operators we take. A new one is a function and an entry in its family's table.

It may import the rest of `importer`.
"""

from collections.abc import Mapping
from types import MappingProxyType

from incbab.network.importer.operators import activations, arithmetic, resize, shapes, windows
from incbab.network.importer.operators.call import Rule

OPERATORS: Mapping[str, Rule] = MappingProxyType(
    {**activations.RULES, **arithmetic.RULES, **resize.RULES, **shapes.RULES, **windows.RULES}
)
