"""Clean, certified and attacked accuracy over a data set, at several radii."""

import builtins
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from incbab.base.errors import InputError
from incbab.base.files import PathLike, blaming
from incbab.base.stats import Stats
from incbab.inputs.accuracy import Accuracy, batch_size, chance_doubt
from incbab.inputs.datasets import true_labels
from incbab.inputs.naming import LabelColumn
from incbab.inputs.reader import Clip, Source
from incbab.inputs.reading import Reading
from incbab.properties.neighbourhood import Norm, Units, checked_epsilon
from incbab.properties.robustness import Robustness
from incbab.session import Result, Session
from incbab.workflows.evidence import evidence
from incbab.workflows.prediction import Prediction, check_arguments, classes_of, data_for, proof_in
from incbab.workflows.task import Task

_KEPT_VALUES = 1 << 21  # of inputs that stay prepared between the two passes: about 100 MB


@dataclass(frozen=True, eq=False)
class Certified:
    """The answers for one input."""

    label: int  # the true one or, without labels, the network's
    predicted: int
    correct: bool  # the label's score exceeds every other
    verdicts: list[str]  # for each radius
    witness: np.ndarray | None  # the nearest that was found; it serves every `sat`
    stats: Stats
    seconds: float
    proof: Path | None = None  # of the largest `unsat` radius, if one was wanted and written,
    property: Path | None = None  # and the VNN-LIB file that it proves
    reason: str = ""  # why there is none

    @builtins.property
    def complete(self) -> bool:
        return set(self.verdicts) <= {"sat", "unsat"}


@dataclass(frozen=True, eq=False)
class Certification:
    epsilon: list[float]
    clean: float | None  # these three are shares of all the inputs; None without labels
    certified: list[float]  # for each radius: proved to keep the label
    attacked: list[float]  # for each radius: no witness is known, so the truth is at most this
    inputs: list[Certified]
    seconds: float
    read: Reading

    @property
    def verdicts(self) -> list[list[str]]:
        return [one.verdicts for one in self.inputs]


class Ladder:
    """One input's radii. A proof settles the smaller ones, and a witness those that reach it."""

    def __init__(self, prediction: Prediction, label: int | None, radii: Sequence[float]) -> None:
        self._prediction = prediction
        self._radii = np.array(radii)
        self._label = prediction.label if label is None else label
        self.correct = prediction.label == self._label and not prediction.tied
        self._verdicts = np.full(len(radii), "unknown" if self.correct else "sat", object)
        self._asked = set[float]()
        self._stats = Stats()
        self._seconds = 0.0
        session = prediction.session
        self._implies = prediction.session.reuse == "full"
        centre = prediction.x.astype(session.input_dtype).reshape(session.input_shape)
        self._witness = None if self.correct else centre

    def next_radius(self) -> float | None:
        """The largest first, as it settles all for a robust input; then the middle one."""
        left = sorted(set(self._radii[self._verdicts == "unknown"].tolist()) - self._asked)
        return left[len(left) // 2 if self._asked else -1] if left else None

    def question(self, radius: float) -> Robustness:
        return self._prediction.can_change_in(self._prediction.ball(radius))

    def note(self, radius: float, result: Result) -> None:
        self._asked.add(radius)
        self._stats.add(result.stats)
        self._seconds += result.seconds
        settled = self._radii == radius
        distance = self._prediction.around.distance
        if result.witness is not None:
            own = distance(result.witness)
            settled |= self._implies & (self._radii >= min(own, radius))
            if self._witness is None or own < distance(self._witness):
                self._witness = result.witness
        elif result.verdict == "unsat":  # a witness by float32's rounding stands against a proof
            settled = (settled | self._implies & (self._radii < radius)) & (self._verdicts != "sat")
        self._verdicts[settled] = result.verdict

    def finish(self, timeout: float | None, proof: Path | None) -> Certified:
        """Search at each radius that is still open, for `timeout` each."""
        session = self._prediction.session
        self._asked = set()
        while (radius := self.next_radius()) is not None:
            self.note(radius, session.verify(self.question(radius), timeout=timeout))
        proved = self._radii[self._verdicts == "unsat"]
        task = Task(timeout)
        question = self.question(proved.max(initial=0))
        shown = evidence(session, question, proof if len(proved) else None, task, timeout)
        self._stats.add(task.stats)
        witness = (
            None if self._witness is None else self._prediction.around.in_pixels(self._witness)
        )
        cost = (self._stats, self._seconds + task.seconds)
        labels = (self._label, self._prediction.label, self.correct)
        answers = ([str(verdict) for verdict in self._verdicts], witness)
        return Certified(*labels, *answers, *cost, **shown._asdict())


def screen(session: Session, ladders: Sequence[Ladder], timeout: float | None) -> None:
    """Settle what is easy, with one radius of every input in each batch."""
    task = Task(timeout)
    while session.reuse == "full" and task.remaining:
        asked = [(one, radius) for one in ladders if (radius := one.next_radius()) is not None]
        if not asked:
            return
        results = session.screen(
            (one.question(radius) for one, radius in asked), timeout=task.remaining
        )
        for (one, radius), result in zip(asked, results, strict=True):
            one.note(radius, result)


def certify(
    session: Session,
    inputs: Source,
    labels: Source | None = None,
    *,
    epsilon: ArrayLike,
    norm: Norm = "inf",
    clip: Clip | None = None,
    mean: ArrayLike | None = None,
    std: ArrayLike | None = None,
    scale: float | None = None,
    label_column: str | None = None,
    folder_order: str | None = None,
    channels: str | None = None,
    threshold: float | None = None,
    timeout: float | None = None,
    proofs: PathLike | None = None,
    progress: Callable[[int, Certified], None] | None = None,
) -> Certification:
    """Ask, for each input and each radius in `epsilon`, whether the true label holds throughout.

    `timeout` is for each such question, and `proofs` a folder. `progress` hears of every input.
    """
    start = time.perf_counter()
    check_arguments(session, timeout)
    units = Units.checked(clip, channels, norm, mean, std, scale)
    if (given := checked_epsilon(epsilon)).ndim > 1:
        raise InputError("epsilon must be one radius, or a list of them")
    radii = given.ravel().tolist()
    classes = classes_of(session)
    column = LabelColumn.checked(label_column, elsewhere=labels is not None)
    data = data_for(session, inputs, units, column, folder_order)
    truth = true_labels(data, labels, classes)
    units = units.of(data.inputs)
    every = range(len(data.inputs.stored))
    found = list[Certified]()
    size = batch_size(data.inputs)

    @lru_cache(_KEPT_VALUES // data.inputs.stored.shape[1])
    def ladder(index: int) -> Ladder:
        with blaming(f"input {index}"):
            prediction = Prediction(session, data.inputs(index), units, threshold)
        return Ladder(prediction, None if truth is None else int(truth.values[index]), radii)

    # This also meets any bad input before there is work to lose.
    correct = [ladder(index).correct for index in every]
    if truth and (doubt := chance_doubt(correct, classes)):
        warnings.warn(doubt, stacklevel=2)
    for first in every[::size]:
        screen(
            session, ladders := [ladder(index) for index in every[first : first + size]], timeout
        )
        for index, one in enumerate(ladders, first):
            found.append(one.finish(timeout, proof_in(proofs, index)))
            if progress:
                progress(index, found[-1])
    clean, certified, attacked = Accuracy.of(correct, [one.verdicts for one in found])
    shares = (clean if truth else None, certified, attacked)
    return Certification(radii, *shares, found, time.perf_counter() - start, data.reading(truth))
