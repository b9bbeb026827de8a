"""Whether a torch module does anything that its trace would not show.

A trace records operators on tensors, one Python object at a time. It takes for a constant whatever
went through numpy, Python or `.data`, and it misses a write that reaches a tensor through another
view of its memory. Either may matter in a tiny part of a region, so samples cannot find it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from incbab.base.errors import InputError

_LEAVES_TORCH = frozenset((
    "__array__", "__bool__", "__complex__", "__deepcopy__", "__dlpack__", "__float__", "__index__",
    "__int__", "__reduce_ex__", "allclose", "apply_", "data_ptr", "equal", "is_nonzero", "item",
    "map_", "numpy", "set_", "storage", "tensor", "tolist", "untyped_storage",
))  # fmt: skip
_READS_NO_VALUES = frozenset(("__get__", "__len__", "dim", "numel", "size"))


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else id(tensor)


class _Watcher(TorchFunctionMode):
    """It keeps every tensor alive, so that neither an `id` nor an address is used twice."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._views: dict[int, dict[int, Tensor]] = {}  # by memory, and then by id
        self._varying = {_memory(x) for x in inputs}  # memory whose values depend on the input
        self._misread: dict[int, str] = {}  # the tensors that a trace would get wrong, and why
        self._note(inputs)

    def _note(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            self._views.setdefault(_memory(tensor), {})[id(tensor)] = tensor

    def require_traced(self, value: Any) -> None:
        for tensor in tensors_in(value):
            if id(tensor) in self._misread:
                raise InputError(f"a trace would miss that it {self._misread[id(tensor)]}")

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        given = list(tensors_in([args, kwargs]))
        varies = any(_memory(tensor) in self._varying for tensor in given)
        uses_data = getattr(getattr(function, "__self__", None), "__name__", "") == "data"
        copies = name == "new_tensor" and any(_memory(t) in self._varying for t in given[1:])
        if (varies and name in _LEAVES_TORCH) or copies or (uses_data and name == "__set__"):
            raise InputError(
                f"a trace would miss what `{'.data' if uses_data else name}` does with values that "
                "depend on the input; write that with torch's operators, such as torch.where"
            )
        self._note(given)
        if name == "__setitem__" and self._puts_back(given[0], given[-1]):
            del self._misread[id(given[0])]
        if name not in _READS_NO_VALUES:
            self.require_traced(given)
        versions = [tensor._version for tensor in given]
        result = function(*args, **(kwargs or {}))
        made = list(tensors_in(result))
        written = [t for t, version in zip(given, versions, strict=True) if t._version != version]
        self._note(made)
        if varies:
            self._varying.update(map(_memory, made + written))
        if uses_data and varies:
            self._misread[id(result)] = "uses `.data`; use `.detach()` or nothing"
        elif name == "__get__" and made:  # a view, such as `.T`
            self.require_traced(given)
        self._outdate_other_views(written, made)
        return result

    def _puts_back(self, target: Tensor, value: Tensor) -> bool:
        """`y[i] += 1` writes through a view of y and then assigns that view, which is traced."""
        fresh = id(value) not in self._misread and _memory(value) == _memory(target)
        return fresh and "view" in self._misread.get(id(target), "")

    def _outdate_other_views(self, written: list[Tensor], made: list[Tensor]) -> None:
        # Views share a version, so the one that was written to is the result, or else the first.
        for target in [t for t in written if any(t is own for own in made)] or written[:1]:
            for key in self._views[_memory(target)].keys() - {id(target)}:
                self._misread[key] = "writes to a tensor through another view; assign the result"


def require_faithful_trace(module: torch.nn.Module, example: Sequence[Tensor]) -> None:
    inputs = [x.clone() for x in example]
    with torch.no_grad(), _Watcher(inputs) as watcher:
        result = module(*inputs)
    watcher.require_traced(result)
