"""Bounds, constraints and regularizers as scipy's users write them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from agent_service.errors import InputError, suggestion
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.numerics.differences import Differences
from agent_service.numerics.regions import Constraint, Linear, Smooth
from agent_service.problems.custom.cost import (
    call_on_copies,
    floats,
    numbers,
    or_nan,
    typical_sizes,
)

_DICT_KEYS = ("type", "fun", "jac", "args")
_CHORDS = 40
# A midpoint counts as above its chord by these shares of the values, and of their terms.
_ABOVE_CHORD, _ROUNDING = 1e-6, 1e-12


def bounds_from(bounds: Any, n: int) -> list[list[float]]:
    """One [low, high] for each variable, from scipy's Bounds, one pair, or n pairs."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [bounds.lb, bounds.ub]
    else:
        try:
            table = np.array(bounds, dtype=object)
        except ValueError:
            table = np.empty(0)
        if table.shape in ((2,), (1, 2), (n, 2)):
            sides = list(table.T)
        else:
            raise InputError(
                f"bounds is one (low, high), {n} such pairs or a scipy Bounds, not {bounds!r:.60}"
            )
    limits = []
    for side, endless in zip(sides, (-np.inf, np.inf), strict=True):
        values = floats([endless if one is None else one for one in np.ravel(side)], "bounds")
        if values.size not in (1, n):
            raise InputError(f"bounds has {values.size} entries for {n} variables")
        limits.append(np.broadcast_to(values, n))
    lower, upper = limits
    if (empty := np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))).size:
        k = empty[0]
        raise InputError(f"bounds: no number lies in [{lower[k]:g}, {upper[k]:g}], for x[{k}]")
    return np.column_stack(limits).tolist()


def constraints_from(given: Any, start: Vector, bounds: Any = None) -> list[Constraint]:
    """From one or several of scipy's LinearConstraint, NonlinearConstraint and dicts. Nonlinear
    ones are evaluated only within `bounds`, which is what `bounds_from` returns."""
    box = np.array(bounds or [[-np.inf, np.inf]] * len(start)).T
    start = np.clip(start, *box)
    made: list[Constraint] = []
    for title, one in stated_constraints(given):
        if hasattr(one, "A"):
            matrix = one.A.toarray() if hasattr(one.A, "toarray") else one.A
            made.append(Linear(matrix, np.squeeze(one.lb), np.squeeze(one.ub)))
        else:
            made += _nonlinear(Sides.of(one, start, box, title), start)
    return made


def stated_constraints(given: Any) -> Iterator[tuple[str, Any]]:
    """Each with its title, and with either a matrix `A` or a function `fun`."""
    for k, one in enumerate(given if isinstance(given, list | tuple) else [given]):
        title = f"constraints[{k}]"
        if isinstance(one, Mapping):
            one = _from_dict(one, title)
        if not (hasattr(one, "A") or (hasattr(one, "fun") and hasattr(one, "lb"))):
            raise InputError(
                f"{title} must be scipy's LinearConstraint, NonlinearConstraint or dict, "
                f"not {one!r:.60}"
            )
        yield title, one


def _from_dict(given: Mapping[str, Any], title: str) -> SimpleNamespace:
    """`{"type": "ineq", "fun": f}` means f(x) >= 0, and "eq" means f(x) = 0."""
    for key in given.keys() - set(_DICT_KEYS):
        raise InputError(f"{title} has no key {key!r}. {suggestion(str(key), _DICT_KEYS)}")
    kind, fun, jac = str(given.get("type")).lower(), given.get("fun"), given.get("jac")
    if kind not in ("eq", "ineq") or not callable(fun):
        raise InputError(f'{title} needs a "type" of "eq" or "ineq", and a function as "fun"')
    args = given.get("args", ())
    args = args if isinstance(args, tuple | list) else (args,)
    return SimpleNamespace(
        fun=lambda x: fun(x, *args),
        jac=(lambda x: jac(x, *args)) if callable(jac) else None,
        lb=0.0,
        ub=0.0 if kind == "eq" else np.inf,
    )


