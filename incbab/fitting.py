"""Whether a query is about this network, and about which of its outputs. Torch is not needed."""

from collections.abc import Mapping, Sequence
from math import prod

from incbab.base.errors import InputError
from incbab.base.files import blaming
from incbab.network.load import Network
from incbab.properties.query import Query, Variable

Shapes = Mapping[str, tuple[int, ...]]  # by the names of a model's inputs, or of its outputs


def _listed(shapes: Shapes) -> str:
    return ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


def _lies_alike(declared: Sequence[int], actual: Sequence[int]) -> bool:
    """A flat tensor has only one order, the row-major one."""
    ours = _long_axes(declared)
    theirs = _long_axes(actual)
    return prod(ours) == prod(theirs) and (ours == theirs or min(len(ours), len(theirs)) <= 1)


def _check_shapes(declared: Sequence[Variable], actual: Shapes, source: str) -> None:
    own = {variable.name: variable.shape for variable in declared}
    if len(own) == len(actual):
        is_shuffled = own.keys() == actual.keys() and list(own) != list(actual)
        fits = not is_shuffled and all(map(_lies_alike, own.values(), actual.values()))
    else:  # several tensors may be laid end to end as a flat one
        fits = any(len(s) == 1 and len(_long_axes(*s.values())) <= 1 for s in (own, actual))
    if not fits:
        raise InputError(
            f"{source}: it declares {_listed(own)}, but the network has {_listed(actual)}"
        )


def _sizes_with_integers(shapes: Shapes, floats: Sequence[str]) -> set[int]:
    """How many values a choice of outputs can have, if an integer output is among them."""
    without = {0}
    sizes = set[int]()
    for name, shape in shapes.items():
        sizes |= {size + prod(shape) for size in (sizes if name in floats else sizes | without)}
        if name in floats:
            without |= {size + prod(shape) for size in without}
    return sizes


def _with_meant_outputs(network: Network, query: Query) -> Network:
    """A network leaves out its integer outputs, such as a label, unless the query lists them."""
    if network.whole_model is None or not query.is_from_file:
        return network
    shapes = network.all_output_shapes
    if query.outputs == sum(map(prod, shapes.values())):
        return network.with_all_outputs
    elements = {variable.element for variable in query.variables if variable.is_output}
    says_floats = elements and all(element.startswith("float") for element in elements)
    floats = network.runtime.output_names
    could_be_others = query.outputs in _sizes_with_integers(shapes, floats)
    if query.outputs < network.outputs:  # then it names only the first few
        could_be_others |= list(shapes)[: len(floats)] != floats
    if (could_be_others and not says_floats) or query.outputs > network.outputs:
        raise InputError(
            f"{query.source}: the network has the outputs {_listed(shapes)}, and it is not clear "
            "which of them the property means; declare them all, in that order"
        )
    return network


def fitted(network: Network, query: Query) -> Network:
    """The network as the query sees it. A view's networks are fitted when they are put together."""
    if query.view:
        return network
    network = _with_meant_outputs(network, query)
    query.check_fits(network.inputs, network.outputs, network.runtime.dtype.name)
    inputs = [variable for variable in query.variables if not variable.is_output]
    outputs = [variable for variable in query.variables if variable.is_output]
    if inputs:
        _check_shapes(inputs, network.runtime.shapes, query.source)
    if len(outputs) > 1 or any(len(_long_axes(variable.shape)) > 1 for variable in outputs):
        _check_shapes(outputs, network.runtime.output_shapes, query.source)
    if network.header:
        with blaming(network.source):
            for box in query.regions:
                network.header.require_normalised(box.ends)
    return network
