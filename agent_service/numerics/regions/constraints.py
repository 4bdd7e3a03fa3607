"""Smooth convex constraints, each a vector function that must be at most zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agent_service.errors import InputError
from agent_service.numerics.arrays import Matrix, Vector

# A difference of Jacobians spans this share of each variable, which leaves five digits even if the
# Jacobian is itself a difference. A variable near zero takes its size from the largest.
_WIDTH, _LEAST_SIZE = 1e-6, 1e-2


def per_entry(given: ArrayLike | None, default: float, size: int, name: str) -> Vector:
    """A new vector from one number or `size` of them. Only `default` may be infinite."""
    if given is None:
        return np.full(size, float(default))
    values = np.array(given, dtype=float)
    if values.shape not in ((), (size,)):
        raise InputError(f"{name} needs one number or {size} of them, not {values.size}")
    if not (np.isfinite(values) | (values == default)).all():
        raise InputError(f"{name} must be finite" + (f" or {default}" if default else ""))
    return np.full(size, values)


def checked_linear(
    matrix: Any, lower: ArrayLike | None, upper: ArrayLike | None
) -> tuple[Any, Vector, Vector]:
    """A linear constraint's matrix, which stays sparse if it is, and limits. Raises InputError."""
    is_sparse = hasattr(matrix, "tocsr")
    rows = matrix.tocsr().astype(float) if is_sparse else np.array(matrix, dtype=float, ndmin=2)
    if rows.ndim != 2 or not np.isfinite(rows.data if is_sparse else rows).all():
        raise InputError("a linear constraint needs a matrix of finite numbers")
    low = per_entry(lower, -np.inf, rows.shape[0], "a linear constraint's lower limit")
    high = per_entry(upper, np.inf, rows.shape[0], "a linear constraint's upper limit")
    if (low > high).any():
        raise InputError("the feasible set is empty: a lower limit is above its upper limit")
    return rows, low, high


class Constraint(ABC):
    """g(x) <= 0, for p smooth convex functions of n variables."""

    dimension: int | None = None  # n, where the constraint knows it.
    equalities: np.ndarray | bool = False  # Which rows are one side of an equality.

    @abstractmethod
    def values(self, x: Vector) -> Vector:
        """g(x), of shape (p,)."""

    @abstractmethod
    def jacobian(self, x: Vector) -> Matrix:
        """The gradients as rows, of shape (p, n)."""

    @abstractmethod
    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        """The Hessian of weights'g, of shape (n, n)."""


