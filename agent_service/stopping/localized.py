"""The stopping test for localized blocks, whose pooled gradient would grow with the network.

It relies on what gossip conserves instead: where all holders of a block agree on its iterate and
its trackers, those trackers are the true means, so the agents' own residuals are the true ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Protocol, runtime_checkable

import numpy as np

from agent_service.errors import NotFiniteError
from agent_service.methods.base import Method, TrackingMethod
from agent_service.numerics.arrays import Indices, Vector
from agent_service.numerics.regions.kernels import EPS
from agent_service.stopping.verdict import Verdict

_CALM_LOOKS = 2  # In a row. One could fall between a change and its arrival.
_FORGOTTEN = 1e-4  # Of its largest size so far: below this, a vector is measured as if it were 0.
_GAIN = 0.95  # A residual must fall to this share of the last window's to count as falling.
_QUICK = 0.95  # An error that shrinks by this in each sweep loses a digit in 45.
_NOISE = 1e-12  # A cost that falls by less than this share has only been rounded.
_FEWEST_LOOKS = 4  # In a window, for its mean to say anything.


@runtime_checkable
class KnowsItsGain(Protocol):
    """A method that is stopped by what the objective could still gain, not by its iterate."""

    def gain(self) -> float | None:
        """This agent's part of that. None while it is still searching, and cannot say."""


@dataclass(slots=True)
class Gauges:
    """Over some agents: the worst relative residual, and the sums of their costs and gains."""

    residual: float
    value: float
    gain: float = 0.0
    # If so, there is no residual, but for one of 1 while any agent searches.
    knows_gain: bool = False

    def __add__(self, other: Gauges) -> Gauges:
        sums = self.value + other.value, self.gain + other.gain
        return Gauges(
            max(self.residual, other.residual), *sums, self.knows_gain or other.knows_gain
        )

    @property
    def error(self) -> float:
        """What the tolerance bounds."""
        return max(self.residual, self.gain / (abs(self.value) + self.gain) if self.gain else 0.0)

    def in_words(self) -> str:
        if self.knows_gain and not self.error:
            return "no small change gains anything"
        if self.knows_gain:
            return f"small changes could still gain about {self.error:.1g} of the objective"
        return f"the relative error is about {self.error:.1g}"


class Gauge:
    """Takes one agent's readings, for one start of its method."""

    def __init__(self) -> None:
        self._peak: Vector | float = 0.0

    def read(
        self, method: Method, values: Vector, heard: Iterable[tuple[Indices, Vector]]
    ) -> Gauges:
        """`values` are those that the agent mixes, and `heard` each neighbor's latest, with their
        places. Raises NotFiniteError."""
        share = method.region.value(method.x) / method.context.holders.max()
        value = float(method.cost.value(method.x) + share)
        if isinstance(method, KnowsItsGain):
            gain = method.gain()
            gauges = Gauges(float(gain is None), value, gain or 0.0, True)
        else:
            gauges = Gauges(
                max(method.residual(), self._disagreement(method, values, heard)), value
            )
        if not math.isfinite(gauges.residual + gauges.value + gauges.gain):
            raise NotFiniteError("its cost is not finite")
        return gauges

    def _disagreement(
        self, method: Method, values: Vector, heard: Iterable[tuple[Indices, Vector]]
    ) -> float:
        n = len(method.x)
        sizes = np.abs(values).reshape(-1, n).max(axis=1)
        if isinstance(method, TrackingMethod):  # A tracker of gradients tends to 0; they do not.
            own = np.abs(method.own).reshape(-1, n).max(axis=1)
            sizes[: len(own)] += own
        self._peak = np.maximum(self._peak, sizes)
        scale = np.repeat(np.maximum(sizes, _FORGOTTEN * self._peak + 1e-300), n)
        gaps = (float((np.abs(theirs - values[at]) / scale[at]).max()) for at, theirs in heard)
        return max(gaps, default=0.0)


class LocalizedTest:
    """Tests the whole network's gauges, for one start of the method.

    Each `window` of sweeps is compared with the one before. A record would not do as the measure:
    costs are summed over copies that still disagree, so an early one can be too good to be true,
    and the residual rises on the way down from a saddle.
    """

    def __init__(self, tolerance: float, acceptable: float, window: float) -> None:
        self._tolerance, self._acceptable, self._window = tolerance, acceptable, window
        self._promised, self._calm, self._ends_at = tolerance, 0, window
        self._seen: list[Gauges] = []
        self._error = self._cost = math.inf  # The last window's means.
        self._last_error, self._last_sweeps, self._is_slow = math.inf, 0, False

    def verdict(self, gauges: Gauges, sweeps: int) -> Verdict | None:
        """A gain that is `acceptable` will do, unless it is falling quickly to the tolerance."""
        error, enough = gauges.error, self._tolerance
        if gauges.knows_gain and error <= self._acceptable:
            self._is_slow |= error > self._last_error * _QUICK ** (sweeps - self._last_sweeps)
            self._last_error, self._last_sweeps = error, sweeps
            enough = max(enough, self._acceptable * self._is_slow)
        self._calm = self._calm + 1 if error <= enough else 0
        if self._calm < _CALM_LOOKS:
            return None
        return Verdict("converged", f"Converged: {gauges.in_words()}.", objective=gauges.value)

    def stalled(self, gauges: Gauges, sweeps: int) -> bool:
        """Note a reading. True if it ends a window that gained nothing."""
        if gauges.knows_gain and gauges.residual:  # A search ends by itself.
            self._ends_at = sweeps + self._window
            return False
        self._seen.append(gauges)
        if sweeps < self._ends_at or len(self._seen) < _FEWEST_LOOKS:
            return False
        error, cost = fmean(g.error for g in self._seen), fmean(g.value for g in self._seen)
        gained = error < _GAIN * self._error or cost < self._cost - _NOISE * abs(cost)
        self._error, self._cost, self._seen, self._ends_at = error, cost, [], sweeps + self._window
        return not gained

    def tighten(self, gauges: Gauges, distance: float) -> bool:
        """The iterates are still so far off. Ask for residuals that are that much smaller, unless
        they would be rounding."""
        self._tolerance, self._calm = gauges.error * self._promised / distance / 2, 0
        return self._tolerance > EPS

    @staticmethod
    def explain(gauges: Gauges, distance: float | None = None) -> Verdict:
        found = gauges.in_words()
        if distance is not None:
            far = f"about {distance:.1g}" if distance < math.inf else "unknown"
            found = f"the relative distance from a minimum is {far}. The method auto may reach it"
        return Verdict("stopped", f"The method makes no more progress: {found}.")
