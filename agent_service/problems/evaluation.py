"""What one all-reduce asks of every agent's cost, and the sums that come back."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from agent_service.errors import NotFiniteError
from agent_service.limits import DENSE_VARIABLES, HESSIAN_VARIABLES
from agent_service.numerics.arrays import NOTHING, Matrix, Vector, all_finite, pack
from agent_service.numerics.packing import Array
from agent_service.problems.base import LocalCost

_LARGEST = 1e290  # Leaves room to sum over any network.
_MOST_PROBED_NUMBERS = 2**16  # In one query: twice the largest Hessian that is sent routinely.


def _nothing() -> Vector:
    return NOTHING


@dataclass(slots=True, eq=False)
class Query:
    """Evaluate the cost and its gradient at `point`, and its curvature if asked. With `whole`, that
    includes the Hessian up to `HESSIAN_VARIABLES`. `probes` are further points, one after another,
    at which to evaluate the cost and its gradient."""

    point: Array
    curvature: bool = False
    whole: bool = False
    probes: Array = field(default_factory=_nothing)

    def __post_init__(self) -> None:
        if len(self.probes) % max(len(self.point), 1):
            raise ValueError("the probes and the point differ in size")


@dataclass(slots=True, eq=False)
class Totals:
    """Sums over agents. `curvature` is the packed Hessian, or its diagonal above
    `DENSE_VARIABLES`, or empty if it was not asked for."""

    value: float
    gradient: Array
    curvature: Array
    # The same sums without cancellation, which say how large rounding errors can be.
    gross_value: float
    gross_gradient: Array
    hessian: Array = field(default_factory=_nothing)  # Packed, where `curvature` is the diagonal.
    probed: Array = field(default_factory=_nothing)  # See `Probed`.

    def __post_init__(self) -> None:
        n = len(self.gradient)
        packed = n * (n + 1) // 2
        if (
            len(self.gross_gradient) != n
            or len(self.curvature) not in (0, packed if n <= DENSE_VARIABLES else n)
            or len(self.hessian) not in (0, packed)
            or len(self.probed) % (n + Probed.HEAD)
        ):
            raise ValueError("the gradient and the other totals differ in size")

    def __add__(self, other: Totals) -> Totals:
        """Raises ValueError if the two answer different queries."""
        if self._sizes() != other._sizes():
            raise ValueError("the totals differ in size")
        return Totals(*(getattr(self, name) + getattr(other, name) for name in self.__slots__))

    def _sizes(self) -> tuple[int, ...]:
        return len(self.gradient), len(self.curvature), len(self.hessian), len(self.probed)


class Probed:
    """The totals at several probes. Each has a row: the number of agents whose cost is undefined
    there, the value, the gross value, and the gradient."""

    HEAD = 3

    def __init__(self, numbers: Vector, size: int) -> None:
        rows = numbers.reshape(-1, size + self.HEAD)
        self.defined = rows[:, 0] == 0
        self.values, self.gross_values, self.gradients = rows[:, 1], rows[:, 2], rows[:, 3:]


@dataclass(slots=True, eq=False)
class Sample:
    """The whole network's totals at `point`."""

    point: Array
    totals: Totals

    def __post_init__(self) -> None:
        if len(self.point) != len(self.totals.gradient):
            raise ValueError("the point and the gradient differ in size")


_Outcome = TypeVar("_Outcome")
_Asked = TypeVar("_Asked")
# Each query that it yields is one all-reduce. It is sent the answer, or None if some agent's cost
# was not finite at the query's point.
Inquiry = Generator[Query, Sample | None, _Outcome]


def drive(
    inquiry: Inquiry[_Outcome], answer: Callable[[Query], Generator[_Asked, Any, Sample | None]]
) -> Generator[_Asked, Any, _Outcome]:
    """Take an inquiry to its end, with each of its queries handed to `answer`."""
    sample = None
    while True:
        try:
            query = inquiry.send(sample)
        except StopIteration as end:
            return end.value
        sample = yield from answer(query)


def probe(point: Vector, probes: Matrix) -> Inquiry[Probed]:
    """Evaluate at each row of `probes`, in as few queries at `point` as their size allows."""
    size, parts = len(point), [NOTHING]
    rows = max(_MOST_PROBED_NUMBERS // size, 1)
    for begin in range(0, len(probes), rows):
        batch = probes[begin : begin + rows]
        sample = yield Query(point, probes=batch.ravel())
        parts.append(sample.totals.probed if sample else np.ones(len(batch) * (size + Probed.HEAD)))
    return Probed(np.concatenate(parts), size)


def evaluate(cost: LocalCost, query: Query) -> Totals:
    """One agent's part of the totals. Raises NotFiniteError."""
    point, size = query.point, len(query.point)
    curvature = whole = NOTHING
    if query.curvature and size <= DENSE_VARIABLES:
        value, gradient, hessian = cost.expand(point)
        curvature = pack(hessian)
    else:
        value, gradient = cost.slope(point)
        if query.curvature:
            curvature = cost.diagonal(point) if cost.has_hessian else np.ones(size)
        if query.curvature and query.whole and size <= HESSIAN_VARIABLES:
            whole = pack(cost.hessian(point))
    _check(value, gradient, curvature, whole)
    gross = abs(float(value)), np.abs(gradient)
    rows = [_probe(cost, each) for each in query.probes.reshape(-1, size)]
    probed = np.concatenate([NOTHING, *rows])
    return Totals(float(value), gradient, curvature, *gross, whole, probed)


def _check(value: float, *derivatives: Vector) -> None:
    if not abs(value) < _LARGEST:
        raise NotFiniteError(f"its cost is {value}" if math.isnan(value) else "its cost overflows")
    if not all_finite(1e10 * np.concatenate(derivatives)):
        raise NotFiniteError("its cost's derivatives are not finite")


def _probe(cost: LocalCost, point: Vector) -> Vector:
    """No method chose this point, so whatever goes wrong there only means that it is undefined."""
    try:
        with np.errstate(all="ignore"):
            value, gradient = cost.slope(point)
            _check(value, gradient)
    except Exception:
        return np.concatenate(([1.0, 0.0, 0.0], np.zeros(len(point))))
    return np.concatenate(([0.0, value, abs(value)], gradient))
