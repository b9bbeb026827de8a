"""An ONNX file, and the weights it keeps in other files. Those are read only from its folder."""

from collections.abc import Iterator
from pathlib import Path

from google.protobuf.message import DecodeError, Message
from onnx import ModelProto, TensorProto, load_model_from_string

from incbab.errors import InputError
from incbab.files import MAX_MODEL_BYTES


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
