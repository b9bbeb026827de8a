"""VNN-LIB 1.0 and 2.0 files into a `Query`."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from incbab.base.clock import NEVER, Deadline
from incbab.base.errors import InputError
from incbab.base.files import PathLike, blaming, extension, read_text
from incbab.properties.query import Case, Form, Query, Row
from incbab.properties.region import Region
from incbab.properties.vnnlib.declarations import INPUT, OUTPUT, Declarations
from incbab.properties.vnnlib.effort import Effort
from incbab.properties.vnnlib.formula import Disjunction, FormulaReader
from incbab.properties.vnnlib.macros import Macros
from incbab.properties.vnnlib.marabou import as_vnnlib, is_marabou
from incbab.properties.vnnlib.preamble import read_preamble
from incbab.properties.vnnlib.regions import Regions, is_bound
from incbab.properties.vnnlib.syntax import Node, SyntaxProblem, commands, shown, without_comments

_TRUE = Row(Form((), ()), 0.0)  # what an equality of tied inputs becomes
_REMARKS = ("set-logic", "set-info", "set-option", "get-model")
_ENDINGS = ("check-sat", "exit")


def load_query(path: PathLike, deadline: Deadline = NEVER) -> Query:
    """Read a VNN-LIB file, plain or gzipped."""
    with blaming(path):
        text = read_text(path)
        if extension(path) in (".onnx", ".nnet") or "\x00" in text[:4096]:
            raise InputError("this is not VNN-LIB text; the network comes first, then the property")
        return parse_query(text, str(path), deadline)


def parse_query(text: str, source: str = "the query", deadline: Deadline = NEVER) -> Query:
    text = without_comments(as_vnnlib(text, deadline) if is_marabou(text) else text)
    declarations = Declarations()
    effort = Effort(deadline)
    preamble = read_preamble(text, declarations, deadline)
    effort.allow_for(preamble.tokens)
    nodes = commands(text, preamble.length, preamble.tokens, effort)
    may_have_macros = "let" in text or "define-fun" in text  # a false alarm only takes time
    try:
        bounds, conjunctions = _read(nodes, declarations, may_have_macros, effort)
    except SyntaxProblem as problem:
        raise problem.located(text) from None
    if conjunctions is None and not preamble.numbers:
        raise InputError("there is no assertion; is this a whole VNN-LIB file?")
    # Nothing reads a tied input; a witness takes its value from the input that it equals.
    bounds += (Row(Form(((i, sign),), ()), 0.0) for i in declarations.ties for sign in (-1.0, 1.0))
    regions = Regions(preamble, bounds, declarations, effort)
    cases = regions.cases([()] if conjunctions is None else conjunctions)
    query = Query(
        cases,
        declarations.size(INPUT),
        declarations.size(OUTPUT),
        source,
        network_name=declarations.networks[0].name if declarations.networks else None,
        variables=declarations.variables,
        lists_outputs=bool(declarations.variables),
        view=declarations.view(),
        vacuous=regions.why_vacuous(cases),
    )
    return _bounded(query)


def _read(
    nodes: Iterable[Node], declarations: Declarations, may_have_macros: bool, effort: Effort
) -> tuple[list[Row], Disjunction | None]:
    """The input bounds that hold in every case, and the rest of the formula, if there is any."""
    reader = FormulaReader(declarations, effort)
    macros = Macros(effort)
    bounds: list[Row] = []
    parts: list[Disjunction] = []
    last = None
    for last in _assertions(nodes, declarations, macros):
        term = macros.expand(last[1], last) if may_have_macros else last[1]
        if bound := reader.plain_bound(term):
            bounds.append(bound)
            continue
        part = reader.read(term, last)
        if len(part) == 1:  # kept apart, so that an image's bounds are not copied per case
            bounds += filter(is_bound, part[0])
            part = [tuple(r for r in part[0] if r.strict or not (is_bound(r) or r == _TRUE))]
        if part != [()]:
            parts.append(part)
    for name in filter(declarations.is_declared, macros.functions):
        raise InputError(f"{shown(name)} is both declared and defined")
    return bounds, None if last is None else reader.conjoin(parts, last)


def _assertions(
    nodes: Iterable[Node], declarations: Declarations, macros: Macros
) -> Iterator[Node]:
    """Carries out the other commands on the way."""
    held: list[Node] = []  # with several networks: until it is known which inputs are tied
    is_over = False
    for command in nodes:
        head = command[0] if command else ""
        if is_over and head not in (*_REMARKS, *_ENDINGS):
            raise SyntaxProblem(command, f"{shown(head)} comes after the question has been put")
        if head == "assert" and len(command) == 2:
            declarations.is_closed = True
            if len(declarations.networks) > 1:
                held.append(command)
            else:
                yield command
        elif head in ("declare-const", "declare-fun"):
            declarations.declare_scalar(command)
        elif head == "define-fun":
            macros.define(command)
        elif head == "declare-network":
            declarations.declare_network(command)
        elif head == "vnnlib-version":
            if command[1:] not in (["<2.0>"], ["2.0"]):
                raise SyntaxProblem(command, "only versions 1.0 and 2.0 are supported")
        elif head in _ENDINGS:
            is_over = True
        elif head not in _REMARKS:
            problem = "'assert' takes one formula" if head == "assert" else None
            raise SyntaxProblem(command, problem or f"unknown command {shown(head)}")
    declarations.tie(command[1] for command in held)
    yield from held


def _bounded(query: Query) -> Query:
    if not (unbounded := next(filter(None, map(_missing_bound, query.regions)), "")):
        return query
    if not query.variables:
        raise InputError(unbounded)
    # Version 2.0 allows this. No proof is possible, but a witness in any part of the region is.
    parts = {box: _finite_part(box) for box in query.regions}
    cases = tuple(Case(parts[box], rows) for box, rows, _ in query.cases)
    return replace(query, cases=cases, unbounded=unbounded)


def _missing_bound(box: Region) -> str:
    if (finite := np.isfinite(box.ends)).all():
        return ""
    index, side = divmod(int(finite.T.argmin()), 2)
    return f"input X_{index} is unbounded: it has no {('lower', 'upper')[side]} bound"


def _finite_part(box: Region) -> Region:
    largest = float(np.abs(box.ends[np.isfinite(box.ends)]).max(initial=0))
    reach = min(10 * (1 + largest), sys.float_info.max)
    return Region(box.ends.clip(-reach, reach))
