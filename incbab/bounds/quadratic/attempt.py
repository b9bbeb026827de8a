"""One domain's attempt at a quadratic bound: when to go on, when to test, and when to give up.

At its optimum, the proposer's form is only just convex, and near it not quite. So the multipliers
are made stiffer by a *shift*. That lowers the bound, and the shift is the largest that the domain
can afford. A test costs as much as fifty steps, so it waits until it is likely to pass.

All numbers here are in the goal's unit, and nothing needs to be trusted: whatever overflows fails
its test. The constants were tuned on CNN-A and oval22, and none of them is critical.
"""

from typing import NamedTuple

import numpy as np

from incbab.bounds.quadratic.convexity import Convex
from incbab.bounds.quadratic.multipliers import Certificate, Multipliers
from incbab.bounds.quadratic.relaxation import Goal, Normalised
from incbab.bounds.quadratic.rule import Domain
from incbab_kernels.moments import LAM, MU, NU, Moments

ROUND = 20  # steps between two looks
_PATIENCE = 10  # rounds
_MOST_TESTS = 3
_COLD = 3  # times as many of both without a parent, since a whole tree is at stake
_SETTLED = 0.35  # an estimate is believed to within this share of what is unsettled
_DIVERGED = 0.5  # what is unsettled, for each variable
_WORTH = 0.01  # of the price: a smaller estimate affords no shift that would pass
_SPENT = 0.8  # of the estimate, for the shift
# A shift of 1 doubles each d, and adds these shares of each variable's importance.
_INPUT_FLOOR = 0.2
_NEURON_FLOOR = 0.06
_LEAST_ERROR = 1e-4  # keeps a split neuron's multiplier within what float32 resolves
_LESSER_CHILD = 0.35  # its weight in a split's score: a child that closes at once is worth more
FIRST_THRIFT = 0.8


class Start(NamedTuple):
    """Where an attempt ends, and its children begin."""

    moments: Moments
    caution: float = 1.0  # a factor on the goal's damping


class _Outlook(NamedTuple):
    estimate: float  # the Lagrangian at the vectors, which is no bound
    unsettled: float  # what its constraints still add or take
    price: float  # a shift s takes about price * s + bend * s^2 off the bound
    bend: float


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("kr,kr->k", a, b)


