"""A lesson's lasting part as bytes: a line of JSON, then little-endian arrays. No pickle."""

import json

import numpy as np

from incbab.conflicts.pool import Conflicts, Pool
from incbab.search.lesson import Lesson
from incbab.search.problem import Problem
from incbab.spec.query import Box, Case, Form, Row

_MAX_CONFLICTS = 100_000


def encode_lesson(lesson: Lesson) -> bytes:
    problem, conflicts = lesson.problem, Conflicts.joined([])
    if not lesson.proved.all():  # a proved case has no use for its conflicts
        conflicts = lesson.conflicts.conflicts()
        useful = ~lesson.proved[conflicts.case]
        conflicts = conflicts.where(useful & (useful.cumsum() <= _MAX_CONFLICTS))
    header = {
        "rows": [[row[:3] for row in case.rows] for case in problem.cases],
        "proved": lesson.proved.tolist(),
        "boxes": problem.boxes.shape,
        "conflicts": conflicts.size,
    }
    arrays = [problem.boxes.astype("<f8"), *(part.astype("<i4") for part in conflicts)]
    return b"".join([json.dumps(header).encode(), b"\n", *(array.tobytes() for array in arrays)])


def _row(form: list, limit: float, strict: bool) -> Row:
    return Row(Form(*(tuple(map(tuple, terms)) for terms in form)), limit, strict)


def decode_lesson(data: bytes) -> Lesson:
    line, _, arrays = data.partition(b"\n")
    header = json.loads(line)
    ends = np.frombuffer(arrays, "<f8", np.prod(header["boxes"])).reshape(header["boxes"])
    boxes, count = [Box(own) for own in ends], header["conflicts"]
    cases = tuple(
        Case(boxes[index % len(boxes)], tuple(_row(*row) for row in rows))
        for index, rows in enumerate(header["rows"])
    )
    hull = boxes[0] if len(boxes) == 1 else Box.hull(ends)
    conflicts = Conflicts(
        *np.split(np.frombuffer(arrays[ends.nbytes :], "<i4"), [count, 2 * count])
    )
    return Lesson(Problem(hull, cases), np.array(header["proved"]), Pool(conflicts))
