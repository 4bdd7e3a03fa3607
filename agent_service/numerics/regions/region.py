"""A convex regularizer G and a convex feasible set K."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from agent_service.errors import InputError
from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.numerics.regions.constrained import Constrained
from agent_service.numerics.regions.constraints import Ball, Constraint, Simplex, per_entry
from agent_service.numerics.regions.envelopes import GroupEnvelope, OpaqueEnvelope
from agent_service.numerics.regions.groups import Groups
from agent_service.numerics.regions.kernels import EPS, active_set, newton_point
from agent_service.numerics.regions.polyhedral import Kinks

# Constraints with no closed-form projection are solved with dense matrices of this size at most.
MAX_CONSTRAINED_VARIABLES = 1024
_ROUNDING = 16 * EPS  # Of a sum of many terms.


def _floats(array: ArrayLike) -> Vector:
    """The one array type for which kernels are compiled."""
    floats = np.ascontiguousarray(array, dtype=float)
    return floats if floats.flags.writeable else floats.copy()


def _disjoint(groups: Sequence[tuple[ArrayLike, float]], n: int) -> list[tuple[Indices, float]]:
    checked = [(np.array(group, dtype=np.intp), float(weight)) for group, weight in groups]
    seen: set[int] = set()
    for group, weight in checked:
        if not 0 <= weight < math.inf:
            raise InputError(f"a group's weight must be finite and at least 0, not {weight}")
        for i in group.tolist():
            if not 0 <= i < n:
                raise InputError(f"groups: position {i} is not from 0 to {n - 1}")
            if i in seen:
                raise InputError(f"groups must not overlap, but variable {i} is listed twice")
            seen.add(i)
    return [(group, weight) for group, weight in checked if weight and group.size]


class Region:
    """G(x) = l1'|x| + linear'x + sum of weight * |x[group]| + penalty_value(x), and
    K = {lower <= x <= upper, every constraint <= 0}.

    `prox(v, step)` is the proximal map of `penalty_value`, and is called with scalar steps. A
    subclass may instead override the methods `prox` and `project`, which then define G and K.
    """

    def __init__(
        self,
        dimension: int,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        l1: ArrayLike | None = None,
        linear: ArrayLike | None = None,
        groups: Sequence[tuple[ArrayLike, float]] = (),
        constraints: Sequence[Constraint] = (),
        prox: Callable[[Vector, float], Vector] | None = None,
        penalty_value: Callable[[Vector], float] | None = None,
    ) -> None:
        self.dimension = dimension
        self.lower = per_entry(lower, -math.inf, dimension, "the lower bound")
        self.upper = per_entry(upper, math.inf, dimension, "the upper bound")
        self.l1 = per_entry(l1, 0.0, dimension, "l1")
        self.linear = per_entry(linear, 0.0, dimension, "linear")
        self.groups = _disjoint(groups, dimension)
        self.constraints = tuple(constraints)
        self._own_prox, self._own_value = prox, penalty_value
        self._check()
        kind = type(self)
        self._overridden = kind.prox is not Region.prox or kind.project is not Region.project
        self._kinks = Kinks(self.l1, self.lower, self.upper)
        self._groups = Groups(self.groups, dimension)
        self._kinked = bool(self.l1.any() or np.isfinite([self.lower, self.upper]).any())
        self.separable = not (self.groups or self.constraints or prox or self._overridden)
        # Whether G or K has faces that only its proximal map reveals.
        self.opaque = bool(self.groups or prox or self._overridden)
        self.plain = self.separable and not (self._kinked or self.linear.any())

    def _check(self) -> None:
        if (crossed := np.flatnonzero(self.lower > self.upper)).size:
            raise InputError(
                f"the feasible set is empty: the lower bound of variable {crossed[0]} "
                "is above its upper bound"
            )
        if (self.l1 < 0).any():
            raise InputError("l1 must be at least 0")
        if self._own_value and not self._own_prox:
            raise InputError("a regularizer of your own needs its `prox` as well as its value")
        for constraint in self.constraints:
            if constraint.dimension not in (None, self.dimension):
                raise InputError(
                    f"a constraint has {constraint.dimension} variables, not {self.dimension}"
                )

    def own_term(self) -> "Region | None":
        """The user's own term alone, if there is one."""
        if self._own_prox is None:
            return None
        return Region(self.dimension, prox=self._own_prox, penalty_value=self._own_value)

    def value(self, x: Vector) -> float:
        """G(x), whether or not x is feasible."""
        if self.plain:
            return 0.0
        total = self.l1 @ np.abs(x) + self.linear @ x
        total += sum(weight * np.linalg.norm(x[group]) for group, weight in self.groups)
        return float(total + (self._own_value(x) if self._own_value else 0.0))

    def violation(self, x: Vector) -> float:
        """The most by which x breaks a bound or a constraint; 0 if it is feasible."""
        excess = [self.lower - x, x - self.upper, *(each.values(x) for each in self.constraints)]
        if type(self).project is not Region.project:
            excess.append(np.abs(x - self.project(x)))
        return float(np.concatenate(excess).max(initial=0.0))

    def contains(self, x: Vector) -> bool:
        """Whether x is feasible, up to the rounding of each constraint's terms."""
        if self._overridden:
            return not self.violation(x)
        return bool(((self.lower <= x) & (x <= self.upper)).all()) and all(
            (each.values(x) <= _ROUNDING * np.abs(each.jacobian(x)) @ np.abs(x)).all()
            for each in self.constraints
        )

    def project(self, x: Vector) -> Vector:
        """The point of K nearest to x. Raises InputError if K is empty."""
        x = _floats(x)
        if not self.constraints:
            return self._kinks.clip(x)
        if (u := self._nearest(x)) is not None:
            return u
        box = Kinks(np.zeros(self.dimension), self.lower, self.upper)
        return Constrained(box, self.constraints, math.inf).minimize(self._metric(1.0), 0 * x, x)

    def prox(self, v: Vector, step: float | Vector) -> Vector:
        """The minimizer over K of G(u) + sum (u - v)^2 / (2 step), for step > 0."""
        v = _floats(v)
        u = v - step * self.linear
        if self._own_prox is None:
            if (closed := self._closed_prox(u, step)) is not None:
                return closed
        elif np.ptp(step) == 0 and not (self._kinked or self.groups or self.constraints):
            return self._own(u, float(np.max(step)))
        return self._general(self._metric(step), self.linear, v, math.inf)

    def minimize(
        self, curvature: Matrix, gradient: Vector, x: Vector, penalty: float = math.inf
    ) -> Vector:
        """The minimizer over K of gradient'(u - x) + (u - x)' curvature (u - x) / 2 + G(u).

        `curvature` is positive definite, and x need not be feasible. A finite `penalty` c replaces
        the constraints, but not the box, by c * max(0, g_1(u), ..., g_p(u)). Raises InputError if
        K is empty and there is no penalty.
        """
        curvature, x = _floats(curvature), _floats(x)
        if self.separable:
            gradient = gradient + self.linear
            if self._kinked:
                return active_set(curvature, gradient, x, self.l1, self.lower, self.upper)
            return newton_point(curvature, gradient, x)
        if not math.isfinite(curvature.sum() + gradient @ x):
            return np.full(self.dimension, math.nan)
        if self._overridden:
            envelope = OpaqueEnvelope(self.prox, curvature, gradient)
            return envelope.finish(newton_point, curvature, gradient, x)[1]
        return self._general(curvature, gradient + self.linear, x, penalty)

    def _metric(self, step: float | Vector) -> Matrix:
        if self.dimension > MAX_CONSTRAINED_VARIABLES:
            raise InputError(
                f"this mix of constraints and regularizers allows {MAX_CONSTRAINED_VARIABLES} "
                f"variables, not {self.dimension}; use bounds, or a ball or simplex alone"
            )
        return np.diag(np.ones(self.dimension) / step)

    def _own(self, v: Vector, step: float) -> Vector:
        assert self._own_prox is not None
        u = np.array(self._own_prox(v.copy(), step), dtype=float)
        if u.shape != v.shape:
            raise InputError(f"your prox must return {v.size} numbers, not shape {u.shape}")
        return u

    def _nearest(self, x: Vector) -> Vector | None:
        """The projection, if K is a ball or a simplex alone."""
        only, *others = self.constraints
        if isinstance(only, Ball | Simplex) and not others:
            return only.nearest(x, self.lower, self.upper)
        return None

    def _closed_prox(self, v: Vector, step: float | Vector) -> Vector | None:
        """The proximal map without the linear term, where it needs no dense matrix."""
        cut = step * self.l1
        u = v - np.minimum(np.maximum(v, -cut), cut)
        if not self.constraints:
            if self.groups:
                return self._groups.shrink(u, np.full(v.size, step), self._kinks)
            return self.project(u)
        if self.groups or np.ptp(step):
            return None
        if ((self.lower >= 0) | (cut == 0)).all():
            return self._nearest(v - cut)
        first = self.constraints[0]
        return self._nearest(u) if isinstance(first, Ball) and not first.center.any() else None

    def _general(self, curvature: Matrix, gradient: Vector, x: Vector, penalty: float) -> Vector:
        """`minimize` in layers: a user's term around the groups, around the constraints."""
        constrained = Constrained(self._kinks, self.constraints, penalty)

        def known(curvature: Matrix, gradient: Vector, x: Vector) -> Vector:
            if not self.groups:
                return constrained.minimize(curvature, gradient, x)
            envelope = GroupEnvelope(self._groups, curvature, gradient, x)
            return self._kinks.clip(envelope.finish(constrained.minimize, curvature, gradient, x))

        if self._own_prox is None:
            return known(curvature, gradient, x)
        u, point = OpaqueEnvelope(self._own, curvature, gradient).finish(
            known, curvature, gradient, x
        )
        # The two agree to rounding, and each has the exact zeros and bounds of its own terms.
        grouped = (self._groups.weight > 0) & (u == 0)
        return np.where(self._kinks.free(u) & ~grouped, self._kinks.clip(point), u)
