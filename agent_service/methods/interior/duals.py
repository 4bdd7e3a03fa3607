"""The multipliers and slacks of an agent's rows. They never leave it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agent_service.methods.interior.rows import Rows
from agent_service.numerics.arrays import Vector


class Duals(NamedTuple):
    """By row, the multiplier `y`. By pair, the slack `t` and the multiplier's distance `s` from its
    end, which is kept apart from y because it falls far below y's rounding. Or a step of these."""

    y: Vector
    t: Vector
    s: Vector

    @classmethod
    def central(cls, rows: Rows, c: Vector, room: Vector, mu: float) -> Duals:
        """With every product `mu`. A limit's slack is at least its `room`; a kink's are exact."""
        t = np.maximum(-rows.sign * c[rows.row], room[rows.row])
        s = mu / t
        if len(kinked := np.flatnonzero(rows.is_kink[rows.row])):
            row = rows.row[kinked]
            width = rows.high[row] - rows.low[row]
            pull = rows.sign[kinked] * c[row] * width / mu
            root = np.hypot(pull, 2)
            s[kinked] = 2 * width / (2 + np.where(pull > 0, 4 / (root + abs(pull)), root - pull))
            t[kinked] = mu / s[kinked]
        y = np.zeros(len(c))
        y[rows.row] = rows.end + rows.sign * s
        return cls(y, t, s)

    def residuals(self, rows: Rows, c: Vector) -> Vector:
        return c + rows.by_row(rows.sign * self.t)

    def compliance(self, rows: Rows) -> Vector:
        """How far each row gives way for each unit that its multiplier grows."""
        return rows.by_row(self.t / self.s)

    def pressure(self, rows: Rows) -> Vector:
        """What each unit of mu adds to a row's value in Newton's equations."""
        return rows.by_row(rows.sign / self.s)

    def step(self, rows: Rows, dy: Vector, mu: float) -> Duals:
        """Newton's step, given its part in y."""
        ds = rows.sign * dy[rows.row]
        return Duals(dy, (mu - self.t * ds) / self.s - self.t, ds)

    def moved(self, rows: Rows, step: Duals, primal: float, dual: float) -> Duals:
        y, s = self.y + dual * step.y, self.s + dual * step.s
        y[rows.row] = rows.end + rows.sign * s
        return Duals(y, self.t + primal * step.t, s)


def longest(values: Vector, steps: Vector, share: float) -> float:
    """The most of `steps`, up to all, that takes no more than that share of any positive value."""
    return share / max(float((-steps / values).max(initial=0.0)), share)
