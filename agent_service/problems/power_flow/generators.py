"""What generators cost, and the limits that tie their real and reactive power together."""

import numpy as np

from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.problems.base import LocalCost
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.matrices import matrix
from agent_service.problems.program import LinearLimit

# lower <= a x[i] + b x[j] <= upper, as (i, a, j, b, lower, upper).
Row = tuple[int, float, int, float, float, float]


def limit_of(rows: list[Row], variables: int) -> LinearLimit:
    i, a, j, b, lower, upper = map(np.array, zip(*rows, strict=True))
    at = np.arange(len(rows))
    return LinearLimit(matrix((len(rows), variables), (at, i, a), (at, j, b)), lower, upper)


def segments(cost: Vector) -> tuple[Vector, Vector]:
    """The slopes and the intercepts of a piecewise-linear row of `gencost`."""
    power, dollars = cost[c.COST : c.COST + 2 * int(cost[c.NCOST])].reshape(-1, 2).T
    slopes = np.diff(dollars) / np.diff(power)
    return slopes, dollars[:-1] - slopes * power[:-1]


class Costs(LocalCost):
    """A polynomial in each variable, in $/h.

    A piecewise-linear cost has a variable of its own, which `rows` keep above each segment. It is
    that cost over the steepest slope, so it is per unit like the rest. These variables follow
    the first `variables`, and `outputs` says which variable each row of `cost` is about.
    """

    def __init__(self, cost: Matrix, base_mva: float, outputs: Indices, variables: int) -> None:
        self.rows: list[Row] = []
        terms: dict[int, Vector] = {}  # By variable, from the constant up.
        for output, row in zip(outputs.tolist(), cost, strict=True):
            if row[c.MODEL] == c.POLYNOMIAL:
                rising = row[c.COST : c.COST + int(row[c.NCOST])][::-1]
                terms[output] = rising * base_mva ** np.arange(len(rising))
                continue
            slopes, intercepts = segments(row)
            slopes = slopes * base_mva
            if len(slopes) == 1 or not slopes.any():
                terms[output] = np.array([intercepts[0], slopes[0]])
                continue
            unit = np.abs(slopes).max()
            terms[variables] = np.array([0, unit])
            for slope, intercept in zip(slopes / unit, intercepts / unit, strict=True):
                self.rows.append((variables, 1.0, output, -slope, intercept, np.inf))
            variables += 1
        self.variables = variables
        self._terms = np.zeros((max([3, *map(len, terms.values())]), variables))
        for variable, rising in terms.items():
            self._terms[: len(rising), variable] = rising
        powers = np.arange(1, len(self._terms))[:, None]
        self._slopes = self._terms[1:] * powers
        self._bends = self._slopes[1:] * powers[:-1]

    def settled(self, x: Vector) -> Vector:
        """`x`, with the variable of each piecewise-linear cost at that cost."""
        x = x.copy()
        x[[row[0] for row in self.rows]] = -np.inf
        for variable, _, output, fall, intercept, _ in self.rows:
            x[variable] = max(x[variable], intercept - fall * x[output])
        return x

    def value(self, x: Vector) -> float:
        return float(_horner(self._terms, x).sum())

    def gradient(self, x: Vector) -> Vector:
        return _horner(self._slopes, x)

    def curvature(self, x: Vector) -> Vector:
        return _horner(self._bends, x)

    def diagonal(self, x: Vector) -> Vector:
        return self.curvature(x)

    def hessian(self, x: Vector) -> Matrix:
        return np.diag(self.curvature(x))


def _horner(terms: Matrix, x: Vector) -> Vector:
    total = terms[-1].copy()
    for term in terms[-2::-1]:
        total = total * x + term
    return total


def capability(gen: Matrix, base_mva: float, real: Indices, reactive: Indices) -> list[Row]:
    """A dispatchable load keeps its power factor, and a generator stays between the sloped sides
    of its capability curve. `real` and `reactive` are the variables of each."""
    rows: list[Row] = []
    for unit, p, q, follows in zip(gen / base_mva, real, reactive, follows_load(gen), strict=True):
        if follows:
            rows.append((q, 1.0, p, -(unit[c.QMIN] + unit[c.QMAX]) / unit[c.PMIN], 0.0, 0.0))
        elif unit[c.PC1] != unit[c.PC2]:
            for first, second, side in (c.QC1MAX, c.QC2MAX, 1.0), (c.QC1MIN, c.QC2MIN, -1.0):
                slope = (unit[second] - unit[first]) / (unit[c.PC2] - unit[c.PC1])
                if slope:
                    most = side * (unit[first] - slope * unit[c.PC1])
                    rows.append((q, side, p, -side * slope, -np.inf, most))
    return rows


def follows_load(gen: Matrix) -> c.Mask:
    """The dispatchable loads whose one reactive limit that is not 0 gives their power factor."""
    return c.is_load(gen) & ((gen[:, c.QMIN] == 0) != (gen[:, c.QMAX] == 0))
