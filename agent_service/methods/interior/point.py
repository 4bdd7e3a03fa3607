"""One agent's primal-dual iterate, and how it moves."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from agent_service.errors import NotFiniteError
from agent_service.methods.interior.duals import Duals
from agent_service.methods.interior.envelopes import Envelope
from agent_service.methods.interior.evaluator import Evaluation, Evaluator
from agent_service.methods.interior.rows import Rows
from agent_service.methods.interior.sharing import Sharing
from agent_service.methods.interior.units import Units
from agent_service.numerics.arrays import Vector
from agent_service.problems.program import Multipliers, Program

# In usual units. The compliance of an equality keeps its model finite, and makes dependent rows
# harmless. It acts on the step alone, so it does not move the answer.
_SOFTNESS, _FIXED_SOFTNESS = 1e-7, 1e-13
_PUSH = 0.1  # A cold start lies this share of a usual length inside its bounds.
_HALVINGS = 30
_DAMPING, _FADING, _LEAST_DAMPING = 0.1, 30.0, 1e-5  # A curvature that is added, in usual units.


class Direction(NamedTuple):
    """Newton's step, and the longest shares of its primal and its dual part."""

    dx: Vector
    duals: Duals
    primal: float
    dual: float


class Point:
    """`x` is within the bounds, `here` is the program there, and `c` the values of its `rows`.

    If it `is_elastic`, the only cost is a fine for breaking a limit. A shared variable may then
    leave its bounds too, since another agent's may exclude them.
    """

    def __init__(
        self, program: Program, sharing: Sharing, units: Units, x: Vector, mu: float, elastic: bool
    ) -> None:
        """Raises NotFiniteError."""
        self.program, self.sharing, self.evaluator = program, sharing, Evaluator(program)
        self.units, self.is_elastic, self.mu = units, elastic, mu
        region, sources = program.region, sharing.sources
        sizes = np.concatenate((units.rows, units.lengths))
        fines = units.cost / sizes if elastic else None
        if fines is not None:
            fines[sources.limit_rows + sharing.private] = np.inf
        l1 = region.l1 / sharing.holders
        self.rows = rows = Rows(sources, l1, sharing.resource_holders, fines)
        self.linear = (not elastic) * region.linear / sharing.holders
        self.row_units = sizes[rows.source]
        is_fixed = np.isinf(rows.low) & np.isinf(rows.high)
        softness = np.where(rows.is_bound, _FIXED_SOFTNESS * is_fixed, _SOFTNESS)
        self.softness = softness * self.row_units**2 / units.cost
        terms = [] if elastic else program.proximals
        self.envelopes = [Envelope(term, units.lengths, units.cost) for term in terms]
        room = (mu / units.cost) ** 0.5
        push = _PUSH * room * np.minimum(units.lengths, region.upper - region.lower)
        self.center = np.clip(x, region.lower + push, region.upper - push)
        self._box = (-np.inf, np.inf) if elastic else (region.lower, region.upper)
        self._take(self.center, self.evaluator.at(self.center, not elastic))
        rooms = np.where(rows.is_bound, 0.0, np.maximum(room * self.row_units, np.abs(self.c)))
        self.duals = Duals.central(rows, self.c, rooms, mu)
        # Until there are multipliers, the model lacks the curvature of curved equalities.
        self.damping = _DAMPING * room * (not self.evaluator.is_linear)

    def damp(self, has_missed: bool) -> None:
        """Shorten the next steps if the model has missed, as Levenberg's method does."""
        faded = self.damping / _FADING if self.damping > _LEAST_DAMPING else 0.0
        self.damping = max(_FADING**0.5 * self.damping, _DAMPING) if has_missed else faded

    def _take(self, x: Vector, here: Evaluation) -> None:
        for envelope in self.envelopes:
            envelope.move_to(x)
        self.x, self.here, self.c = x, here, here.sources[self.rows.source] - self.rows.target

    def pull(self, of_rows: Vector) -> Vector:
        """The rows' gradients, weighted and summed."""
        weights, count = self.rows.by_source(of_rows), self.sharing.sources.limit_rows
        return weights[:count] @ self.here.jacobian + weights[count:]

    def move(self, x: Vector, duals: Duals, step: Direction) -> None:
        """By the step's shares, from that x and those duals. Raises NotFiniteError."""
        moved = np.clip(x + step.primal * step.dx, *self._box)
        self._take(moved, self.evaluator.at(moved, not self.is_elastic))
        self.duals = duals.moved(self.rows, step.duals, step.primal, step.dual)

    def advance(self, step: Direction, bend: float) -> Direction:
        """Take as much of the step as the bounds allow, and as this agent's model holds for.
        `bend` is the cost's curvature along all of it. Returns the step as it was taken."""
        x, duals, before = self.x, self.duals, self.here
        for _ in range(_HALVINGS):
            try:
                self.move(x, duals, step)
                if self._held(before, self.x - x, step.primal**2 * bend):
                    return step
            except NotFiniteError:
                pass
            step = step._replace(primal=step.primal / 2, dual=min(step.dual, step.primal / 2))
        self._take(x, before)
        self.duals = duals
        return step._replace(primal=0.0, dual=0.0)

    def _held(self, before: Evaluation, d: Vector, bend: float) -> bool:
        """Whether the cost and the limits missed their models by less than those models' terms."""
        after, count, units = self.here, self.sharing.sources.limit_rows, self.units
        miss = after.value - before.value - before.gradient @ d - bend / 2
        allowed = (np.abs(before.gradient) @ np.abs(d) + abs(bend)) / 2
        if miss > allowed + _PUSH * units.cost + 1e-12 * abs(after.value):
            return False
        if self.evaluator.is_linear:
            return True
        misses = np.abs((after.sources - before.sources)[:count] - before.jacobian @ d)
        terms = abs(before.jacobian) @ np.abs(d) + np.abs(before.sources[:count]) + units.rows
        return bool((misses <= terms).all())

    def violation(self) -> float:
        """Of this agent's own limits, each in its usual size."""
        excess = self.rows.excess(self.c) / self.row_units
        excess[self.rows.priced] = 0.0
        return float(excess.max(initial=0.0))

    def objective(self) -> float:
        terms = sum(envelope.true_value for envelope in self.envelopes)
        kinks = 0.0 if self.is_elastic else self.rows.kinks_cost(self.c)
        return float(self.here.value + self.linear @ self.x + kinks + terms)

    def is_active(self) -> np.ndarray:
        """By pair: whether its slack, and not its multiplier, is what tends to zero."""
        units = self.row_units[self.rows.row]
        return self.duals.t / units < self.duals.s * units / self.units.cost

    def multipliers(self, reach: float) -> Multipliers:
        """A limit that is farther than `reach` usual sizes has a multiplier of exactly 0."""
        rows, count = self.rows, self.sharing.sources.limit_rows
        y = self.duals.y * rows.is_limit
        if reach < np.inf:
            is_far = ~self.is_active() & (self.duals.t > reach * self.row_units[rows.row])
            y[rows.row[is_far]] = 0.0
        y, ends = rows.by_source(y), [0, *accumulate(len(one.lower) for one in self.program.limits)]
        return Multipliers(y[count:], [y[start:end] for start, end in pairwise(ends)])

    def snapped(self, reach: float) -> Vector:
        """x, with each variable that is within `reach` of its size from an active bound or kink
        put exactly there."""
        rows, count, x = self.rows, self.sharing.sources.limit_rows, self.x.copy()
        for envelope in self.envelopes:
            x[envelope.places] = envelope.nearest
        is_near = np.abs(self.c) <= reach * np.maximum(np.abs(rows.target), np.abs(x).max())
        is_near &= np.abs(self.c) <= reach * (np.abs(rows.target) + self.row_units)
        is_held = (rows.by_row(~self.is_active()) == 0) & is_near & (rows.source >= count)
        x[rows.source[is_held] - count] = rows.target[is_held]
        return np.clip(x, self.program.region.lower, self.program.region.upper)
