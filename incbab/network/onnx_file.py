"""An ONNX file, and the weights it keeps in other files. Those are read only from its folder."""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from google.protobuf.message import DecodeError, Message
from onnx import (
    FunctionProto,
    GraphProto,
    ModelProto,
    NodeProto,
    TensorProto,
    helper,
    load_model_from_string,
)

from incbab.base.errors import InputError
from incbab.base.files import MAX_MODEL_BYTES

FLOATS = (TensorProto.FLOAT16, TensorProto.FLOAT, TensorProto.DOUBLE)
STANDARD_DOMAINS = ("", "ai.onnx", "ai.onnx.ml")
_RANDOM = frozenset((
    "Bernoulli", "Multinomial", "RandomNormal", "RandomNormalLike", "RandomUniform",
    "RandomUniformLike",
))  # fmt: skip
_MOST_NODES = 1_000_000  # once the model's own functions are written out


def parse_model(data: bytes) -> ModelProto:
    try:
        model = load_model_from_string(data)
        if model.graph.output:
            return model
    except DecodeError:
        pass
    if b"(declare-" in data[: 1 << 16]:
        raise InputError("this is a property, not a model; the network comes first")
    raise InputError("this is not an ONNX model, or it is truncated")


def _tensors(message: Message) -> Iterator[TensorProto]:
    """At any depth: in attributes, subgraphs and functions too."""
    if isinstance(message, TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type is not None:
            for child in [value] if isinstance(value, Message) else value:
                yield from _tensors(child)


def _place(tensor: TensorProto, folder: Path | None) -> tuple[Path, int, int]:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    name = entries.get("location", "")
    try:
        if folder is None or not (path := (folder / name).resolve()).is_relative_to(
            folder.resolve()
        ):
            raise InputError(f"the external weights {name!r} lie outside the model's folder")
        if not path.is_file():
            raise InputError(f"the external weights {name!r} are missing")
        offset = int(entries.get("offset", 0))
        size = path.stat().st_size
        length = int(entries.get("length", size - offset))
    except InputError:
        raise
    except (ValueError, TypeError, OSError) as error:
        raise InputError(
            f"the external weights {name!r} are wrongly described ({error})"
        ) from error
    if not 0 <= offset <= offset + length <= size:
        raise InputError(f"the external weights {name!r} are truncated")
    return path, offset, length


def embed_weights(model: Message, folder: Path | None) -> set[Path]:
    """Move external weights into `model`, and give the files that they came from."""
    outside = [tensor for tensor in _tensors(model) if tensor.data_location == TensorProto.EXTERNAL]
    places = [_place(tensor, folder) for tensor in outside]
    if sum(length for _, _, length in places) > MAX_MODEL_BYTES - (1 << 20):
        raise InputError(f"the external weights pass the limit of {MAX_MODEL_BYTES >> 20} MB")
    for tensor, (path, offset, length) in zip(outside, places, strict=True):
        with path.open("rb") as file:
            file.seek(offset)
            tensor.raw_data = file.read(length)
            tensor.data_location = TensorProto.DEFAULT
        del tensor.external_data[:]
    return {path for path, _, _ in places}


def _subgraphs(node: NodeProto) -> list[GraphProto]:
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


def all_nodes(graph: GraphProto | FunctionProto) -> Iterator[NodeProto]:
    """Those of its subgraphs too."""
    for node in graph.node:
        yield node
        for subgraph in _subgraphs(node):
            yield from all_nodes(subgraph)


def _sort_nodes(graph: GraphProto) -> bool:
    """onnxruntime takes them in any order. Put each after those that it reads; say if any moved."""
    moved = [_sort_nodes(subgraph) for node in graph.node for subgraph in _subgraphs(node)]
    makers = {name: place for place, node in enumerate(graph.node) for name in node.output if name}
    needs = [{makers[name] for name in names_read(node) if name in makers} for node in graph.node]
    if all(maker < place for place, own in enumerate(needs) for maker in own):
        return any(moved)
    try:
        order = list(TopologicalSorter(dict(enumerate(needs))).static_order())
    except CycleError as error:
        raise InputError("its nodes form a cycle") from error
    nodes = [NodeProto.FromString(graph.node[place].SerializeToString()) for place in order]
    graph.ClearField("node")
    graph.node.extend(nodes)
    return True


def _inlined(model: ModelProto) -> ModelProto:
    """With its own functions written out, so that each node means what the standard says."""
    from onnx import inliner

    functions = {(function.domain, function.name): function for function in model.functions}
    for domain, name in functions:
        if domain in STANDARD_DOMAINS:
            raise InputError(f"it defines its own {name} in the domain of ONNX's operators")

    def calls(graph: GraphProto | FunctionProto) -> list[tuple[str, str]]:
        return [(node.domain, node.op_type) for node in all_nodes(graph)]

    sizes: dict[tuple[str, str], int] = {}
    try:
        for key in TopologicalSorter({k: calls(f) for k, f in functions.items()}).static_order():
            sizes[key] = sum(sizes[own] for own in calls(functions[key])) if key in functions else 1
    except CycleError as error:
        raise InputError("its own functions call each other in a cycle") from error
    if sum(sizes.get(key, 1) for key in calls(model.graph)) > _MOST_NODES:
        raise InputError(f"its own functions pass the limit of {_MOST_NODES:,} nodes")
    try:
        return inliner.inline_local_functions(model)
    except Exception as error:  # the inliner's errors share no narrower base
        raise InputError(f"its own functions cannot be written out ({error})") from error


def _require_determinism(graph: GraphProto) -> None:
    off = {tensor.name for tensor in graph.initializer if _is_false(tensor)}
    for node in all_nodes(graph):
        if node.op_type == "Constant" and any(_is_false(a.t) for a in node.attribute):
            off.add(node.output[0])
        trains = node.op_type == "Dropout" and any(node.input[2:]) and node.input[2] not in off
        if trains or node.op_type in _RANDOM:
            advice = "; export the model in evaluation mode" if trains else ""
            name = node.name or node.output[0]
            raise InputError(f"{node.op_type} node {name!r} is random, so no verdict holds{advice}")


def _is_false(tensor: TensorProto) -> bool:
    return tensor.data_type == TensorProto.BOOL and not any([*tensor.raw_data, *tensor.int32_data])


def plain_model(model: ModelProto) -> tuple[ModelProto, bool]:
    """As a sorted list of deterministic operators; and whether that changed anything."""
    has_functions = len(model.functions) > 0
    model = _inlined(model) if has_functions else model
    moved = _sort_nodes(model.graph)
    _require_determinism(model.graph)
    return model, has_functions or moved


def names_read(node: NodeProto) -> list[str]:
    """The node's operands, and all that its subgraphs name."""
    graphs = _subgraphs(node)
    inner = [name for graph in graphs for own in graph.node for name in names_read(own)]
    return [*filter(None, node.input), *inner, *(port.name for g in graphs for port in g.output)]


def keep_numeric_outputs(model: ModelProto, integers: bool) -> bool:
    """Drop labels beside floats, or only text; unwrap a ZipMap's probabilities. Say if it did."""
    graph = model.graph
    kept = []
    maps = (node for node in graph.node if (node.domain, node.op_type) == ("ai.onnx.ml", "ZipMap"))
    zipped = {node.output[0]: node.input[0] for node in maps}
    for port in graph.output:
        if port.name in zipped:
            kept.append(helper.make_tensor_value_info(zipped[port.name], TensorProto.FLOAT, None))
        elif (element := port.type.tensor_type.elem_type) in (TensorProto.UNDEFINED, *FLOATS) or (
            integers and element != TensorProto.STRING
        ):
            kept.append(port)
    if not kept or kept == list(graph.output):
        return False
    graph.ClearField("output")
    graph.output.extend(kept)
    return True
