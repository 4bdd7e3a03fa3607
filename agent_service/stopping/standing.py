"""A model that stands in for an absent agent's cost, and whether an answer may rest on it.

The agent checks its model alone, before it goes: it measures by how much its gradient misses the
model's at several distances. The root then bounds what those misses could move the answer by.
"""

import math

import numpy as np

from agent_service.limits import DENSE_VARIABLES
from agent_service.numerics.arrays import Matrix, Vector, unpack
from agent_service.numerics.local_model import norm
from agent_service.problems.base import LocalCost, Model
from agent_service.problems.evaluation import Query, Sample, Totals, evaluate

_DISTANCES = 10.0 ** np.arange(-6, 3, 2)  # As shares of the point's size, or of 1.
_MARGIN = 8.0  # A check counts for this many times less far, and for less with many variables.
_ROUNDING = 1e-14  # Of a gradient's terms.
_UNKNOWN = 1e100


class StandIn(LocalCost):
    """The quadratic model in `sample`, or with None no cost at all. `misses` is `check_alone`'s."""

    def __init__(self, sample: Sample | None, misses: Vector, size: int) -> None:
        zeros = np.zeros(size)
        self._misses = misses if len(misses) == len(_DISTANCES) else _UNKNOWN + 0 * _DISTANCES
        self._point, self._totals = zeros, Totals(0.0, zeros, zeros[:0], 0.0, zeros)
        self._hessian, self._is_known = zeros, False
        if sample and len(sample.point) == size and len(sample.totals.curvature):
            self._point, self._totals, self._is_known = sample.point, sample.totals, True
            curvature = sample.totals.curvature
            self._hessian = unpack(curvature) if size <= DENSE_VARIABLES else curvature

    def value(self, x: Vector) -> float:
        step = x - self._point
        return self._totals.value + float(step @ (self._totals.gradient + self.gradient(x))) / 2

    def gradient(self, x: Vector) -> Vector:
        step, hessian = x - self._point, self._hessian
        return self._totals.gradient + (hessian @ step if hessian.ndim == 2 else hessian * step)

    def hessian(self, x: Vector) -> Matrix:
        return self._hessian if self._hessian.ndim == 2 else np.diag(self._hessian)

    def diagonal(self, x: Vector) -> Vector:
        return self._hessian.diagonal().copy() if self._hessian.ndim == 2 else self._hessian

    def doubt(self, x: Vector, least_curvature: float, tolerance: float) -> float:
        """How far from x, relative to its size, this model's error could put the answer, where the
        network's cost curves by at least so much. A model taken within the tolerance is as good as
        the word of an agent that is present."""
        if not self._is_known:
            return math.inf
        distance, size = norm(x - self._point), norm(x)
        if distance <= tolerance * size:
            return 0.0
        reaches = _DISTANCES * max(norm(self._point), 1.0) / (_MARGIN * math.sqrt(len(x)))
        checked = np.flatnonzero(reaches >= distance)
        if not len(checked) or least_curvature <= 0 or not size:
            return math.inf
        return float(self._misses[: checked[0] + 1].max()) * distance / least_curvature / size


def check_alone(model: Model, x: Vector) -> tuple[Sample, Vector]:
    """The cost's model at x; and at each of several distances, by how much its gradient was off,
    for each unit of the way. Raises NotFiniteError."""
    sample = Sample(x, evaluate(model.cost, Query(x, curvature=True)))
    stand_in, random = StandIn(sample, x[:0], len(x)), np.random.default_rng(0)
    misses, magnitudes = np.zeros(len(_DISTANCES)), np.abs(stand_in._hessian)
    for k, distance in enumerate(_DISTANCES * max(norm(x), 1.0)):
        direction = random.standard_normal(len(x))
        for side in (1, -1):
            there = x + side * distance * direction / norm(direction)
            there = np.clip(there, model.region.lower, model.region.upper)
            try:
                gradient = model.cost.gradient(there)
            except Exception:  # No method chose this point.
                gradient = np.full(len(x), np.nan)
            noise = _ROUNDING * norm(np.abs(gradient) + np.dot(magnitudes, np.abs(there)))
            miss = (norm(gradient - stand_in.gradient(there)) - noise) / (norm(there - x) or 1.0)
            misses[k] = max(misses[k], miss) if miss < _UNKNOWN else _UNKNOWN
    return sample, misses


def least_curvature(totals: Totals) -> float:
    """Of the network's cost, along any direction; 0 where that is not known."""
    if not (len(totals.curvature) and len(totals.gradient) <= DENSE_VARIABLES):
        return 0.0
    return float(np.linalg.eigvalsh(unpack(totals.curvature))[0])
