"""A proof of what a workflow found, beside the property that it proves."""

from pathlib import Path
from typing import NamedTuple

from incbab.files import PathLike
from incbab.properties.vnnlib.writer import query_text
from incbab.session import Question, Session
from incbab.workflows.task import Task
from incbab.writing import cleared, write_atomically

# Of a time limit, for the workflow itself. Its last proof is then found once more, without reuse.
_SEARCH_SHARE = 0.55


class Evidence(NamedTuple):
    proof: Path | None = None
    property: Path | None = None  # VNN-LIB
    reason: str = ""  # why there is none


def search_time(timeout: float | None, proof: PathLike | None) -> float | None:
    if proof is not None:
        cleared(Path(proof))
    return timeout if proof is None or timeout is None else _SEARCH_SHARE * timeout


def evidence(
    session: Session, question: Question, proof: PathLike | None, task: Task, timeout: float | None
) -> Evidence:
    """`timeout` is that of the whole task."""
    if proof is None:
        return Evidence()
    query, left = (
        session.as_query(question),
        None if timeout is None else max(timeout - task.seconds, 0),
    )
    result = task.count(session.verify(query, timeout=left, proof=proof))
    if result.proof is None:
        return Evidence(
            reason=result.reason or f"no proof: the search for one ended in {result.verdict}"
        )
    spec = result.proof.with_name(f"{result.proof.name.removesuffix('.proof')}.vnnlib")
    write_atomically(spec, query_text(query).encode())
    return Evidence(result.proof, spec)
