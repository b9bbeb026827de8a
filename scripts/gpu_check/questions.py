"""A question that keeps a search busy on any network, for timing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

import incbab
from gpu_check import models
from incbab.network.load import Network


def endless_query(network: Network, epsilon: float) -> Any:
    """Can the first output fall below its value at the centre of a box?

    It can, so no bound ends the search. Within `without_witnesses`, nothing else does either.
    """
    x = models.point(network.inputs)
    at_centre = incbab.Session(network, device="cpu").predict(x)[0]
    first = np.eye(network.outputs)[0]
    return incbab.linear_query(x - epsilon, x + epsilon, (first, [at_centre]))


@contextmanager
def without_witnesses() -> Iterator[None]:
    """And without the quadratic bound, so that the linear search is what is timed."""
    with (
        patch("incbab.attack.witnesses.confirm", lambda *_: None),
        patch("incbab.planning.quadratic.suits", lambda _: False),
    ):
        yield
