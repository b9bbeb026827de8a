"""Which of a model's axes count separate inputs. A data set is cut into inputs by that."""

import numpy as np

from incbab.base.errors import InputError
from incbab.network.runtime import Runtime, end_to_end


def batch_size(runtime: Runtime) -> int:
    """How many separate inputs the model takes at once, as far as its shapes show."""
    given = runtime.shape
    result = runtime(np.zeros(given)).shape
    separate = len(given) > 1 and given[0] < runtime.inputs and result[:1] == given[:1]
    return given[0] if separate and (len(result) > 1 or len(given) > 3) else 1


def _is_length(runtime: Runtime, axes: list[tuple[str, int]]) -> bool:
    """Whether two inputs, joined along these axes, give anything but their own two results."""
    points = np.random.default_rng(0).random((2, runtime.inputs))
    one, other = map(runtime.feeds, points)
    grown = dict(axes)
    other |= {name: x for name, x in one.items() if name not in grown}
    both = one | {name: np.concatenate([one[name], other[name]], axis) for name, axis in axes}
    apart = np.concatenate([end_to_end(runtime.outputs(x)).ravel() for x in (one, other)])
    try:
        together = end_to_end(runtime.outputs(both)).ravel()
    except InputError:  # 1 is the only length that the model takes
        return False
    if together.size != apart.size:
        return True
    tolerance = 1e-2 * np.nan_to_num(np.abs(apart)).max()
    return not np.allclose(np.sort(together), np.sort(apart), 0, tolerance, equal_nan=True)


def open_length(runtime: Runtime) -> str:
    """An axis of no fixed size that is a length, as of a recording; empty if there is none."""
    groups: dict[str, list[tuple[str, int]]] = {}
    for port, place, name in runtime.open_axes:
        groups.setdefault(repr(name) if name else str(place), []).append((port, place))
    return next((name for name, axes in groups.items() if _is_length(runtime, axes)), "")
