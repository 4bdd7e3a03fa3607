"""The root's choices between steps: the next mu, how soft equalities are, and an agreed length."""

from collections.abc import Generator

from agent_service.methods.interior.orders import Order, Try
from agent_service.numerics.readings import Readings

# The next mu is a share of the pairs' mean product: the least after a whole step, and the most
# after one that was blocked, since the agents that were not blocked must then not run ahead.
_LEAST_SHARE, _USUAL_SHARE, _MOST_SHARE = 0.01, 0.1, 0.7
_LEAST_MU = 1e-40  # In the cost's unit.
_AHEAD = 1e-6  # Nor does mu fall below this share of the residuals.
_WHOLE = 0.05  # A step that was cut by less was whole.
_LAGS = 0.3  # A residual lags if a whole step leaves this share of it.
_SOFTEST, _STIFFEST = 1e3, 1e-6

_ARMIJO, _MARGIN = 1e-4, 1e-5
_TRIES = 12
_FEASIBLE = 1e-9  # With less broken than this, only the merit counts.
_NOISE = 1e-13  # Of the merit's terms.
_SAFE_STEP = 1e-6  # A shorter one is taken untested: the merit's rounding would hide its gain.


def primal_residual(readings: Readings) -> float:
    return max(readings.primal, readings.imbalance if readings.priced else readings.spread)


def dual_residual(readings: Readings) -> float:
    return max(readings.dual, readings.spread if readings.priced else readings.imbalance)


def cut(readings: Readings) -> float:
    return max(readings.primal_cut, readings.dual_cut)


def mean_gap(readings: Readings) -> float:
    return readings.gap / max(readings.pairs, 1)


def next_mu(readings: Readings) -> float:
    """A late agent's pairs count in the mean, so mu cannot fall far below what it has seen."""
    share, blocked = min(max(cut(readings), _LEAST_SHARE), _USUAL_SHARE), 2 * cut(readings) - 1
    if blocked > 0 or readings.step == 1:
        share = _USUAL_SHARE + (_MOST_SHARE - _USUAL_SHARE) * max(blocked, 0.0)
    residual = max(primal_residual(readings), dual_residual(readings))
    floor = min(_AHEAD * residual * readings.unit, _MOST_SHARE * mean_gap(readings))
    return max(share * mean_gap(readings), floor, _LEAST_MU * readings.unit)


def next_softness(softness: float, before: Readings, after: Readings) -> float:
    """Soft equalities slow the primal residual. Stiff ones round the model, and slow the dual."""
    if cut(after) > _WHOLE or after.late:
        return softness
    primal, dual = primal_residual(after), dual_residual(after)
    if primal > max(_LAGS * primal_residual(before), 10 * dual, 1e-13):
        return max(softness / 10, _STIFFEST)
    if dual > max(_LAGS * dual_residual(before), 10 * primal, 1e-13):
        return min(softness * 10, _SOFTEST)
    return softness


class LineSearch:
    """One length for all agents, by a filter (Wächter and Biegler, 2006), for one value of mu."""

    def __init__(self, mu: float) -> None:
        self.mu = mu
        self._filter: list[tuple[float, float]] = []

    def _place(self, readings: Readings) -> tuple[float, float]:
        shared = readings.imbalances if readings.priced else readings.spreads
        return readings.broken + shared, readings.smoothed + self.mu * readings.barrier

    def search(self, here: Readings, aim: Readings) -> Generator[Order, Readings, Readings]:
        """The readings at the point that is taken: the last that was tried, if none passes."""
        broken, merit = self._place(here)
        noise = _NOISE * (here.gross_objective + abs(merit))
        primal, dual = 1 - aim.primal_cut, 1 - aim.dual_cut
        low, high = (0.0, merit, aim.descent), None
        for _ in range(_TRIES):
            there = yield Try(primal, dual)
            if not there.undefined:
                new_broken, new_merit = self._place(there)
                falls = new_merit <= merit + _ARMIJO * primal * min(aim.descent, 0.0) + noise
                mends = broken > _FEASIBLE and new_broken <= (1 - _MARGIN * primal) * broken
                is_new = all(new_broken < b or new_merit < m + noise for b, m in self._filter)
                is_sane = new_broken <= 1e4 * max(broken, 1.0)
                if here.proximal and aim.descent < -noise and broken <= _FEASIBLE:
                    # The merit is convex, with narrow bends at the kinks. A step must end in one.
                    is_level = abs(there.descent) <= -aim.descent / 4
                    if there.descent > 0 and not (falls and is_level):
                        high = primal, new_merit, there.descent
                    elif high and not is_level:
                        low = primal, new_merit, there.descent
                    else:
                        return there
                    primal = _between(low, high)
                    continue
                if aim.step <= _SAFE_STEP or ((falls or mends) and is_new and is_sane):
                    if not falls:
                        self._filter.append((broken, merit))
                    return there
            primal /= 3
            dual = min(dual, 3 * primal)
        self._filter.clear()
        return (yield Try(0.0, 0.0)) if there.undefined else there


def _between(low: tuple[float, float, float], high: tuple[float, float, float]) -> float:
    """Where a convex function is least, from its place, value and slope on either side: as for a
    parabola if those fit one, and else where the two tangents meet."""
    (a, at_a, slope_a), (b, at_b, slope_b) = low, high
    meeting = (at_b - at_a - slope_b * (b - a)) / (slope_a - slope_b) / (b - a or 1.0)
    share = slope_a / (slope_a - slope_b) if abs(meeting - 0.5) < 0.01 else meeting
    return a + (b - a) * (share if 0 < share < 1 else 0.5)
