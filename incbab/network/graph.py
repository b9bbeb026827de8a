"""The graph: layers of neurons, each an activation of an affine map of everything before it.

Variables are numbered once: the flattened inputs, then every layer's neurons. Convolutions,
pooling and skip connections are all just sparse rows over those variables.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from incbab.network.linear import LinearMap


class Activation(Enum):
    LINEAR = "linear"
    RELU = "relu"
    SIGMOID = "sigmoid"
    SQUARE = "square"

    def __call__(self, z: np.ndarray) -> np.ndarray:
        if self is Activation.RELU:
            return np.maximum(z, 0)
        if self is Activation.SIGMOID:
            return np.exp(-np.logaddexp(0, -z))
        return z * z if self is Activation.SQUARE else z

    def derivative(self, z: np.ndarray) -> np.ndarray:
        if self is Activation.RELU:
            return (z > 0).astype(float)
        if self is Activation.SIGMOID:
            return self(z) * self(-z)
        return 2 * z if self is Activation.SQUARE else np.ones_like(z)


class Layer(NamedTuple):
    activation: Activation
    linear: LinearMap  # (width, the variables before this layer)


@dataclass(frozen=True, eq=False)
class Graph:
    inputs: int
    hidden: tuple[Layer, ...]
    output: LinearMap
    output_range: np.ndarray  # (2, outputs): ends that hold exactly, for any input
    final: str | None = None  # Softmax or LogSoftmax: the model ends in it, and `output` is before

    @property
    def outputs(self) -> int:
        return len(self.output.bias)

    @property
    def maps(self) -> list[LinearMap]:
        return [*(layer.linear for layer in self.hidden), self.output]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The outputs (points, outputs) for inputs (points, inputs), in float64."""
        values = np.asarray(x, np.float64).T
        for activation, linear in self.hidden:
            values = np.concatenate([values, activation(linear(values))])
        return self.output(values).T

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """(outputs, inputs) at one input."""
        values, slopes = np.asarray(x, np.float64).reshape(-1, 1), []
        for activation, linear in self.hidden:
            z = linear(values)
            values = np.concatenate([values, activation(z)])
            slopes.append(activation.derivative(z[:, 0]))
        rows = self.output.weight.toarray()
        for (_, linear), slope in zip(self.hidden[::-1], slopes[::-1], strict=True):
            before = linear.weight.shape[1]
            rows = rows[:, :before] + (rows[:, before:] * slope) @ linear.weight
        return np.asarray(rows)
