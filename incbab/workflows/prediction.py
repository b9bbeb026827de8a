"""An input and the class that the network gives it: what the workflows on inputs are about."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from incbab.base.errors import InputError
from incbab.base.files import PathLike
from incbab.inputs.datasets import Data, read_data
from incbab.inputs.naming import LabelColumn
from incbab.inputs.reader import Source, arrange, hold, number, scaled
from incbab.properties.neighbourhood import Neighbourhood, Units
from incbab.properties.region import Region
from incbab.properties.robustness import Robustness, check_classifier, checked_threshold
from incbab.session import Session

P = ParamSpec("P")
T = TypeVar("T")
_CLEAR = 2e-6  # of the scores: a lead that another runtime's rounding does not undo


class Prediction:
    def __init__(
        self,
        session: Session,
        x: Source,
        units: Units,
        threshold: float | None,
    ) -> None:
        self.session = session
        self._threshold = threshold = checked_threshold(threshold)
        shape = session.input_shape
        part = arrange(hold(x), shape, units.channels)
        inputs = scaled([part], shape, units.hints, session.takes_raw_pixels)
        point = inputs.only()
        if np.abs(point).max() > np.finfo(session.input_dtype).max:
            raise InputError(f"the input is too large for {session.input_dtype}")
        self.around = Neighbourhood(point, units.of(inputs), shape, session.input_dtype)
        self.x = self.around.centre  # flat, as the model sees it
        check_classifier(len(output := session.predict(self.x)), threshold)
        if not np.isfinite(output).all():
            raise InputError("the network's output for this input is not finite")
        self.scores = self._scores(output)
        self.label = int(self.scores.argmax())
        session.as_query(self.can_change_in(self.ball(0.0)))  # refuses a model that takes a batch

    @property
    def tied(self) -> bool:
        return bool(np.count_nonzero(self.scores == self.scores.max()) > 1)

    def ball(self, epsilon: np.ndarray | float) -> Region:
        return self.around.within(epsilon)

    def can_change_in(self, box: Region) -> Robustness:
        return Robustness(box, self.label, self._threshold)

    def pulled_back(self, witness: np.ndarray, precision: float) -> np.ndarray:
        """A witness on the line through this one: about the nearest whose change is clear."""
        step = witness.ravel() - self.x
        far = self.around.distance(witness)
        safe = 0.0
        unsafe = 1 + 2 * precision / (far or 1)
        while (unsafe - safe) * far > precision and safe < (share := (safe + unsafe) / 2) < unsafe:
            point = self.around.valid.round_into(self.x + share * step, witness.dtype)
            scores = self._scores(self.session.predict(point))
            lead = np.delete(scores, self.label).max() - scores[self.label]
            if lead > _CLEAR * np.abs(scores).max():
                unsafe = share
                witness = point.reshape(witness.shape)
            else:
                safe = share
        return witness

    def _scores(self, output: np.ndarray) -> np.ndarray:
        """A binary classifier's threshold is the score of its class 0."""
        return np.append([] if self._threshold is None else self._threshold, output)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Of each score: (classes, inputs)."""
        gradient = self.session.gradient(x)
        return gradient if self._threshold is None else np.vstack([0 * gradient, gradient])


def check_arguments(session: Session, timeout: float | None) -> None:
    if not isinstance(session, Session):
        raise InputError(
            f"the first argument must be a Session, not a {type(session).__name__}; "
            "give incbab.Session(model)"
        )
    session.require_one_input()
    if timeout is not None:
        number(timeout, "timeout")


def data_for(
    session: Session,
    source: Source,
    units: Units,
    column: LabelColumn,
    folder_order: str | None = None,
) -> Data:
    return read_data(
        source,
        session.input_shape,
        classes_of(session),
        units.clip,
        units.channels,
        scale=units.scale,
        rescales=session.takes_raw_pixels,
        column=column,
        folder_order=folder_order,
    )


def for_each_input(workflow: Callable[P, T]) -> Callable[P, T]:
    """Read a workflow's `x`. It is run on each input of a data set, and then gives a list."""
    signature = inspect.signature(workflow)

    @functools.wraps(workflow)
    def run(*args: Any, **named: Any) -> Any:
        given = signature.bind(*args, **named).arguments
        check_arguments(session := given["session"], given.get("timeout"))
        units = Units.checked(given.get("clip"), given.get("channels"), scale=given.get("scale"))
        data = data_for(session, given["x"], units, LabelColumn.checked(given.get("label_column")))
        inputs = data.inputs
        reading = data.reading()

        def answer(x: np.ndarray, proof: PathLike | None) -> Any:
            own: Any = given | inputs.settled._asdict() | {"x": x, "proof": proof}
            found: Any = workflow(**own)  # type: ignore[call-arg]
            return replace(found, read=reading)

        if not data.is_set:
            return answer(inputs.only(), given.get("proof"))
        every = range(len(inputs.stored))
        return [answer(inputs(index), proof_in(given.get("proof"), index)) for index in every]

    return run


def classes_of(session: Session) -> int:
    return max(2, session.predict(np.zeros(session.input_shape)).size)


def proof_in(folder: PathLike | None, index: int) -> Path | None:
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
    return None if folder is None else Path(folder, f"{index}.proof")
