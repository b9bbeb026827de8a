"""A proof of what a workflow found, beside the property that it proves."""

import hashlib
import os
from pathlib import Path
from typing import NamedTuple

from incbab.base.files import PathLike
from incbab.base.writing import holds, require_place_for_proof, spare_names, write_atomically
from incbab.properties.vnnlib.writer import query_text
from incbab.session import Question, Session
from incbab.workflows.task import Task

# Of a time limit, for the workflow itself. Its last proof is then found once more, without reuse.
_SEARCH_SHARE = 0.55
_SEAL = b"; incbab wrote this for the proof beside it: "


class Evidence(NamedTuple):
    proof: Path | None = None
    property: Path | None = None  # VNN-LIB
    reason: str = ""  # why there is none


def search_time(timeout: float | None, proof: PathLike | None) -> float | None:
    if proof is not None:
        require_place_for_proof(Path(proof))
    return timeout if proof is None or timeout is None else _SEARCH_SHARE * timeout


def evidence(
    session: Session, question: Question, proof: PathLike | None, task: Task, timeout: float | None
) -> Evidence:
    """`timeout` is that of the whole task."""
    if proof is None:
        return Evidence()
    query = session.as_query(question)
    left = None if timeout is None else max(timeout - task.seconds, 0)
    result = task.count(session.verify(query, timeout=left, proof=proof))
    if result.proof is None:
        return Evidence(
            reason=result.reason or f"no proof: the search for one ended in {result.verdict}"
        )
    return Evidence(result.proof, _write_property(result.proof, query_text(query).encode()))


def _sealed(proof: Path, text: bytes) -> bytes:
    """The first line shows that the rest was written for this proof, and never edited."""
    digest = hashlib.sha256(os.fsencode(proof.name) + text).hexdigest()[:16]
    return _SEAL + digest.encode() + b"\n" + text


def _is_sealed_for(proof: Path, spec: Path) -> bool:
    if spec.is_symlink() or not spec.is_file() or not os.access(spec, os.R_OK):
        return False
    with spec.open("rb") as file:
        if not file.readline(2 * len(_SEAL)).startswith(_SEAL):
            return False
        return holds(spec, _sealed(proof, file.read()))


def _write_property(proof: Path, text: bytes) -> Path:
    """Under the proof's name or, where a file of the user's has that, under the next free one."""
    names = spare_names(proof.with_name(f"{proof.name.removesuffix('.proof')}.vnnlib"))
    spec = next(name for name in names if not os.path.lexists(name) or _is_sealed_for(proof, name))
    write_atomically(spec, _sealed(proof, text))
    return spec
