"""A record's lasting part as bytes: a line of JSON, then little-endian arrays. No pickle.

The line has `rows` (for each case, each row's terms on inputs and outputs, limit and strictness),
`proved`, the shape of the `boxes`, the number of `conflicts`, and perhaps a `ball`. Then come the
boxes in float64, and the conflicts' cases, lengths and literals in int32. A literal is one more
than a neuron's name, negated for the inactive phase.
"""

import json

import numpy as np

from incbab.conflicts.pool import Conflicts, Pool
from incbab.lemmas.lemma import LearnedConflicts, ProvedCases, Record
from incbab.properties.ball import Ball
from incbab.properties.problem import Problem
from incbab.properties.query import Case, Form, Row
from incbab.properties.region import Region

_MAX_CONFLICTS = 100_000  # of one record: some megabytes, which every refinement would read


def encode(record: Record) -> bytes | None:
    """Its proved cases and its conflicts, if it has any."""
    problem = record.problem
    conflicts = Conflicts.joined([])
    proved = np.zeros(len(problem.cases), bool)
    for fact in record.facts:
        if isinstance(fact, ProvedCases):
            proved = fact.proved
        elif isinstance(fact, LearnedConflicts) and not proved.all():
            conflicts = fact.pool.conflicts()
            useful = ~proved[conflicts.case]  # a proved case has no use for its conflicts
            conflicts = conflicts.where(useful & (useful.cumsum() <= _MAX_CONFLICTS))
    if not (proved.any() or conflicts.size):
        return None
    header = {
        "rows": [[_stored(row) for row in case.rows] for case in problem.cases],
        "proved": proved.tolist(),
        "boxes": problem.boxes.shape,
        "conflicts": conflicts.size,
    }
    if ball := problem.region.ball:
        header["ball"] = [ball.norm, ball.centre.tolist(), ball.scale.tolist(), ball.radius]
    arrays = [problem.boxes.astype("<f8"), *(part.astype("<i4") for part in conflicts)]
    return b"".join([json.dumps(header).encode(), b"\n", *(array.tobytes() for array in arrays)])


def _stored(row: Row) -> list:
    return [[row.form.inputs, row.form.outputs], row.limit, row.strict]


def _row(form: list, limit: float, strict: bool) -> Row:
    return Row(Form(*(tuple(map(tuple, terms)) for terms in form)), limit, strict)


def decode(data: bytes) -> Record:
    line, _, arrays = data.partition(b"\n")
    header = json.loads(line)
    ends = np.frombuffer(arrays, "<f8", np.prod(header["boxes"])).reshape(header["boxes"])
    ball = None
    if "ball" in header:
        norm, centre, scale, radius = header["ball"]
        ball = Ball(norm, np.array(centre), np.array(scale), radius)
    boxes = [Region(own, ball) for own in ends]
    count = header["conflicts"]
    cases = tuple(
        Case(boxes[index % len(boxes)], tuple(_row(*row) for row in rows))
        for index, rows in enumerate(header["rows"])
    )
    hull = boxes[0] if len(boxes) == 1 else Region.hull(ends)
    conflicts = Conflicts(
        *np.split(np.frombuffer(arrays[ends.nbytes :], "<i4"), [count, 2 * count])
    )
    proved = ProvedCases(np.array(header["proved"]))
    return Record(Problem(hull, cases), [proved, LearnedConflicts(Pool(conflicts))])
