"""A user's own cost, and the adapter that makes it safe for the methods."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agent_service.errors import InputError, NotFiniteError
from agent_service.limits import DENSE_VARIABLES
from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.numerics.differences import Differences
from agent_service.problems.base import LocalCost


@dataclass(frozen=True)
class Cost:
    """One agent's cost: NumPy or numba functions of x, a vector of floats.

    Without `hessian`, differences of the gradient stand in for it. With `variables`, a list of
    positions in x, the functions take and differentiate by those entries alone, in that order.
    `surrogate(u, anchor)` is for the method `next`: the value and gradient at u of a convex
    function whose gradient at u = anchor is the cost's.

    `bounds` and `constraints` are limits that only this agent knows, in the forms that `solve`
    takes. They need not be convex. A convex cost with kinks gives `prox(v, step)` in place of its
    derivatives: the u with the least `value(u) + |u - v|^2 / (2 step)`.
    """

    value: Callable[[Vector], ArrayLike]
    gradient: Callable[[Vector], ArrayLike] | None = None
    hessian: Callable[[Vector], Any] | None = None
    _: KW_ONLY
    variables: Sequence[int] | Indices | None = None
    surrogate: Callable[[Vector, Vector], tuple[float, ArrayLike]] | None = None
    bounds: Any = None
    constraints: Any = None
    prox: Callable[[Vector, float], ArrayLike] | None = None

    def __post_init__(self) -> None:
        needed = ("value", "gradient" if self.prox is None else "prox")
        for name in ("value", "gradient", "hessian", "surrogate", "prox"):
            given = getattr(self, name)
            if not callable(given) and (given is not None or name in needed):
                raise InputError(f"a cost's {name} is a function, not {given!r:.60}")
        if self.prox and (self.gradient or self.hessian or self.surrogate):
            raise InputError("a cost has either derivatives or a prox, which is of its whole value")
        if self.variables is not None:
            places = np.asarray(self.variables)
            whole = places.ndim == 1 and places.size and places.dtype.kind in "iu"
            if not (whole and places.min() >= 0 and len(set(places.tolist())) == places.size):
                raise InputError(
                    "a cost's variables are one or more distinct positions in x, from 0, "
                    f"not {self.variables!r:.60}"
                )

    @property
    def is_private(self) -> bool:
        """Whether it has limits or kinks of its own."""
        return any(part is not None for part in (self.bounds, self.constraints, self.prox))

    def smooth_part(self) -> "Cost":
        """Itself, or zero if it is given by its prox."""
        if self.prox is None:
            return self
        return Cost(lambda x: 0.0, np.zeros_like, lambda x: np.zeros((len(x), len(x))))


def floats(given: Any, name: str) -> Vector:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, not {given!r:.60}") from None


def numbers(given: Any, size: int, what: str) -> Vector:
    """A new flat vector from whatever a user's function returned. Raises InputError."""
    if type(given) is np.ndarray and given.dtype == np.float64 and given.size == size:
        return given.flatten()
    try:
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        if given is None or array.dtype.kind in "cSU":
            raise TypeError
        flat = array.astype(float).ravel()
    except (TypeError, ValueError):
        raise InputError(f"{what} must return real numbers, not {given!r:.60}") from None
    if flat.size != size:
        wanted = "one number" if size == 1 else f"{size} numbers"
        raise InputError(f"{what} must return {wanted}, not an array of shape {array.shape}")
    return flat


def call_on_copies(function: Callable[..., Any], *points: Vector) -> Any:
    """A user's function may change its arguments. And `math` raises where NumPy gives inf or NaN;
    here both mean that a trial point was too bold."""
    try:
        return function(*[point.copy() for point in points])
    except (OverflowError, FloatingPointError, ValueError) as error:
        outside = str(error).startswith(("math domain error", "expected a positive input"))
        if outside or type(error) in (OverflowError, FloatingPointError):
            raise NotFiniteError(f"its cost raised {type(error).__name__}: {error}") from error
        raise


def or_nan(function: Callable[[Vector], Any], size: int) -> Callable[[Vector], Vector]:
    """For probing points that the user never chose: NaN where the function fails."""

    def probe(x: Vector) -> Vector:
        try:
            return np.atleast_1d(function(x))
        except Exception:
            return np.full(size, math.nan)

    return probe


def typical_sizes(start: Vector) -> Vector:
    """All that is known of each variable's scale. A large start says little about the answer."""
    return np.where(start == 0, 1.0, np.minimum(np.abs(start), 1.0))


