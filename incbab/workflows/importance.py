"""The order in which an explanation tries to free features."""

import numpy as np

from incbab.properties.region import Region
from incbab.workflows.prediction import Prediction

# Each rival and round costs a gradient. On the GTSRB images these give a third of the paper's size.
_RIVALS = 9
_ROUNDS = 3


def least_important_first(prediction: Prediction, box: Region, features: np.ndarray) -> np.ndarray:
    """Rank features (features, channels) by the share of a rival's margin that each can use up.

    Freeing features is a knapsack whose capacities are the margins. Each round follows every
    rival's gradient further into the box, since the slopes near the boundary are what counts.
    """
    x = prediction.x
    label = prediction.label
    output = prediction.scores
    rivals = [r for r in np.argsort(-output).tolist() if r != label][:_RIVALS]
    margin = output[label] - output[rivals]
    points = np.tile(x, (len(rivals), 1))
    slopes = np.zeros_like(points)
    for done in range(_ROUNDS):
        for row, rival in enumerate(rivals):
            gradient = prediction.gradient(points[row])
            slopes[row] += (gradient[rival] - gradient[label] - slopes[row]) / (done + 1)
        corner = np.where(slopes > 0, box.upper, box.lower)
        cost = (slopes * (corner - x))[:, features].sum(2) / margin[:, None]  # (rivals, features)
        danger = cost.sum(1, keepdims=True)
        order = np.argsort((cost * (danger / (danger.max() + 1e-300)) ** 4).sum(0), kind="stable")
        affordable = features[order[cost[:, order].cumsum(1).max(0) <= 1]].ravel()
        points[:] = x
        points[:, affordable] = corner[:, affordable]
    return order
