"""A smooth stand-in for a convex term that is known only by its prox."""

import math

import numpy as np

from agent_service.numerics.arrays import Matrix, Vector
from agent_service.numerics.fronts import NEAR_ZERO
from agent_service.numerics.regions.kernels import EPS
from agent_service.problems.program import Proximal


class Envelope:
    """The least over z of `h(z) + y'(x - z) + c |x - z|^2 / 2`, a Moreau envelope. With the right
    multipliers y it has the minimum of h itself, whatever the penalty c. One prox finds that z."""

    def __init__(self, term: Proximal, lengths: Vector, cost_unit: float) -> None:
        self._term, self.places, self._lengths = term, term.places, lengths[term.places]
        self._usual = self._penalty = cost_unit / float(np.exp(2 * np.log(self._lengths).mean()))
        self._multipliers = self.gradient = self.nearest = self._x = np.zeros(len(self.places))
        self.value = self.true_value = 0.0

    def move_to(self, x: Vector) -> None:
        self._x, c = x[self.places], self._penalty
        self.nearest = self._term.prox(self._x + self._multipliers / c, 1 / c)
        apart, self.true_value = self._x - self.nearest, self._term.value(self.nearest)
        self.gradient = self._multipliers + c * apart
        self.value = self.true_value + float(apart @ (self._multipliers + c * apart / 2))

    def tighten(self, penalty: float) -> None:
        """`penalty` has no unit, and 1 is mild."""
        self._multipliers, self._penalty = self.gradient, penalty * self._usual

    @property
    def sizes(self) -> Vector:
        return np.abs(self._x) + NEAR_ZERO * self._lengths

    @property
    def miss(self) -> float:
        return float(np.abs(self._x - self.nearest).max() / self.sizes.max())

    def curvature(self) -> Matrix:
        """By differences of the prox."""
        c = self._penalty
        shifted = self._x + self._multipliers / c
        # Midway, in digits, between rounding and the width of the zone that smooths a kink.
        rounding = EPS * float(np.linalg.norm(np.abs(shifted) + self.sizes))
        zone = max(float(np.linalg.norm(shifted - self.nearest)), rounding / EPS**0.5)
        width = math.sqrt(rounding * zone)
        moved = [self._term.prox(v, 1 / c) for v in shifted + width * np.eye(len(shifted))]
        jacobian = (np.array(moved) - self.nearest) / width
        shares, vectors = np.linalg.eigh(np.eye(len(shifted)) - (jacobian + jacobian.T) / 2)
        shares = np.where(shares > 4 * rounding / width, np.minimum(shares, 1.0), 0.0)
        return np.asarray(c * (vectors * shares) @ vectors.T)