@dataclass
class Sides:
    """The finite limits of `lb <= fun(x) <= ub`, as `signs * fun(x)[rows] <= limits`."""

    fun: Callable[[Vector], Any]
    jac: Any
    size: int
    rows: Any
    signs: Vector
    limits: Vector
    typical: Vector
    box: Matrix  # The lower and the upper bounds.
    title: str
    both: Vector  # All upper limits, and then all lower ones.

    @classmethod
    def of(cls, given: Any, start: Vector, box: Matrix, title: str) -> "Sides":
        size = np.size(given.fun(start.copy()))
        try:
            both = np.concatenate([np.broadcast_to(side, size) for side in (given.ub, given.lb)])
        except ValueError:
            raise InputError(f"{title}: lb and ub need one number, or {size}") from None
        if np.isnan(both := floats(both, f"{title}'s limits")).any():
            raise InputError(f"{title}: a limit is NaN")
        if (both[:size] < both[size:]).any():
            raise InputError(f"{title}: a lower limit is above its upper limit")
        kept = np.flatnonzero(np.isfinite(both))
        signs = np.where(kept < size, 1.0, -1.0)
        rows, limits, typical = kept % size, signs * both[kept], typical_sizes(start)
        return cls(given.fun, given.jac, size, rows, signs, limits, typical, box, title, both)

    def values(self, x: Vector) -> Vector:
        return self.signs * self.whole(x)[self.rows] - self.limits

    def jacobian(self, x: Vector) -> Matrix:
        whole = self.whole_jacobian(x)
        return (
            self.signs[:, None] * (whole.toarray() if hasattr(whole, "tocsr") else whole)[self.rows]
        )

    def whole(self, x: Vector) -> Vector:
        return numbers(call_on_copies(self.fun, x), self.size, f"{self.title}.fun")

    def whole_jacobian(self, x: Vector) -> Any:
        """It stays sparse if it is."""
        if not callable(self.jac):
            differences = Differences(or_nan(self.whole, self.size), self.typical, *self.box)
            return differences.jacobian(x, self.whole(x))
        given = call_on_copies(self.jac, x)
        if hasattr(given, "tocsr") and given.shape == (self.size, len(x)):
            return given.tocsr().astype(float)
        return numbers(given, self.size * len(x), f"{self.title}.jac").reshape(self.size, -1)

    def seem_convex(self, start: Vector) -> bool:
        """Look for a midpoint above its chord. Finding none proves nothing."""
        values = or_nan(self.values, len(self.rows))
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(np.abs(self.jacobian(start)), posinf=0.0)
            for a, b in _chords(self, start):
                ends, middle = np.array([values(a), values(b)]), values((a + b) / 2)
                rounding = _ABOVE_CHORD * (np.abs(ends).sum(axis=0) + np.abs(self.limits))
                rounding += _ROUNDING * slopes @ (np.abs(a) + np.abs(b))
                if (middle - ends.mean(axis=0) > rounding).any():
                    return False
        return True


def _nonlinear(sides: Sides, start: Vector) -> list[Constraint]:
    size, both, box = sides.size, sides.both, sides.box
    if not len(sides.rows):
        return []
    if not sides.seem_convex(start):
        raise InputError(
            f"{sides.title} is not convex within the bounds: its function must be convex where it "
            "has an upper limit, concave where it has a lower one, and so linear in an equality. "
            "Write a limit that always holds, such as 0 below a norm, as infinite. A constraint "
            "that is not convex can be given as one agent's own, in its Cost."
        )
    rows, straight = _straight_rows(sides, start)
    made: list[Constraint] = []
    if straight.any():
        # Both sides of an equality are one row with two limits.
        own, places = np.unique(sides.rows[straight], return_index=True)
        matrix = (sides.signs[:, None] * rows)[straight][places]
        offset = sides.whole(start)[own] - matrix @ start
        made.append(Linear(matrix, both[size:][own] - offset, both[own] - offset))
    if not straight.all():
        curved = {key: getattr(sides, key)[~straight] for key in ("rows", "signs", "limits")}
        rest = replace(sides, **curved)
        made.append(Smooth(rest.values, rest.jacobian, box=box))
    return made


def _chords(sides: Sides, start: Vector) -> Iterator[Matrix]:
    """Pairs of points within the bounds, near the start and far from it."""
    random, (lower, upper) = np.random.default_rng(0), sides.box
    for trial in range(_CHORDS):
        reach = (np.abs(start) + sides.typical) * 10.0 ** -(trial % 3)
        yield np.clip(start + reach * random.standard_normal((2, len(start))), lower, upper)


def _straight_rows(sides: Sides, start: Vector) -> tuple[Matrix, np.ndarray]:
    """The Jacobian, and which rows have two limits. Those have passed as convex and as concave, so
    they are linear, and without `jac` a wide difference gives their slopes to rounding."""
    two_sided = np.bincount(sides.rows)[sides.rows] == 2
    if callable(sides.jac) or not two_sided.any():
        return sides.jacobian(start), two_sided
    (lower, upper), reach = sides.box, np.maximum(np.abs(start), 1.0)
    ends = np.clip(start + np.where(upper - start >= start - lower, reach, -reach), lower, upper)
    points = np.where(np.eye(len(start), dtype=bool), ends, start)
    changes = np.array([sides.values(point) for point in points]) - sides.values(start)
    return changes.T / np.where(ends == start, np.inf, ends - start), two_sided
