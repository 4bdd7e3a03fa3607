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

from agent_service.numerics.arrays import Indices, Matrix, Vector, kernel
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
    places = [keys.searchsorted(front.keys) for front in fronts]
    stiffest, spreads = np.full(len(keys), -np.inf), np.zeros(2)
    parts = [(np.ascontiguousarray(one.table), np.ascontiguousarray(one.z)) for one in fronts]
    for part, at in zip(parts, places, strict=True):
        _take_anchors(*part, at, stiffest, table)
    for part, at in zip(parts, places, strict=True):
        _add(*part, at, table, z, spreads)
    readings = reduce(Readings.merged, [front.readings for front in fronts])
    spread, total = spreads.tolist()
    return Front(keys, table, z, readings.merged(Readings(spread=spread, spreads=total)))


@kernel
def _take_anchors(own: Matrix, own_z: Matrix, at: Indices, stiffest: Vector, table: Matrix) -> None:
    for i in range(len(at)):
        if not own_z[i, i] <= stiffest[at[i]]:
            stiffest[at[i]] = own_z[i, i]
            for column in range(HOLDERS, COLUMNS):
                table[at[i], column] = own[i, column]


@kernel
def _add(own: Matrix, own_z: Matrix, at: Indices, table: Matrix, z: Matrix, spread: Vector) -> None:
    """Add one front, moved to the table's anchors. `spread` has the longest move, and their sum."""
    for j in range(len(at)):
        anchor, length = table[at[j], ANCHOR], table[at[j], LENGTH]
        move = anchor - own[j, ANCHOR]
        spread[0] = max(spread[0], abs(move) / (abs(anchor) + NEAR_ZERO * length))
        spread[1] += abs(move) / length
        for column in range(HOLDERS):
            table[at[j], column] += own[j, column]
        for i in range(len(at)):
            table[at[i], Y] += own_z[j, i] * move
            z[at[j], at[i]] += own_z[j, i]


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
