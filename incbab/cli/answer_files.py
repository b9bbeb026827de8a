"""The files that `verify` and `split` write: `--result`, `--proof` and the witness's tensors."""

import os
from argparse import Namespace
from pathlib import Path

from incbab.base.errors import InputError
from incbab.base.writing import (
    cleared,
    is_stream,
    refuse_inputs,
    require_place_for_proof,
    same_file,
    write_as_told,
    write_atomically,
)
from incbab.properties.query import Query
from incbab.properties.witness import Witness, by_variable
from incbab.runs.sources import weight_files


class AnswerFiles:
    def __init__(self, args: Namespace) -> None:
        self._result: Path | None = args.result
        self._proof: Path | None = getattr(args, "proof", None)
        self._old_proof: Path | None = getattr(args, "start_from", None)
        self._tensors: Path | None = args.serialise_assignments
        self._spec = Path(args.net if args.network else args.spec)
        named = [mapping.partition("=")[2] for mapping in args.network or ()]
        self._models = [Path(name) for name in named or [args.net]]
        self._cache = [args.cache / "cache.sqlite"] if args.cache else []

    def _refuse_inputs(self, target: Path) -> None:
        refuse_inputs(target, [self._spec, *self._models, *self._cache])
        if target.is_file():  # only then is it worth reading the models
            refuse_inputs(target, (file for one in self._models for file in weight_files(one)))

    def begin(self) -> None:
        """Refuse what would destroy an input, and let no older verdict survive a failure."""
        if self._result and (self._result.is_file() or not is_stream(self._result)):
            self._refuse_inputs(self._result)
            refuse_inputs(self._result, filter(None, [self._old_proof]))
            if self._proof and same_file(self._result, self._proof):
                raise InputError(f"{self._result}: --result and --proof need a file each")
        if self._result and not is_stream(self._result):
            write_as_told(self._result, b"error\n")
        if self._proof:
            require_place_for_proof(self._proof)
            self._refuse_inputs(self._proof)

    def check_tensors(self, query: Query) -> None:
        """Before the search. Their names come from the property, and not from the user."""
        if self._tensors is None:
            return
        if self._tensors.exists() and not self._tensors.is_dir():
            raise InputError(f"{self._tensors}: a folder is to go here, but this is a file")
        for name in [variable.name for variable in query.variables] or ["X", "Y"]:
            if {"/", "\\", "\0"} & set(name):
                raise InputError(f"{query.source}: {name!r} cannot name a file in {self._tensors}")
            path = self._tensors / f"{name}.pb"
            self._refuse_inputs(path)
            if os.path.lexists(path) and not _is_tensor(path, name):
                raise InputError(f"{path}: this exists and is not {name}; choose another folder")

    def write_tensors(self, query: Query, witness: Witness) -> None:
        if self._tensors is None:
            return
        from onnx import numpy_helper

        self._tensors.mkdir(parents=True, exist_ok=True)
        for variable, values in by_variable(witness, query.variables):
            tensor = numpy_helper.from_array(values, variable.name)
            write_atomically(self._tensors / f"{variable.name}.pb", tensor.SerializeToString())

    def write_result(self, text: str) -> None:
        if self._result:
            write_as_told(self._result, text.encode())

    def drop_older_proof(self) -> None:
        """For a verdict that no session gave; a session does this itself."""
        if self._proof:
            cleared(self._proof, keep=self._old_proof)


def _is_tensor(path: Path, name: str) -> bool:
    """As an earlier answer to the same property left it."""
    from google.protobuf.message import DecodeError
    from onnx import TensorProto

    try:
        return path.is_file() and TensorProto.FromString(path.read_bytes()).name == name
    except DecodeError:
        return False
