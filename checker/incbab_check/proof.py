"""A proof's file: a line with the version, a line of JSON, and arrays. See docs/proofs.md."""

import json
import math
import re
from typing import NamedTuple

import numpy as np

from incbab_check import BadFile

VERSION = 3
_MAGIC = b"incbab-proof "
_MOST_HEADER = 64 << 20  # bytes
_MOST_STAGES = 1000
_MOST_FORMS = 1 << 20  # of one part
_MOST_TERMS = 1 << 23  # of all its forms


def _json(pattern: str) -> re.Pattern[bytes]:
    return re.compile(pattern.replace(" ", r"[ \t\r]*+").encode())


# Only this much of JSON is taken, so that a header cannot unfold into more than its parts.
_SHAPE = r"\[ (?:[0-9]{1,12}+ (?:, [0-9]{1,12}+ ){0,2}+)?+\]"
_ARRAY = rf'\[ "(?:\|i1|<u2|<i4|<i8|<f4|<f8)" , {_SHAPE} \]'
_PART = rf"\[ {_ARRAY} (?:, {_ARRAY} ){{20,35}}+\]"
_PARTS = rf'"parts" : \[ (?:{_PART} (?:, {_PART} )*+)?+\]'
_ARITHMETIC = r'"arithmetic" : "(real|float32)"'
_HEADER = _json(rf" \{{ (?:{_ARITHMETIC} , {_PARTS}|{_PARTS} , {_ARITHMETIC}) \}} \n")
_LAYOUT = _json(_PART)
NOTHING, BOUND, NARROW, NARROW_BY_ROWS, QUADRATIC = range(5)  # what the checker does at a node


class Part(NamedTuple):
    """What is proved within one box. A `*_start` array cuts the next two into lists."""

    box: np.ndarray  # (2, inputs)
    form_start: np.ndarray  # the linear forms that its cases limit
    form_place: np.ndarray
    form_value: np.ndarray
    case_box: np.ndarray  # (cases or 1, 2, inputs)
    case_limit: np.ndarray  # (cases, forms); infinite where unused
    case_root: np.ndarray  # (cases,) the node at the top of its tree
    case_stage: np.ndarray  # (cases,) it uses the lemmas of lower stages
    lemma_end: np.ndarray  # (lemmas,) twice a neuron, plus one for its upper end
    lemma_root: np.ndarray
    lemma_stage: np.ndarray
    action: np.ndarray  # (nodes,)
    child: np.ndarray  # (nodes,) the first; -1 at a leaf
    variable: np.ndarray  # (nodes,) the input, or inputs + neuron, that is split; -1 for one child
    point_value: np.ndarray  # (nodes,) the first child lies below it, and the second above
    slope_start: np.ndarray  # each node's multipliers, by neuron; the forms follow the neurons
    slope_place: np.ndarray
    slope_value: np.ndarray
    beta_start: np.ndarray
    beta_place: np.ndarray
    beta_value: np.ndarray
    # Format 1 ends here. The rest lets the checker draw the same lines as the search did.
    root_ends: np.ndarray  # (2, hidden) the search's ranges in the box; infinite where not stated
    lemma_value: np.ndarray  # (lemmas,) the search's lower bound on z or -z; NaN where not stated
    lean_start: np.ndarray  # for each node: the default slope, 0 or 1, below some open ReLUs
    lean_place: np.ndarray
    lean_value: np.ndarray
    margin_row: np.ndarray  # (nodes,) which of the next lists the search paid there; -1 for none
    margin_start: np.ndarray  # what it gave up for each unit of a neuron's multipliers
    margin_place: np.ndarray
    margin_value: np.ndarray
    # Format 2 ends here. A node with the action QUADRATIC has a form: see `quadratic`.
    input_start: np.ndarray  # for each node: the inputs that its form is about
    input_place: np.ndarray
    input_value: np.ndarray  # (entries, 2) d and x0
    relu_start: np.ndarray  # and its ReLUs
    relu_place: np.ndarray
    relu_value: np.ndarray  # (entries, 5) p, s, r, h0 and lam


# Of a part, in each format.
_ARRAYS = {
    1: Part._fields.index("root_ends"),
    2: Part._fields.index("input_start"),
    3: len(Part._fields),
}
_RANKS = {
    "box": 2,
    "case_box": 3,
    "case_limit": 2,
    "root_ends": 2,
    "input_value": 2,
    "relu_value": 2,
}


def unstated(lemmas: int, nodes: int, hidden: int = 0) -> tuple[np.ndarray, ...]:
    """The arrays that format 1 lacks, such that they say nothing."""
    no_lists = (np.zeros(nodes + 1, np.uint16), np.zeros(0, np.uint16))
    return (
        np.repeat(np.array([[-np.inf], [np.inf]], np.float32), hidden, 1),
        np.full(lemmas, np.nan),
        *no_lists,
        np.zeros(0, np.int8),
        np.full(nodes, -1, np.int8),
        np.zeros(1, np.uint16),
        np.zeros(0, np.uint16),
        np.zeros(0, np.float32),
        *no_lists,
        np.zeros((0, 2), np.float32),
        *no_lists,
        np.zeros((0, 5), np.float32),
    )


