"""What only one agent knows beside its smooth cost: its bounds, its constraints, and its prox."""

from typing import Any, NamedTuple

import numpy as np

from agent_service.errors import InputError
from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.numerics.differences import Differences
from agent_service.numerics.regions.constraints import checked_linear
from agent_service.problems.custom.cost import Cost, call_on_copies, numbers, or_nan
from agent_service.problems.custom.feasible import Sides, bounds_from, stated_constraints
from agent_service.problems.program import AnyMatrix, Limit, LinearLimit, Proximal

_INEXACT_PROX = 1e-5  # A prox may itself be an iteration, and be off by this share.


class CodedLimit(Limit):
    """scipy's NonlinearConstraint. Differences stand in for the derivatives that it lacks."""

    def __init__(self, given: Any, start: Vector, box: Matrix, title: str) -> None:
        self._sides = sides = Sides.of(given, start, box, title)
        self._hess = hess if callable(hess := getattr(given, "hess", None)) else None
        self.upper, self.lower = sides.both.reshape(2, -1)
        self.is_convex = sides.seem_convex(start)

    def linearize(self, x: Vector) -> tuple[Vector, AnyMatrix]:
        return self._sides.whole(x), self._sides.whole_jacobian(x)

    def curvature(self, x: Vector, weights: Vector) -> AnyMatrix:
        sides, size = self._sides, len(x)
        if self._hess is None:
            pull = or_nan(lambda u: weights @ sides.whole_jacobian(u), size)
            return Differences(pull, sides.typical, *sides.box).hessian(x, pull(x))
        given = self._hess(x.copy(), weights.copy())
        if hasattr(given, "matmat"):  # scipy allows a LinearOperator.
            given = given.matmat(np.eye(size))
        if hasattr(given, "tocsr") and given.shape == (size, size):
            return given.tocsr().astype(float)
        return numbers(given, size * size, f"{sides.title}.hess").reshape(size, size)


class EmbeddedLimit(Limit):
    """A limit on the entries at `places`, as one on all `size` entries."""

    def __init__(self, inner: Limit, places: Indices, size: int) -> None:
        self._inner, self._places, self._spread = inner, places, np.eye(size)[places]
        self.lower, self.upper = inner.lower, inner.upper
        self.is_linear, self.is_convex = inner.is_linear, inner.is_convex

    def linearize(self, x: Vector) -> tuple[Vector, AnyMatrix]:
        values, jacobian = self._inner.linearize(x[self._places])
        return values, jacobian @ self._spread

    def curvature(self, x: Vector, weights: Vector) -> AnyMatrix:
        return self._spread.T @ (self._inner.curvature(x[self._places], weights) @ self._spread)


class Own(NamedTuple):
    """In the cost's own variables. `limits` has one for each constraint that the user gave."""

    bounds: Matrix
    limits: list[Limit]
    proximals: list[Proximal]

    def binds(self, start: Vector) -> np.ndarray:
        """Which variables any of the limits acts on."""
        bound = np.isfinite(self.bounds[0]) | np.isfinite(self.bounds[1])
        for limit in self.limits:
            if not limit.is_linear:
                return np.ones(len(start), bool)
            bound |= np.asarray(abs(limit.linearize(start)[1]).sum(axis=0)).ravel() > 0
        return bound


def own_parts(cost: Cost, owner: str, start: Vector, box: Matrix, check: bool) -> Own:
    """`box` has the bounds that all agents share. Raises InputError."""
    try:
        given = (None, None) if cost.bounds is None else cost.bounds
        bounds = np.array(bounds_from(given, len(start))).T
        both = np.sort([np.maximum(bounds[0], box[0]), np.minimum(bounds[1], box[1])], axis=0)
        stated = stated_constraints([] if cost.constraints is None else cost.constraints)
        limits = [_limit(one, np.clip(start, *both), both, title) for title, one in stated]
    except InputError as error:
        raise InputError(f"{owner}: {error}") from error
    proximals = [_proximal(cost, owner, len(start))] if cost.prox else []
    if proximals and check and not _is_prox_of_value(proximals[0], start):
        raise InputError(
            f"{owner}'s prox does not match its value: it must minimize value(u) + "
            "|u - v|^2 / (2 step), for a convex value. Correct it, or turn `check` off."
        )
    return Own(bounds, limits, proximals)


def _limit(given: Any, start: Vector, box: Matrix, title: str) -> Limit:
    if not hasattr(given, "A"):
        return CodedLimit(given, start, box, title)
    matrix, lower, upper = checked_linear(given.A, np.squeeze(given.lb), np.squeeze(given.ub))
    if matrix.shape[1] != len(start):
        raise InputError(f"a constraint has {matrix.shape[1]} variables, and its cost {len(start)}")
    return LinearLimit(matrix, lower, upper)


def _proximal(cost: Cost, owner: str, size: int) -> Proximal:
    def value(z: Vector) -> float:
        return float(numbers(call_on_copies(cost.value, z), 1, f"{owner}'s value")[0])

    def prox(v: Vector, step: float) -> Vector:
        found = call_on_copies(lambda u: cost.prox and cost.prox(u, step), v)
        return numbers(found, size, f"{owner}'s prox")

    return Proximal(value, prox, np.arange(size))


def _is_prox_of_value(term: Proximal, start: Vector) -> bool:
    """At z = prox(v, step), (v - z) / step must be a subgradient: no point lies below its plane."""
    random, sizes = np.random.default_rng(0), np.maximum(np.abs(start), 1.0)
    found = []
    for step in (0.01, 0.3, 3.0) * 4:
        v = start + sizes * random.standard_normal(len(start))
        for each in (step, 1.2 * step):
            z = term.prox(v, each)
            found.append((z, term.value(z), (v - z) / each, np.abs(v) / each))
    for z, value, slope, gross in found:
        for other, there, _, _ in found:
            margin = _INEXACT_PROX * (abs(value) + abs(there) + gross @ np.abs(other - z))
            if there < value + slope @ (other - z) - margin:
                return False
    return True
