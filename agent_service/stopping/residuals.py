"""The certificate for a problem with limits, from the readings that come with each wave.

A point is an answer when every limit, every copy of a shared number and every entry of the
Lagrangian's gradient is right to the tolerance, each relative to its own terms; and when Newton's
step, which is the distance to the answer, is within the tolerance too. That holds for each variable
in its own size, and for the whole point in the user's units.
"""

import math
from enum import Enum, auto

from agent_service.methods.interior.barrier import cut, dual_residual, mean_gap, primal_residual
from agent_service.numerics.readings import Readings
from agent_service.stopping.reading import LENIENCE

_ZERO = 1e-12  # A point below this share of a usual one is measured against that share.
_ROUNDING = 1e-13  # Residuals below this are rounding. A step that they cause runs along a flat.
_SLOWEST = 0.99  # The rate at which steps are taken to shrink, if they do not.
_PATIENCE = 15  # Steps of every agent, in which the residuals must gain a factor of `_GAIN`.
_GAIN = 3.0
_CREEPS, _DRIFT = 8, 1e-3
_FALL = 1e-2  # A feasible point whose cost is lower by this share is a gain too.


class Outcome(Enum):
    MINIMUM = auto()
    FLAT = auto()  # One of many, to rounding.
    SADDLE = auto()
    INFEASIBLE = auto()
    FEASIBLE = auto()  # Ends only the search for a feasible point.
    UNBOUNDED = auto()
    STALLED = auto()


def residual(readings: Readings) -> float:
    return max(primal_residual(readings), dual_residual(readings), readings.kink)


def relative(squared: float, readings: Readings) -> float:
    """A squared length, as a share of the point's length."""
    size = readings.point_squared
    if max(size, squared) <= _ZERO**2 * readings.usual_squared:
        size = readings.usual_squared
    return math.sqrt(squared / max(size, 1e-300))


class Certificate:
    """Follows the waves of one start. `error` is the latest point's, as far as they show it."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self.error = self._step = self._score = self._cost = math.inf
        self.is_flat = self.is_stalled = False
        self._creeps = 0
        self._idle, self._updates, self._size = 0, 0.0, 0.0

    def holds(self, readings: Readings) -> bool:
        """Take a wave's readings. True if its point is an answer."""
        step = max(readings.step, relative(readings.step_squared, readings))
        rate = min(step / self._step, _SLOWEST) if self._step else 0.0
        self.error, self._step = max(residual(readings), step / (1 - rate)), step
        self._note_progress(readings, step)
        # Along a flat, or a face of answers, rounding alone makes steps that never shrink.
        is_rounded = max(residual(readings), readings.overlap) <= min(_ROUNDING, self._tolerance)
        # But steps that have shrunk slowly and steadily lead to one minimum, of little curvature.
        self._creeps += 0.6 < rate < 0.9 and residual(readings) < 1e-4 and not cut(readings)
        self.is_flat = is_rounded and rate > 0.9 and self._creeps < _CREEPS
        # Nor are long steps rounding, unless a barrier pushes them: the cost may fall for ever.
        self.is_flat &= self.error > self._tolerance and (step < _DRIFT or readings.pairs > 0)
        if self.is_stalled and max(residual(readings), step) <= self._tolerance:
            self.error = max(residual(readings), step)
        # With mu large, steps are short too. So each slack or its multiplier must be small.
        is_decided = readings.overlap <= max(self._tolerance, min(1e3 * self._tolerance, 1e-4))
        return is_decided and (self.is_flat or self.error <= self._tolerance)

    def _note_progress(self, readings: Readings, step: float) -> None:
        gap = max(mean_gap(readings) / readings.unit, _ROUNDING**1.5)
        step = min(max(step, self._tolerance / LENIENCE, 1e-16), 1.0)
        score = max(residual(readings), _ROUNDING) * gap * step
        has_grown = readings.point_squared > _GAIN**4 * self._size  # Toward an answer far away.
        fall = (self._cost - readings.objective) / (
            abs(readings.objective) + _FALL**4 * readings.unit
        )
        has_fallen = primal_residual(readings) < _FALL**4 and fall > _FALL
        self._cost = readings.objective if has_fallen else self._cost
        if score < self._score / _GAIN or has_grown or has_fallen:
            self._score, self._idle = min(score, self._score), 0
            self._size = max(self._size, readings.point_squared)
        elif readings.updates != self._updates:
            self._idle += 1
        self._updates = readings.updates
        self.is_stalled = self._idle > _PATIENCE * (6 if readings.proximal else 1)