class Proof(NamedTuple):
    arithmetic: str
    parts: list[Part]
    version: int = VERSION

    def to_bytes(self) -> bytes:
        parts = [part[: _ARRAYS[self.version]] for part in self.parts]
        layout = [[(array.dtype.str, array.shape) for array in part] for part in parts]
        header = json.dumps({"arithmetic": self.arithmetic, "parts": layout}, separators=(",", ":"))
        arrays = (array.tobytes() for part in parts for array in part)
        return b"".join([b"%s%d\n%s\n" % (_MAGIC, self.version, header.encode()), *arrays])


def _within(array: np.ndarray, low: float, high: float) -> bool:
    return bool(((low <= array) & (array < high)).all())


def _is_well_formed(part: Part) -> bool:
    """All that needs no model. No node has two parents, so every walk ends."""
    for name, array in part._asdict().items():
        holds_floats = name.endswith(("box", "limit", "value", "ends")) and name != "lean_value"
        if array.ndim != _RANKS.get(name, 1) or (array.dtype.kind == "f") != holds_floats:
            return False
    nodes = len(part.child)
    margins = max(len(part.margin_start) - 1, 0)
    cases, forms = part.case_limit.shape
    for start, place, value, count in (
        (part.form_start, part.form_place, part.form_value, forms),
        (part.slope_start, part.slope_place, part.slope_value, nodes),
        (part.beta_start, part.beta_place, part.beta_value, nodes),
        (part.lean_start, part.lean_place, part.lean_value, nodes),
        (part.margin_start, part.margin_place, part.margin_value, margins),
        (part.input_start, part.input_place, part.input_value, nodes),
        (part.relu_start, part.relu_place, part.relu_value, nodes),
    ):
        if len(start) != count + 1 or start[0] or not start[-1] == len(place) == len(value):
            return False
        if (start[1:] < start[:-1]).any() or (place < 0).any():
            return False
    if not (
        len(part.action) == len(part.variable) == len(part.point_value) == nodes
        and len(part.case_root) == len(part.case_stage) == cases > 0 < forms
        and len(part.lemma_end) == len(part.lemma_root) == len(part.lemma_stage)
        and len(part.lemma_end) == len(part.lemma_value)
        and len(part.root_ends) == 2
        and _within(part.lean_value, 0, 2)
        and len(part.margin_row) == nodes
        and _within(part.margin_row, -1, margins)
        and forms <= _MOST_FORMS
        and len(part.form_value) <= _MOST_TERMS
        and np.isfinite(part.form_value).all()
        and len(part.case_box) in (1, cases)
        and part.case_box.shape[1:] == part.box.shape
        and np.isfinite(part.box).all()
        and np.isfinite(part.point_value).all()
        and _within(np.append(part.case_stage, part.lemma_stage), 0, _MOST_STAGES)
        and _within(part.action, NOTHING, QUADRATIC + 1)
        and part.input_value.shape[1] == 2
        and part.relu_value.shape[1] == 5
    ):
        return False
    first = part.child[part.child >= 0].astype(np.int64)
    second = first[part.variable[part.child >= 0] >= 0] + 1
    used = np.concatenate([part.case_root, part.lemma_root, first, second])
    return _within(used, 0, nodes) and np.bincount(used).max() == 1


def _read(data: bytes) -> Proof:
    if not (first := re.match(rb"incbab-proof ([1-9][0-9]{0,8})\r?\n", data)):
        raise ValueError("its first line")
    if (version := int(first[1])) > VERSION:
        raise BadFile("a newer incbab wrote this proof")
    if not (header := _HEADER.match(data, first.end(), _MOST_HEADER)):
        raise ValueError(f"its header is no list of parts, or passes {_MOST_HEADER >> 20} MB")
    offset = header.end()
    parts = []
    for number, layout in enumerate(_LAYOUT.finditer(data, *header.span())):
        arrays = []
        for kind, shape in json.loads(layout[0]):
            if offset + math.prod(shape) * np.dtype(kind).itemsize > len(data):
                raise ValueError("it ends within an array")
            arrays.append(np.frombuffer(data, kind, math.prod(shape), offset).reshape(shape))
            offset += arrays[-1].nbytes
        if len(arrays) != _ARRAYS[version]:
            raise ValueError(f"a part of format {version} has {_ARRAYS[version]} arrays")
        sizes = {name: own.size for name, own in zip(Part._fields, arrays, strict=False)}
        arrays += unstated(sizes["lemma_end"], sizes["child"])[len(arrays) - _ARRAYS[1] :]
        if not _is_well_formed(part := Part(*arrays)):
            raise BadFile(f"part {number} is not well formed")
        parts.append(part)
    if offset != len(data):
        raise ValueError("bytes follow its last array")
    return Proof((header[1] or header[2]).decode(), parts, version)


def read_proof(data: bytes) -> Proof:
    if not data.startswith(_MAGIC):
        raise BadFile("this is not a proof; the order is NET SPEC PROOF")
    try:
        return _read(data)
    except ValueError as error:
        raise BadFile(f"the proof is damaged or truncated ({error})") from error
