"""VNN-LIB 1.0 and 2.0 files into a `Query`."""

from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np

from incbab.clock import NEVER, Deadline
from incbab.errors import InputError
from incbab.files import PathLike, blaming, extension, read_text
from incbab.properties.query import Box, Case, Form, Query, Row
from incbab.properties.vnnlib.declarations import INPUT, OUTPUT, Declarations, equalities
from incbab.properties.vnnlib.formula import Disjunction, FormulaReader
from incbab.properties.vnnlib.implied import completed
from incbab.properties.vnnlib.macros import Macros
from incbab.properties.vnnlib.marabou import as_vnnlib, is_marabou
from incbab.properties.vnnlib.preamble import Preamble, read_preamble
from incbab.properties.vnnlib.syntax import Node, SyntaxProblem, commands, shown, without_comments

MAX_BOX_ENTRIES = 1 << 27  # distinct boxes times inputs
_TRUE = Row(Form((), ()), 0.0)  # what an equality of tied inputs becomes
_IGNORED = ("set-logic", "set-info", "set-option", "check-sat", "get-model", "exit")


def load_query(path: PathLike, deadline: Deadline = NEVER) -> Query:
    """Read a VNN-LIB file, plain or gzipped."""
    with blaming(path):
        text = read_text(path)
        if extension(path) in (".onnx", ".nnet") or "\x00" in text[:4096]:
            raise InputError("this is not VNN-LIB text; the network comes first, then the property")
        return parse_query(text, str(path), deadline)


def parse_query(text: str, source: str = "the query", deadline: Deadline = NEVER) -> Query:
    declarations, text = (
        Declarations(),
        without_comments(as_vnnlib(text) if is_marabou(text) else text),
    )
    preamble = read_preamble(text, declarations, deadline)
    nodes: Iterable[Node] = commands(text[preamble.length :], deadline, preamble.tokens)
    try:
        if text.count("declare-network") > 1:
            declarations.equal = list(equalities(nodes := list(nodes)))
        bounds, conjunctions = _read(
            nodes, declarations, "let" in text or "define-fun" in text, deadline
        )
    except SyntaxProblem as problem:
        raise problem.located(text) from None
    if conjunctions is None and not preamble.numbers:
        raise InputError("there is no assertion; is this a whole VNN-LIB file?")
    inputs, outputs = declarations.size(INPUT), declarations.size(OUTPUT)
    # Nothing reads a tied input; a witness takes its value from the input that it equals.
    bounds += (Row(Form(((i, sign),), ()), 0.0) for i in declarations.ties for sign in (-1.0, 1.0))
    cases = _cases(
        preamble, bounds, [()] if conjunctions is None else conjunctions, inputs, deadline
    )
    cases, variables = _with_implied_bounds(cases, deadline), declarations.variables
    name = declarations.networks[0].name if variables else None
    query = Query(
        cases, inputs, outputs, source, name, variables, "", bool(variables), declarations.view()
    )
    if unbounded := next(filter(None, map(_missing_bound, query.boxes)), ""):
        if not query.variables:
            raise InputError(unbounded)
        # Version 2.0 allows this. No proof is possible, but a witness in any part of the region is.
        parts = {box: _finite_part(box) for box in query.boxes}
        query = replace(
            query,
            cases=tuple(Case(parts[box], rows) for box, rows, _ in cases),
            unbounded=unbounded,
        )
    return query


def _is_bound(row: Row) -> bool:
    return len(row.form.inputs) == 1 and not row.form.outputs


def _read(
    nodes: Iterable[Node], declarations: Declarations, has_macros: bool, deadline: Deadline
) -> tuple[list[Row], Disjunction | None]:
    """The input bounds that hold in every case, and the rest of the formula, if there is any."""
    reader, macros = FormulaReader(declarations, deadline), Macros(deadline)
    bounds: list[Row] = []
    parts: list[Disjunction] = []
    last = None
    for command in nodes:
        head = command[0] if command else ""
        if head == "assert" and len(command) == 2:
            last, term = command, macros.expand(command[1], command) if has_macros else command[1]
            if bound := reader.plain_bound(term):
                bounds.append(bound)
                continue
            part = reader.read(term, command)
            if len(part) == 1:  # kept apart, so that an image's bounds are not copied per case
                bounds += filter(_is_bound, part[0])
                part = [
                    tuple(
                        row for row in part[0] if row.strict or not (_is_bound(row) or row == _TRUE)
                    )
                ]
            if part != [()]:
                parts.append(part)
        elif head in ("declare-const", "declare-fun"):
            declarations.declare_scalar(command)
        elif head == "define-fun":
            macros.define(command)
        elif head == "declare-network":
            declarations.declare_network(command)
        elif head == "vnnlib-version":
            if command[1:] not in (["<2.0>"], ["2.0"]):
                raise SyntaxProblem(command, "only versions 1.0 and 2.0 are supported")
        elif head not in _IGNORED:
            problem = "'assert' takes one formula" if head == "assert" else None
            raise SyntaxProblem(command, problem or f"unknown command {shown(head)}")
    return bounds, None if last is None else reader.conjoin(parts, last)


