"""An ONNX file, and the weights it keeps in other files. Those are read only from its folder."""

from collections.abc import Iterator
from pathlib import Path

from google.protobuf.message import DecodeError, Message
from onnx import ModelProto, NodeProto, TensorProto, helper, load_model_from_string

from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES

FLOATS = (TensorProto.FLOAT16, TensorProto.FLOAT, TensorProto.DOUBLE)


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
        offset, size = int(entries.get("offset", 0)), path.stat().st_size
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
            tensor.raw_data, tensor.data_location = file.read(length), TensorProto.DEFAULT
        del tensor.external_data[:]
    return {path for path, _, _ in places}


def names_read(node: NodeProto) -> list[str]:
    """The node's operands, and all that its subgraphs name."""
    graphs = [attribute.g for attribute in node.attribute if attribute.HasField("g")]
    inner = [name for graph in graphs for own in graph.node for name in names_read(own)]
    return [*filter(None, node.input), *inner, *(port.name for g in graphs for port in g.output)]


def keep_numeric_outputs(model: ModelProto) -> bool:
    """Drop labels beside floats, and unwrap a ZipMap's probabilities. Say if any changed."""
    graph, kept = model.graph, []
    zipped = {node.output[0]: node.input[0] for node in graph.node if node.op_type == "ZipMap"}
    for port in graph.output:
        if port.name in zipped:
            kept.append(helper.make_tensor_value_info(zipped[port.name], TensorProto.FLOAT, None))
        elif port.type.tensor_type.elem_type in (TensorProto.UNDEFINED, *FLOATS):
            kept.append(port)
    if not kept or kept == list(graph.output):
        return False
    graph.ClearField("output")
    graph.output.extend(kept)
    return True
