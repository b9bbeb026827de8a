"""Proofs of format 1: how they are checked, and how they are renumbered to serve as hints.

Their searches ran on the layers of `affine`. Neurons are numbered in the order in which that makes
them, its linear ones included.
"""

import copy

import numpy as np

from incbab_check import BadFile, Invalid
from incbab_check.affine import Affine, LayerBuilder, flat, whole
from incbab_check.bounds import System
from incbab_check.functions import default_slopes, image
from incbab_check.model import Form, Model, read_model
from incbab_check.network import Network
from incbab_check.proof import Part, Proof, unstated
from incbab_check.steps import (
    Activate,
    Array,
    Enclosure,
    Fixed,
    Input,
    Matrix,
    Stack,
    Step,
    Sum,
    Weights,
)
from incbab_check.tensors import require_room

_FLAT = 4e-9  # of a neuron's terms: a narrower range is taken for rounding
_TIE = 5e-9  # a chord's slope this near to a half is taken for a half


class _FormerSystem(System):
    """Format 1 states no ranges. So where rounding might choose a ReLU's slope, a rule does."""

    def __init__(self, network: Network, box: Array, float32: bool) -> None:
        self._share = 0.0 if float32 else _FLAT
        self._flat: dict[Activate, Array] = {}
        super().__init__(network, box)

    def _note(self, layer: Activate, z: Enclosure) -> None:
        super()._note(layer, z)
        self._flat[layer] = self._share * z.terms

    def _default_slopes(
        self, layer: Activate, chosen: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        below, above = default_slopes(layer.function, low, high)
        if layer.function != "Relu":
            return below, above
        above[(low < 0) & (high - low < self._flat[layer][chosen])] = 0
        return (above > 0.5 + _TIE).astype(float), above


def _steps_for(function: str, z: Affine, earlier: list[Step]) -> list[Step]:
    """Those of one layer. `earlier` are the input and the layers so far."""
    sizes = [step.size for step in earlier]
    z = z.widened(sum(sizes))
    owner = np.repeat(np.arange(len(sizes)), sizes)  # of each variable
    read = np.unique(owner[z.terms.indices]) if z.terms.nnz else np.zeros(1, int)
    columns = np.flatnonzero(np.isin(owner, read))
    sources = tuple(earlier[number] for number in read)
    stack: list[Step] = [Stack(sources, len(columns))] if len(sources) > 1 else []
    weight = z.weight[:, columns]
    terms = z.terms[:, columns]
    if 16 * weight.nnz > np.prod(weight.shape):
        weight = weight.toarray()
    product = Matrix(tuple(stack) or sources, z.size, Weights(weight, terms, z.error * terms))
    parts = (z.bias, z.error * z.bias_terms, z.bias_terms)
    bias = Fixed((), z.size, Enclosure(*(part[:, None] for part in parts)))
    total = Sum((product, bias), z.size)
    return [*stack, product, bias, total, Activate((total,), z.size, function)]


class FormerModel:
    def __init__(self, model: Model) -> None:
        self.builder = LayerBuilder(model.inputs, model.builder.float32)
        self._output = flat(model.graph.run(self.builder)[1])
        self._inputs = model.inputs

    def _rows(self, forms: list[Form]) -> Affine:
        shape = (len(forms), max([1, *map(len, forms)]))
        require_room(shape[0] * shape[1])
        places = np.full(shape, -1)
        weights = np.zeros(shape)
        for row, form in enumerate(forms):
            places[row, : len(form)], weights[row, : len(form)] = np.reshape(form, (-1, 2)).T
        builder = copy.copy(self.builder)  # the forms are no part of the model's size or peak
        both = builder.joined([builder.x, whole(self._output, (-1,))], lambda *a: np.hstack(a))
        return flat(builder.weighted(both, places, weights, modelled=False))

    def _overflows(self, box: Array) -> bool:
        size = np.abs(box).max(0)
        for function, z in self.builder.layers:
            reach = (1 + z.error) * (z.terms @ size[: z.terms.shape[1]] + z.bias_terms)
            size = np.append(size, np.abs(image(function, -reach, reach)).max(0))
        return not (self.builder.peak + 1) @ [size.max(), 1] < 1e38

    def system(self, forms: list[Form], box: Array) -> System:
        if self.builder.float32 and self._overflows(box):
            raise Invalid("float32 may overflow within the box")
        steps: list[Step] = [Input((), self._inputs)]
        variables = steps.copy()
        for function, z in [*self.builder.layers, ("Linear", self._rows(forms))]:
            steps += _steps_for(function, z, variables)
            variables.append(steps[-1])
        return _FormerSystem(Network(steps, 0.0, []), box, self.builder.float32)


def _numbers(model: Model) -> Array:
    """For each neuron of format 1, today's number; or -1 if it has none."""
    former = FormerModel(model).builder
    starts = np.cumsum([0, *(layer.size for layer in model.layers)])
    first = dict(zip(model.layers, starts, strict=False))
    numbers = [np.full(z.size, -1) for _, z in former.layers]
    # Both builders were asked for the same activations, in the same order.
    for old, new in zip(former.activated, model.builder.activated, strict=True):
        if new is not None and new in first:
            numbers[old] = first[new] + np.arange(new.size)
    return np.concatenate([np.zeros(0, int), *numbers])


def _renamed(start: Array, place: Array, value: Array, numbers: Array) -> tuple[Array, ...]:
    kept = numbers[place] >= 0
    return np.append(0, kept.cumsum())[start], numbers[place[kept]], value[kept]


def _by_names(part: Part, numbers: Array, inputs: int, hidden: int) -> Part:
    forms = part.case_limit.shape[1]
    last = int(max(part.slope_place.max(initial=0), part.beta_place.max(initial=0)))
    if not (
        part.box.shape == (2, inputs)
        and len(numbers) <= last < len(numbers) + forms  # a case's bound weighs some form
        and part.variable.max() < inputs + len(numbers)
        and ((part.lemma_end >= 0) & (part.lemma_end < 2 * len(numbers))).all()
    ):
        raise BadFile("it is for another architecture")
    neuron, side = np.divmod(part.lemma_end.astype(int), 2)
    kept = numbers[neuron] >= 0
    names = np.concatenate([np.arange(inputs), np.where(numbers < 0, -1, inputs + numbers), [-1]])
    variable = names[part.variable.astype(int).clip(-1)]
    is_lost = (part.variable >= 0) & (variable < 0)  # such a node becomes a leaf
    with_rows = np.append(numbers, hidden + np.arange(forms))
    arrays = (
        *part[: Part._fields.index("lemma_end")],
        (2 * numbers[neuron] + side)[kept],
        part.lemma_root[kept],
        part.lemma_stage[kept],
        part.action,
        np.where(is_lost, -1, part.child.astype(int)),
        variable,
        part.point_value,
        *_renamed(part.slope_start, part.slope_place, part.slope_value, with_rows),
        *_renamed(part.beta_start, part.beta_place, part.beta_value, with_rows),
        *unstated(int(kept.sum()), len(part.child), hidden),
    )
    return Part(*arrays)


def by_names(proof: Proof, model_bytes: bytes) -> Proof:
    """A proof in today's numbering. It is a hint, which need not check any more."""
    if proof.version > 1:
        return proof
    model = read_model(model_bytes, proof.arithmetic)
    with np.errstate(all="ignore"):
        numbers = _numbers(model)
    hidden = sum(layer.size for layer in model.layers)
    parts = [_by_names(part, numbers, model.inputs, hidden) for part in proof.parts]
    return Proof(proof.arithmetic, parts)