def _differenced_diagonal(cost: LocalCost, x: Vector) -> Vector:
    """With many variables, two gradients for each are too dear: it is taken to be 1."""
    return np.diagonal(cost.hessian(x)).copy() if len(x) <= DENSE_VARIABLES else np.ones(len(x))


class UserCost(LocalCost):
    """A `Cost` in its own variables. `owner` begins each message about it."""

    def __init__(self, cost: Cost, owner: str, start: Vector, lower: Vector, upper: Vector) -> None:
        self._cost, self._size, self.owner = cost, len(start), owner
        self._titles = {part: f"{owner}'s {part}" for part in vars(cost)}
        self.has_hessian = cost.hessian is not None
        self.differences = Differences(
            or_nan(self.gradient, self._size), typical_sizes(start), lower, upper
        )
        if cost.surrogate:
            self.surrogate = self._surrogate

    def value(self, x: Vector) -> float:
        given = call_on_copies(self._cost.value, x)
        if isinstance(given, float):
            return float(given)
        return float(numbers(given, 1, self._titles["value"])[0])

    def gradient(self, x: Vector) -> Vector:
        assert self._cost.gradient
        return numbers(call_on_copies(self._cost.gradient, x), self._size, self._titles["gradient"])

    def hessian(self, x: Vector) -> Matrix:
        if not self.has_hessian:
            return self.differences.hessian(x, self.gradient(x))
        square = self._square(self._given_hessian(x))
        return (square + square.T) / 2

    def diagonal(self, x: Vector) -> Vector:
        if not self.has_hessian:
            return _differenced_diagonal(self, x)
        given = self._given_hessian(x)
        if getattr(given, "shape", None) != (self._size, self._size):
            given = self._square(given)
        return numbers(given.diagonal(), self._size, self._titles["hessian"])

    def curvature(self, x: Vector) -> Any:
        given = self._given_hessian(x) if self.has_hessian else None
        if given is None:
            return self.hessian(x)
        is_sparse = hasattr(given, "tocsr") and given.shape == (self._size, self._size)
        square = given.tocsr().astype(float) if is_sparse else self._square(given)
        return (square + square.T) / 2

    def is_single(self, x: Vector) -> bool:
        """Whether the gradient comes in single precision, as JAX and PyTorch give by default."""
        with suppress(Exception), np.errstate(all="ignore"):
            assert self._cost.gradient
            return "float32" in str(getattr(call_on_copies(self._cost.gradient, x), "dtype", ""))
        return False

    def hessian_times(self, x: Vector, direction: Vector) -> Vector:
        """The user's Hessian times `direction`; a sparse one stays sparse."""
        given = self._given_hessian(x)
        if not hasattr(given, "toarray") or given.shape != (self._size, self._size):
            given = self._square(given)
        return np.asarray(given @ direction, float).ravel()

    def _given_hessian(self, x: Vector) -> Any:
        assert self._cost.hessian
        return call_on_copies(self._cost.hessian, x)

    def _square(self, given: Any) -> Matrix:
        return numbers(given, self._size**2, self._titles["hessian"]).reshape(self._size, -1)

    def _surrogate(self, u: Vector, anchor: Vector) -> tuple[float, Vector]:
        assert self._cost.surrogate
        given, title = call_on_copies(self._cost.surrogate, u, anchor), self._titles["surrogate"]
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise InputError(f"{title} must return a value and a gradient")
        return float(numbers(given[0], 1, title)[0]), numbers(given[1], self._size, title)


class Embedded(LocalCost):
    """A cost of the entries at `places`, as one of all `size` entries."""

    def __init__(self, inner: UserCost, places: Indices, size: int) -> None:
        self._inner, self._places, self._size = inner, places, size
        self.has_hessian = inner.has_hessian
        if hasattr(inner, "surrogate"):
            self.surrogate = self._surrogate

    def value(self, x: Vector) -> float:
        return self._inner.value(x[self._places])

    def gradient(self, x: Vector) -> Vector:
        return self._spread(self._inner.gradient(x[self._places]))

    def diagonal(self, x: Vector) -> Vector:
        if not self.has_hessian:
            return _differenced_diagonal(self, x)
        return self._spread(self._inner.diagonal(x[self._places]))

    def hessian(self, x: Vector) -> Matrix:
        whole = np.zeros((self._size, self._size))
        whole[np.ix_(self._places, self._places)] = self._inner.hessian(x[self._places])
        return whole

    def _surrogate(self, u: Vector, anchor: Vector) -> tuple[float, Vector]:
        value, gradient = self._inner.surrogate(u[self._places], anchor[self._places])
        return value, self._spread(gradient)

    def _spread(self, part: Vector) -> Vector:
        whole = np.zeros(self._size)
        whole[self._places] = part
        return whole
