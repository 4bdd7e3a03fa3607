"""Bounds, limits and kinks in one form.

Each is a *row*: a function c(x) that adds the largest `y c(x)` to the cost, over multipliers y from
`low` to `high`. So `c <= 0` has 0 to infinity, an equality has no end, and a kink has its two
slopes. Each finite end makes a *pair*: the multiplier's distance s from it, and a slack t, with

    c(x) + t(low end) - t(high end) = 0,    s t = mu.

A row's function is a *source* less a target. The sources are the limits' values, and then x.
"""

from dataclasses import dataclass

import numpy as np

from agent_service.numerics.arrays import Indices, Vector
from agent_service.problems.program import PRIVATE, Program

_NO_LIMIT = 1e19  # Solvers' files write 1e20 for none.


@dataclass
class Sources:
    """`lower <= source <= upper`, or a kink where the `slopes` are finite."""

    lower: Vector
    upper: Vector
    slopes: Vector  # Two rows: the least and the greatest.
    keys: Indices  # Of shared resources.
    limit_rows: int

    @classmethod
    def of(cls, program: Program) -> "Sources":
        limits, region = program.limits, program.region
        lower = np.concatenate([*(limit.lower for limit in limits), region.lower])
        upper = np.concatenate([*(limit.upper for limit in limits), region.upper])
        slopes = np.outer([-np.inf, np.inf], np.ones(len(lower)))
        keys, at = np.full(len(lower), PRIVATE), 0
        for limit in limits:
            span = slice(at, at := at + len(limit.lower))
            if limit.slopes is not None:
                slopes[:, span] = limit.slopes
            if limit.keys is not None:
                keys[span] = limit.keys
        lower[lower < -_NO_LIMIT], upper[upper > _NO_LIMIT] = -np.inf, np.inf
        return cls(lower, upper, slopes, keys, at)

    def sides(self) -> tuple[Indices, Vector, Vector, Indices]:
        """Each row's source, target, ends and key. A resource's two sides have a key each."""
        is_equal = self.lower == self.upper
        capped = np.flatnonzero(np.isfinite(self.upper) & (self.slopes[0] < self.slopes[1]))
        floored = np.flatnonzero(np.isfinite(self.lower) & ~is_equal)
        source = np.concatenate((capped, floored))
        ends = self.slopes[:, source]
        ends[0, : len(capped)][~is_equal[capped]] = ends[1, len(capped) :] = 0.0
        keys = self.keys[source]
        keys = np.where(keys == PRIVATE, PRIVATE, 2 * keys + (ends[1] == 0))
        return source, np.concatenate((self.upper[capped], self.lower[floored])), ends, keys


class Rows:
    """By row: `source`, `target`, `low`, `high`. By pair: its `row`, its `end`, and its `sign`,
    which is 1 at a low end. `priced` lists the resources' rows, in the order of their keys."""

    def __init__(self, sources: Sources, l1: Vector, holders: Vector, fines: Vector | None) -> None:
        """`holders` counts the agents that split each resource's limit. With `fines`, there are no
        kinks, and a source may break its limits at that price, unless the price is infinite."""
        source, target, ends, keys = sources.sides()
        self.is_limit = ~np.isfinite(ends).all(axis=0)
        if fines is None:
            kinked = np.flatnonzero(l1)
            source = np.concatenate((source, sources.limit_rows + kinked))
            target = np.concatenate((target, np.zeros(len(kinked))))
            ends = np.hstack((ends, [-l1[kinked], l1[kinked]]))
            self.is_limit = np.concatenate((self.is_limit, np.zeros(len(kinked), bool)))
        else:
            source, target, keys = source[self.is_limit], target[self.is_limit], keys[self.is_limit]
            ends = np.clip(ends[:, self.is_limit], -fines[source], fines[source])
            self.is_limit = np.ones(len(source), bool)
        self.source, self.target, (self.low, self.high) = source, target, ends
        self.priced = np.flatnonzero(keys != PRIVATE)[np.argsort(keys[keys != PRIVATE])]
        if len(self.priced):
            self.target[self.priced] /= holders
        side, self.row = np.nonzero(np.isfinite(ends))
        self.end, self.sign = ends[side, self.row], 1.0 - 2 * side
        self.is_kink = np.isfinite(self.low) & np.isfinite(self.high)
        self.is_bound = (source >= sources.limit_rows) & ~self.is_kink
        self._sources = len(sources.lower)

    def by_row(self, of_pairs: Vector) -> Vector:
        return np.bincount(self.row, of_pairs, len(self.source)).astype(float, copy=False)

    def by_source(self, of_rows: Vector) -> Vector:
        return np.bincount(self.source, of_rows, self._sources).astype(float, copy=False)

    def excess(self, c: Vector) -> Vector:
        """By how much each row breaks its limit."""
        return self.is_limit * np.maximum(c * (self.high > 0), -c * (self.low < 0))

    def kinks_cost(self, c: Vector) -> float:
        kinks = self.is_kink
        return float(np.maximum(self.low[kinks] * c[kinks], self.high[kinks] * c[kinks]).sum())
