"""One stage of the method of multipliers: the minimization of its smooth cost.

The coordinated Newton method does that, or else the agents' own relayed NRC, as far as it gets.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from agent_service.methods.newton.piecewise import PiecewiseSearch
from agent_service.numerics.arrays import Vector
from agent_service.numerics.local_model import norm
from agent_service.problems.augmented import Augmented, Residuals, Stage
from agent_service.problems.base import Model
from agent_service.problems.evaluation import Inquiry, Query, Sample, drive
from agent_service.stopping.descent import Listener
from agent_service.stopping.reading import Observer, Reading

_T = TypeVar("_T")

# Residuals must fall to this share of the tolerance, since constraints that meet at a narrow angle
# magnify them. Rounding keeps them above the second number.
_MARGIN, _ROUNDING = 1e-3, 1e-14
_INEXACT = 1e-2  # A stage ends when its own error is this share of the residuals.
RUNAWAY = 1e10  # A stage that moves x by this many times its size may have no minimum.
_MOST_STEPS = 200
# The root looks at relayed agents when they seem to be done, or after tens of updates. So many
# looks are enough wherever full Newton steps suit the stage.
_MOST_LOOKS = 4
_UNUSED = 1e-3  # The use of a resource is measured against at least this share of its usual size.


@dataclass(slots=True, eq=False)
class StageQuery(Query):
    """If it `relays`, the agents first iterate by themselves, from `point` unless they are at it
    already, and the sample is taken where they have got to. If not, they stop iterating."""

    relays: bool = False


def residuals(here: Reading) -> Residuals:
    assert here.sample.totals.residuals
    return here.sample.totals.residuals


class StageSolver:
    """Solves the present `stage`, as exactly as its residuals deserve. `show` is told of iterates.

    `goal` is what the residuals of the last stage must fall to. `coordinated` counts the stages
    that took coordinated steps.
    """

    def __init__(self, model: Model, tolerance: float, relayed: bool, show: Listener) -> None:
        assert isinstance(model.cost, Augmented)
        self._model, self._tolerance, self._is_dual = model, tolerance, model.cost.is_dual
        self.relayed, self._show = relayed, show
        self.goal = max(_MARGIN * tolerance, _ROUNDING)
        self.stage: Stage | None = None
        self.coordinated = 0

    def minimize(self, x: Vector) -> Inquiry[Reading | None]:
        """From x. None if the cost is not finite there."""
        test = self.observer()
        if (here := (yield from self.read(x, test))) is None:
            return None
        if self.relayed and not self._is_done(here, x):
            here = yield from self._relay(here, test)
        self.coordinated += not self._is_done(here, x)
        search = PiecewiseSearch(test.modeler, here)
        for _ in range(_MOST_STEPS):
            self._show(here)
            if self._is_done(here, x) or not (yield from self.staged(search.advance())):
                break
            here = test.read(search.here)
        return here

    def _relay(self, first: Reading, test: Observer) -> Inquiry[Reading]:
        """Let the agents iterate. Returns their answer, or else the lowest point seen."""
        best = first
        for _ in range(_MOST_LOOKS):
            if (here := (yield from self.read(first.point, test, relays=True))) is None:
                break
            is_done = self._is_done(here, first.point)
            if here.objective <= best.objective + is_done * best.slack:
                best = here
                if is_done:
                    break
        return (yield from self.read(best.point, test)) or first

    def _is_done(self, here: Reading, start: Vector) -> bool:
        share = _INEXACT**2 if self._is_dual else _INEXACT  # Plans magnify an error in the prices.
        enough = max(share * min(residuals(here).largest, 1.0), self.goal / 10)
        return self.error(here) <= enough or self.has_run_away(here, start)

    def observer(self) -> Observer:
        """A new one for each stage, whose costs cannot be compared with the last one's."""
        test = Observer(self._model, self._tolerance)
        test.modeler.dense = True
        return test

    def read(
        self, x: Vector, test: Observer | None = None, relays: bool = False
    ) -> Inquiry[Reading | None]:
        test = test or self.observer()
        sample = yield StageQuery(x, curvature=True, whole=True, stage=self.stage, relays=relays)
        return test.read(test.modeler.fit(sample)) if sample else None

    def staged(self, inquiry: Inquiry[_T]) -> Inquiry[_T]:
        """The inquiry, with the present stage in each of its queries."""

        def ask(query: Query) -> Inquiry[Sample | None]:
            return (yield replace(query, stage=self.stage))

        return drive(inquiry, ask)

    def error(self, here: Reading) -> float:
        """How far the point is from the stage's minimum; for prices, how far off the totals are."""
        return float(self.excess(here).max()) if self._is_dual else here.error

    def excess(self, here: Reading) -> Vector:
        """For each resource: by what share it misses its limit, where that has a price."""
        x, totals, region = here.point, here.sample.totals, self._model.region
        slope = totals.gradient + region.linear
        falls_up = (x < region.upper) * -(slope + np.where(x >= 0, region.l1, -region.l1))
        falls_down = (x > region.lower) * (slope + np.where(x > 0, region.l1, -region.l1))
        return np.maximum(np.maximum(falls_up, falls_down), 0.0) / (totals.gross_gradient + _UNUSED)

    def has_run_away(self, here: Reading, start: Vector) -> bool:
        return norm(here.point) > RUNAWAY * max(1.0, 0.0 if self._is_dual else norm(start))