def _narrowed(ends: np.ndarray, bounds: Iterable[Row]) -> np.ndarray:
    """Each bound's coefficient is 1 or -1."""
    ends = ends.copy()
    for row in bounds:
        ((index, sign),) = row.form.inputs
        if sign > 0:
            ends[1, index] = min(ends[1, index], row.limit)
        else:
            ends[0, index] = max(ends[0, index], 0.0 - row.limit)
    return ends


def _is_delicate(bound: Row) -> bool:
    return bound.strict or bound.exact is not None


def _exactly_empty(preamble: Preamble, bounds: list[Row]) -> bool:
    """What a box cannot show: ends that cross by less than a rounding, or meet and are strict."""
    delicate = {row.form.inputs[0][0] for row in bounds if _is_delicate(row)}
    tightest: dict[tuple[int, float], tuple[Fraction, bool]] = {}
    for row in (*preamble.rows(delicate), *bounds):
        if (key := row.form.inputs[0])[0] in delicate:
            limit = (
                int(key[1]) * Fraction(Decimal(row.literal))
                if row.literal
                else row.as_exact().limit
            )
            tightest[key] = min(own := (limit, not row.strict), tightest.get(key, own))
    for index in delicate:
        if (high := tightest.get((index, 1.0))) and (low := tightest.get((index, -1.0))):
            width, closed = high[0] + low[0], high[1] and low[1]
            if width < 0 or (width == 0 and not closed):
                return True
    return False


def _cases(
    preamble: Preamble,
    bounds: list[Row],
    conjunctions: Disjunction,
    inputs: int,
    deadline: Deadline,
) -> tuple[Case, ...]:
    common = _narrowed(preamble.ends(inputs), bounds)
    delicate = any(map(_is_delicate, bounds))
    boxes: dict[tuple[Row, ...], Box | None] = {}
    cases = []
    for rows in conjunctions:
        deadline.check()
        own = tuple(filter(_is_bound, rows))
        if own not in boxes:
            _check_boxes(len(boxes) + 1, inputs)
            box = Box(_narrowed(common, own))
            doubtful = (delicate or any(map(_is_delicate, own))) and (
                box.upper <= np.nextafter(np.nextafter(box.lower, np.inf), np.inf)
            ).any()
            empty = box.empty or (doubtful and _exactly_empty(preamble, [*bounds, *own]))
            boxes[own] = None if empty else box
        if shared := boxes[own]:
            # A strict bound narrows the box and stays a row, which keeps witnesses off its edge.
            cases.append(Case(shared, tuple(r for r in rows if r.strict or not _is_bound(r))))
    return tuple(cases)


def _with_implied_bounds(cases: tuple[Case, ...], deadline: Deadline) -> tuple[Case, ...]:
    if all(np.isfinite(box.ends).all() for box in {case.box for case in cases}):
        return cases
    boxes, result = dict[tuple[Box, tuple[Row, ...]], Box](), []
    for case in cases:
        key = (case.box, tuple(row for row in case.rows if not row.form.outputs))
        if key not in boxes:
            _check_boxes(len(boxes) + 1, len(case.box.lower))
            boxes[key] = completed(*key, deadline)
        result.append(case._replace(box=boxes[key]))
    return tuple(case for case in result if not case.box.empty)


def _check_boxes(boxes: int, inputs: int) -> None:
    if boxes * inputs > MAX_BOX_ENTRIES:
        raise InputError(f"boxes times inputs passes the limit of {MAX_BOX_ENTRIES:,}")


def _missing_bound(box: Box) -> str:
    if np.isfinite(box.ends).all():
        return ""
    index, side = np.argwhere(~np.isfinite(box.ends.T))[0]
    return f"input X_{index} is unbounded: it has no {('lower', 'upper')[side]} bound"


def _finite_part(box: Box) -> Box:
    reach = 10 * (1 + np.abs(box.ends[np.isfinite(box.ends)]).max(initial=0))
    return Box(box.ends.clip(-reach, reach))
