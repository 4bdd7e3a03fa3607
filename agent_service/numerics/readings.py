"""The numbers that ride up the tree with a model, and say how far its point is from the answer."""

from __future__ import annotations

from operator import add
from typing import NamedTuple


class Readings(NamedTuple):
    """Of a group of agents. The first `_SUMMED` are sums over them, and the rest the largest.

    A *pair* is a slack and its multiplier. A *step* is the last whole Newton step, however much of
    it was taken. A relative size is that of a residual beside the terms that make it.
    """

    objective: float = 0.0
    gross_objective: float = 0.0  # Without cancellation.
    gap: float = 0.0  # Slack times multiplier, over all pairs.
    pairs: float = 0.0
    # For a line search, the merit is `smoothed + mu * barrier`, and it changes along the step at
    # the rate `descent`. `broken` sums the rows' residuals, each in its row's unit.
    smoothed: float = 0.0
    barrier: float = 0.0
    descent: float = 0.0
    broken: float = 0.0
    # Squared lengths, in the user's units: of the step, of the point, and of a usual point.
    step_squared: float = 0.0
    point_squared: float = 0.0
    usual_squared: float = 0.0
    # What `spread` and `imbalance` are the largest of, summed.
    spreads: float = 0.0
    imbalances: float = 0.0
    # At the point that the agents keep in case the run fails: the objective, and the squared
    # distance to the present point.
    kept_objective: float = 0.0
    kept_squared: float = 0.0

    violation: float = 0.0  # Of a limit, relative.
    primal: float = 0.0  # The same with its slack, which is what a step removes.
    dual: float = 0.0  # The Lagrangian's slope along a private variable, relative.
    spread: float = 0.0  # Between two copies of a shared number, relative.
    imbalance: float = 0.0  # The Lagrangian's slope along a shared number, relative.
    overlap: float = 0.0  # The lesser of a pair's two numbers, relative.
    kink: float = 0.0  # How far the point is from where a prox puts it, relative.
    step: float = 0.0  # Of any variable, relative.
    fresh_step: float = 0.0  # The same, of the agents that are not late.
    dual_step: float = 0.0  # Of any multiplier that has an end, relative.
    primal_cut: float = 0.0  # The shares of the step that could not be taken.
    dual_cut: float = 0.0
    shift: float = 0.0  # The curvature that was added to make a model convex.
    unit: float = 0.0  # The cost's usual size.
    kept_violation: float = 0.0
    kept_distance: float = 0.0  # Of any variable, relative.
    updates: float = -1e18  # Negated, so that the largest is the fewest.
    # Flags, 0 or 1.
    late: float = 0.0  # Some agent's model stands from an earlier wave.
    undefined: float = 0.0  # A cost or a limit is not finite at the trial point.
    flat: float = 0.0  # The model has no curvature along some direction of the shared numbers.
    priced: float = 0.0  # The shared numbers are prices, not variables.
    nonconvex: float = 0.0  # The limits are not known to be convex.
    proximal: float = 0.0  # A term is known only by its prox.

    def merged(self, other: Readings) -> Readings:
        sums = map(add, self[:_SUMMED], other[:_SUMMED])
        rest = zip(self[_SUMMED:], other[_SUMMED:], strict=True)
        return Readings._make([*sums, *[b if b > a else a for a, b in rest]])


_SUMMED = Readings._fields.index("violation")