class Attempt:
    """After each round of the proposer, call `look`, and then `test` if it `is_ready`."""

    @np.errstate(all="ignore")
    def __init__(
        self, fold: Normalised, goal: Goal, domain: Domain, start: Start | None, thrift: float
    ) -> None:
        """`thrift`: the share of a shift's real cost that its price has lately foretold."""
        self.goal = goal
        self.domain = domain
        self.moments, self.caution = self._start = start or Start(fold.start)
        self.thrift = thrift
        self.rounds = 0
        self.tests = 0
        self.certificate: Certificate | None = None  # once one has closed the domain
        self.keeps_factor = False  # of that certificate's form
        self.is_ready = False
        self.is_over = False
        self._fold = fold
        self._n = n = fold.reduced.inputs
        self._allowance = 1 if start else _COLD
        self._next_look = 1 if start else 2  # these two count rounds
        self._next_test = 0.0
        self._outlook = _Outlook(-np.inf, np.inf, 1, 1)

        low, high = domain.ends / fold.half[n:]
        self.ends = np.stack([low.clip(max=0), high.clip(0)])  # (2, K)
        self._is_split = (low >= 0) | (high <= 0)
        self._errors = domain.errors[: len(low)] / fold.half[n:]
        limits = np.where(goal.weights > 0, domain.limits + domain.errors[len(low) :], 0)
        self._offset = goal.offset - goal.weights @ limits / goal.unit

    @property
    def estimate(self) -> float:
        """Of the best bound that there is, in the margin's own unit."""
        return self._outlook.estimate * self.goal.unit

    @property
    def end(self) -> Start:
        return Start(self.moments, self.caution)

    @np.errstate(all="ignore")
    def look(self) -> None:
        self.rounds += 1
        if self.rounds < self._next_look:
            return
        outlook = self._measured()
        if outlook.unsettled < _DIVERGED * len(self.goal.importance) and 0 < outlook.price < np.inf:
            self._outlook = outlook
            spare = outlook.estimate - _WORTH * outlook.price
            doubt = _SETTLED * outlook.unsettled
            self.is_ready = spare > doubt and self.rounds >= self._next_test
            self.is_over = spare < -doubt
        else:
            self.caution *= 2
            self.moments = self._start.moments
            self._next_look = self.rounds + 2
        self.is_over |= not self.is_ready and self.rounds >= self._allowance * _PATIENCE

    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vectors of x (n, R), of h (K, R), and of m = h - z."""
        vectors = self.moments.vectors[0].numpy()
        h = vectors[self._n :]
        return vectors[: self._n], h, h - self.moments.z[0].numpy()

    def _measured(self) -> _Outlook:
        x, h, m = self._parts()
        y = self.moments.y[0].numpy()
        low, high = self.ends
        terms = y * [_dot(h, m), _dot(h, h) - high * h[:, 0], _dot(m, m) + low * m[:, 0]]
        # An error in z costs about the force on it.
        forces = y[LAM] * h[:, 0] - y[NU] * low + self._is_split * self.goal.importance[self._n :]
        estimate = float(self.moments.mean) + self._offset + terms.sum() - forces @ self._errors

        # Raising a multiplier costs the slack of its constraint at the means.
        more_d, more_y, more_sigma = self._stiffening()
        price = more_d @ (1 - x[:, 0] ** 2) + 1e-9
        price += more_y[MU] @ (h[:, 0] * (high - h[:, 0])).clip(0)
        price += more_y[NU] @ (m[:, 0] * (-low - m[:, 0])).clip(0)
        bend = self.moments.d[0].numpy() @ x[:, 0] ** 2
        if more_sigma:
            centre, k = self._fold.ball
            used = min(k @ (x[:, 0] - centre) ** 2, 1)
            price += more_sigma * (1 - used)
            bend += more_sigma * used
        return _Outlook(estimate, np.abs(terms).sum(), price, bend + price)

    def _stiffening(self) -> tuple[np.ndarray, np.ndarray, float]:
        """What a shift of 1 adds to d, to y and to sigma."""
        n = self._n
        d = self.moments.d[0].numpy()
        floor = _INPUT_FLOOR * self.goal.importance[:n]
        # Each neuron gets the multiplier whose constraint is the tighter.
        is_inactive = self.moments.z[0, :, 0].numpy() < 0
        sides = np.stack([np.zeros_like(is_inactive), is_inactive, ~is_inactive])
        more_y = _NEURON_FLOOR * self.goal.importance[n:] * sides
        if not self._fold.ball_binds:
            return d + floor, more_y, 0.0
        more_sigma = float(self.moments.sigma) + floor.mean() / self._fold.ball[1].mean()
        return d + 1e-9 * floor, more_y, more_sigma

    def _multipliers(self, shift: float) -> Multipliers:
        n = self._n
        more_d, more_y, more_sigma = self._stiffening()
        d = self.moments.d[0].numpy() + shift * more_d
        y = self.moments.y[0].numpy() + shift * more_y
        sigma = float(self.moments.sigma) + shift * more_sigma
        y[y < 1e-4 * shift * self.goal.importance[n:] * _NEURON_FLOOR] = 0  # saves a row of B
        # A split neuron is linear, as if its multiplier were infinite. This one balances the two
        # losses, from being finite and from its z's error.
        firm = self.goal.importance[n:] / (self._errors + _LEAST_ERROR)
        y[NU] += firm * (self.ends[0] == 0)
        y[MU] += firm * (self.ends[1] == 0)

        factors = self.goal.unit / self._fold.half**2
        if sphere := self.domain.sphere:
            d += sigma * self._fold.ball[1]
            sigma *= self.goal.unit / sphere.radius**2
        return Multipliers(d * factors[:n], y * factors[n:], sigma, self.goal.weights)

    @np.errstate(all="ignore")
    def test(self) -> None:
        estimate, _, price, bend = self._outlook
        budget = _SPENT * self.thrift * estimate
        shift = min((np.sqrt(price**2 + 4 * bend * budget) - price) / (2 * bend), 1)
        multipliers = self._multipliers(shift)
        self.tests += 1
        self._next_test = 1.5 * self.rounds
        self.is_ready = False
        self.is_over = self.tests >= self._allowance * _MOST_TESTS
        if not (convex := Convex.tested(self._fold.reduced, multipliers.curvature())):
            return
        means = self._fold.middle + self._fold.half * self.moments.vectors[0, :, 0].numpy()
        certificate = multipliers.certificate(convex, self.domain, means)
        if not (self.keeps_factor and certificate.value > 0):
            convex.forget_factor()
        foretold = price * shift + bend * shift**2
        lost = max(estimate - certificate.value / self.goal.unit, foretold)
        self.thrift = max(foretold / lost, 0.2)
        if certificate.value > 0:
            self.certificate = certificate
            self.is_over = True

    @np.errstate(all="ignore")
    def split_scores(self) -> np.ndarray:
        """(K,) a mean of what a split's two children gain: about lam m^2, and lam h^2."""
        _, h, m = self._parts()
        lam = self.moments.y[0, LAM].numpy() + 1e-6 * self.goal.importance[self._n :]
        lesser, greater = lam * np.sort([h[:, 0], m[:, 0]], 0).clip(1e-9) ** 2
        scores = lesser**_LESSER_CHILD * greater ** (1 - _LESSER_CHILD)
        return np.where(self._is_split, -1, np.nan_to_num(scores))

    @np.errstate(all="ignore")
    def directions(self, count: int) -> np.ndarray:
        """(count, n) from the middle of the region: random points with the inputs' moments."""
        x, _, _ = self._parts()
        mix = np.random.default_rng(self.rounds).normal(size=(count, x.shape[1]))
        mix[:, 0] = 1
        return np.nan_to_num(np.einsum("cr,nr->cn", mix, x))  # BLAS would leave threads spinning
