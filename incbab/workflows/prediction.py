"""An input and the class that the network gives it: what `radius` and `explain` are about."""

import numpy as np

from incbab.errors import InputError
from incbab.inputs.reader import Clip, Source, hold, one_input
from incbab.properties.query import Box
from incbab.properties.robustness import (
    Robustness,
    ball,
    check_classifier,
    checked_clip,
    valid_range,
)
from incbab.session import Session


class Prediction:
    def __init__(
        self,
        session: Session,
        x: Source,
        clip: Clip | None,
        channels: str | None,
        threshold: float | None,
    ) -> None:
        self.session, self._threshold = session, None if threshold is None else float(threshold)
        point, clip = one_input(hold(x), session.input_shape, checked_clip(clip), channels)
        output = session.predict(point)
        check_classifier(len(output), threshold)
        if not np.isfinite(output).all():
            raise InputError("the network's output for this input is not finite")
        self.x = point.astype(session.input_dtype).astype(float)  # flat, as the model sees it
        self.valid = valid_range(self.x, clip, session.input_shape, channels)
        # A binary classifier's threshold is the score of its class 0.
        self.scores = np.append([] if threshold is None else threshold, output)
        self.label = int(self.scores.argmax())
        session.as_query(self.can_change_in(self.ball(0.0)))  # refuses a model that takes a batch

    @property
    def tied(self) -> bool:
        return bool(np.count_nonzero(self.scores == self.scores.max()) > 1)

    def ball(self, epsilon: np.ndarray | float) -> Box:
        return ball(self.x, epsilon, self.valid)

    def can_change_in(self, box: Box) -> Robustness:
        return Robustness(box, self.label, self._threshold)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Of each score: (classes, inputs)."""
        gradient = self.session.gradient(x)
        return gradient if self._threshold is None else np.vstack([0 * gradient, gradient])
