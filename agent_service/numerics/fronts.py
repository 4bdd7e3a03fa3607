"""A front: the quadratic model (y, z) of a group of agents, in the numbers that others share too.

Fronts are added up a tree, and each number is eliminated where its last holder joins the sum. That
is a multifrontal factorization, so the values that come back down are an exact Newton step for the
whole network. A model is written in the step from its own `ANCHOR`, not from zero: its rounding
errors then shrink with the steps, and each wave refines the solution of the one before.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.numerics.elimination import eliminate
from agent_service.numerics.readings import Readings

# The columns of a front's table. The first five are summed.
#   Y, Y_MU    the slope at the anchor is `Y + mu * Y_MU`
#   RESIDUAL   the Lagrangian's own slope, and GROSS the size of its terms
#   COUNT      the holders in this group, of HOLDERS in all
#   LENGTH     a usual size of the number, and METRIC a usual curvature along it
Y, Y_MU, RESIDUAL, GROSS, COUNT, HOLDERS, ANCHOR, LENGTH, METRIC = range(COLUMNS := 9)
NEAR_ZERO = 0.1  # A number is measured against itself plus this share of its usual size.


@dataclass(slots=True, eq=False)
class Front:
    """`keys` rise, and `table` and `z` have a row for each."""

    keys: Indices
    table: Matrix
    z: Matrix
    readings: Readings


@dataclass(slots=True, eq=False)
class Values:
    """Where some shared numbers are to go: `anchor + step`, which is kept in two parts because the
    sum would round the step."""

    keys: Indices
    anchor: Vector
    step: Vector

    def at(self, keys: Indices) -> Values:
        places = np.searchsorted(self.keys, keys)
        return Values(keys, self.anchor[places], self.step[places])

    def step_from(self, front: Front) -> Vector:
        own = self.at(front.keys)
        return (own.anchor - front.table[:, ANCHOR]) + own.step


def no_front(readings: Readings) -> Front:
    """Readings alone."""
    return Front(np.empty(0, np.intp), np.empty((0, COLUMNS)), np.empty((0, 0)), readings)


NO_VALUES = Values(np.empty(0, np.intp), np.empty(0), np.empty(0))


def add_fronts(fronts: list[Front]) -> Front:
    """Each number keeps the anchor of its stiffest model, which a move would round the most."""
    if len(fronts) == 1:
        return fronts[0]
    keys = np.unique(np.concatenate([front.keys for front in fronts]))
    table, z = np.zeros((len(keys), COLUMNS)), np.zeros((len(keys), len(keys)))
    places = [np.searchsorted(keys, front.keys) for front in fronts]
    stiffest = np.full(len(keys), -np.inf)
    for front, at in zip(fronts, places, strict=True):
        is_stiffer = front.z.diagonal() > stiffest[at]
        stiffest[at[is_stiffer]] = front.z.diagonal()[is_stiffer]
        table[at[is_stiffer], HOLDERS:] = front.table[is_stiffer, HOLDERS:]
    spread = spreads = 0.0
    for front, at in zip(fronts, places, strict=True):
        anchor, length = table[at, ANCHOR], table[at, LENGTH]
        move = anchor - front.table[:, ANCHOR]
        table[at, :HOLDERS] += front.table[:, :HOLDERS]
        table[at, Y] += front.z @ move
        z[at[:, None], at] += front.z
        spread = (np.abs(move) / (np.abs(anchor) + NEAR_ZERO * length)).max(initial=spread)
        spreads += np.abs(move) @ (1 / length)
    readings = reduce(Readings.merged, [front.readings for front in fronts])
    return Front(keys, table, z, readings.merged(Readings(spread=spread, spreads=spreads)))


class Separated:
    """A sum of fronts, split into the numbers that are `gone` and the `front` of the rest."""

    def __init__(self, whole: Front, is_gone: np.ndarray, hint: float) -> None:
        """`hint` is the last `shift`. Raises NotFiniteError."""
        self._whole, table = whole, whole.table
        self._gone, self._kept = gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
        reduced = eliminate(whole.z, table[:, :RESIDUAL], gone, kept, table[:, METRIC], hint)
        self._recover, self.shift = reduced.recover, reduced.shift
        done, rest = table[gone], table[kept]
        rest[:, :RESIDUAL], residuals = reduced.slopes, np.abs(done[:, RESIDUAL])
        found = Readings(
            imbalance=(residuals / done[:, GROSS]).max(initial=0.0),
            imbalances=float(residuals @ (1 / (done[:, METRIC] * done[:, LENGTH]))),
            shift=self.shift,
            flat=reduced.is_flat,
        )
        self.front = Front(whole.keys[kept], rest, reduced.matrix, whole.readings.merged(found))

    def expand(self, values: Values, mu: float) -> Values:
        """The values of all numbers in the sum, given those of `front`."""
        step = np.empty(len(self._whole.keys))
        step[self._kept] = known = values.step_from(self.front)
        step[self._gone] = self._recover(known, mu)
        return Values(self._whole.keys, self._whole.table[:, ANCHOR], step)