class Linear(Constraint):
    """lower <= matrix x <= upper. Equal limits make an equality; None or inf is no limit."""

    def __init__(
        self, matrix: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        self.stated = rows, low, high = checked_linear(matrix, lower, upper)
        limits = np.concatenate([high, -low])
        self.dimension = rows.shape[1]
        self._rows: Matrix = np.vstack([rows, -rows])[np.isfinite(limits)]
        self._limits: Vector = limits[np.isfinite(limits)]
        self.equalities = np.tile(low == high, 2)[np.isfinite(limits)]

    def values(self, x: Vector) -> Vector:
        return self._rows @ x - self._limits

    def jacobian(self, x: Vector) -> Matrix:
        return self._rows

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        return np.zeros((x.size, x.size))


class Quadratic(Constraint):
    """x'Px + q'x <= r. Raises InputError unless P is positive semidefinite."""

    def __init__(self, P: ArrayLike, q: ArrayLike | None, r: float) -> None:
        square = np.array(P, dtype=float, ndmin=2)
        if square.shape != (len(square),) * 2 or not np.isfinite(square + r).all():
            raise InputError("a quadratic constraint needs a square matrix, and finite numbers")
        self.dimension = len(square)
        self._square: Matrix = (square + square.T) / 2
        self._linear = per_entry(q, 0.0, len(square), "a quadratic constraint's linear part")
        self._limit = float(r)
        # A unit diagonal keeps a large entry from hiding a small negative eigenvalue.
        units = np.sqrt(np.abs(np.diagonal(square)))
        units[units == 0] = 1e-8 * np.sqrt(np.abs(square).max()) or 1.0
        if np.linalg.eigvalsh(self._square / np.outer(units, units))[0] < -1e-10:
            raise InputError(
                "a quadratic constraint is not convex: its matrix must be positive semidefinite"
            )

    def values(self, x: Vector) -> Vector:
        return np.array([x @ (self._square @ x + self._linear) - self._limit])

    def jacobian(self, x: Vector) -> Matrix:
        return (2 * self._square @ x + self._linear)[None]

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        return 2 * float(weights[0]) * self._square


class Smooth(Constraint):
    """function(x) <= 0, for a function with one value or p that is convex within the bounds.

    `jacobian(x)` has shape (p, n), or (n,) for one value. Its differences give the Hessian, within
    `box`, which holds the lower and the upper bounds.
    """

    def __init__(
        self,
        function: Callable[[Vector], ArrayLike],
        jacobian: Callable[[Vector], ArrayLike],
        box: Matrix | None = None,
    ) -> None:
        self._function, self._jacobian = function, jacobian
        self._upper = np.inf if box is None else box[1]

    def values(self, x: Vector) -> Vector:
        return np.asarray(self._function(x), dtype=float).ravel()

    def jacobian(self, x: Vector) -> Matrix:
        rows = np.array(self._jacobian(x), dtype=float, ndmin=2)
        if rows.shape[1:] != x.shape:
            raise InputError(f"a constraint's Jacobian needs {x.size} columns, not {rows.shape}")
        return rows

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        sizes = np.maximum(np.abs(x), _LEAST_SIZE * (np.abs(x).max() or 1.0))
        widths = _WIDTH * np.where(x + _WIDTH * sizes > self._upper, -sizes, sizes)
        here = weights @ self.jacobian(x)
        rows = np.array([weights @ self.jacobian(y) - here for y in x + np.diag(widths)])
        scaled = rows / widths[:, None] * np.outer(sizes, sizes)
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        return np.asarray(vectors * np.maximum(values, 0) @ vectors.T / np.outer(sizes, sizes))


class Ball(Constraint):
    """|scale * (x - center)| <= radius, for the first `len(center)` variables.

    Its value is (distance^2 - radius^2) / (2 radius): near the surface, the distance to it.
    """

    def __init__(self, center: Vector, radius: float, scale: Vector) -> None:
        self.center, self.radius, self.scale = center, radius, scale

    def values(self, x: Vector) -> Vector:
        offset = self.scale * (x[: self.center.size] - self.center)
        return np.array([(offset @ offset - self.radius**2) / (2 * self.radius)])

    def jacobian(self, x: Vector) -> Matrix:
        row, k = np.zeros((1, x.size)), self.center.size
        row[0, :k] = self.scale**2 * (x[:k] - self.center) / self.radius
        return row

    def hessian(self, x: Vector, weights: Vector) -> Matrix:
        diagonal = np.zeros(x.size)
        diagonal[: self.center.size] = weights[0] * self.scale**2 / self.radius
        return np.diag(diagonal)

    def nearest(self, x: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """The projection onto the ball within a box, or None if it has no closed form."""
        k = self.center.size
        if np.ptp(self.scale) or np.isfinite([lower, upper]).any():
            return None
        u, distance = x.copy(), self.scale[0] * np.linalg.norm(x[:k] - self.center)
        if distance > self.radius:
            u[:k] = self.center + (x[:k] - self.center) * (self.radius / distance)
        return u


class Simplex(Linear):
    """weights'x = total, for weights >= 0. The region's lower bounds complete the simplex."""

    def __init__(self, weights: Vector, total: float) -> None:
        super().__init__(weights, total, total)
        self.weights, self.total = weights, total

    def nearest(self, x: Vector, lower: Vector, upper: Vector) -> Vector | None:
        """The projection onto the simplex within a box, or None if it has no closed form."""
        inside = self.weights > 0
        weights, low = self.weights[inside], lower[inside]
        room = self.total - weights @ low
        if np.isfinite(upper).any() or not 0 < room < np.inf:
            return None
        # The answer is low + weights * max(height - level, 0), for the level that fills the room.
        height = (x[inside] - low) / weights
        height -= height.max()
        order = np.argsort(-height)
        mass = weights[order] ** 2
        level = ((np.cumsum(mass * height[order]) - room) / np.cumsum(mass)).max()
        u = np.maximum(x, lower)
        u[inside] = low + weights * np.maximum(height - level, 0)
        return u
