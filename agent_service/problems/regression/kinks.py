"""The quantile and hinge losses, exactly: each row of data is a kink in the site's program."""

import numpy as np

from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.base import LocalCost
from agent_service.problems.program import LinearLimit


class Ridge(LocalCost):
    """`sum_j ridge_j x_j^2`, which is all that is smooth."""

    def __init__(self, ridge: Vector) -> None:
        self.ridge = ridge

    def value(self, x: Vector) -> float:
        return float(self.ridge @ x**2)

    def gradient(self, x: Vector) -> Vector:
        return 2 * self.ridge * x

    def hessian(self, x: Vector) -> Matrix:
        return np.diag(2 * self.ridge)

    def curvature(self, x: Vector) -> Vector:
        return 2 * self.ridge


def kinks_of(
    kind: str, quantile: float, design: Matrix, target: Vector, weights: Vector, offsets: Vector
) -> LinearLimit:
    """`sum_i weight_i * max(low_i r_i, high_i r_i)`, where r is the score less its kink."""
    low, high = -quantile + 0 * target, 1 - quantile + 0 * target
    if kind == "hinge":  # The loss sets in where the score falls short of 1 or -1.
        low, high, target = -target, 1 - target, 2 * target - 1
    target = target - offsets if len(offsets) else target
    kinks = LinearLimit(design, target, target)
    kinks.slopes = weights * low, weights * high
    return kinks
