"""An agent's part of a problem in which it has variables or limits of its own.

    minimize  cost(x)  subject to  region.lower <= x <= region.upper,  and each of its limits

Some of the variables are held by other agents too, and must come out equal at all of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.problems.base import Model
from agent_service.settings import Json

AnyMatrix = Any  # A NumPy matrix, or a scipy sparse one. Dense is quicker up to some 300 columns.
_TINY_STEP = 1e-12  # With this step, a prox only moves a point into its function's domain.
PRIVATE = -1  # The key of a variable that no other agent can hold.


class Limit(ABC):
    """`lower <= rows(x) <= upper`. Equal limits make an equality, and an infinite one is none."""

    lower: Vector
    upper: Vector
    is_linear = False
    is_convex = False  # Whether the points that meet it are known to form a convex set.
    is_common = False  # Whether every agent has it, so that it is no one agent's doing.
    # For shared resources: each row's key. The limits then hold for the sum of that row over all
    # agents that have the key, and its multiplier is a price on which they agree.
    keys: Indices | None = None
    # For kinks: the least and the greatest slope of each row. The row then need not equal its
    # limit, but costs `max(least * miss, greatest * miss)`.
    slopes: tuple[Vector, Vector] | None = None

    @abstractmethod
    def linearize(self, x: Vector) -> tuple[Vector, AnyMatrix]:
        """The rows' values, and their Jacobian. x is within the bounds."""

    def curvature(self, x: Vector, weights: Vector) -> AnyMatrix:
        """The Hessian of `weights @ rows(x)`. It is never asked of a linear limit."""
        raise NotImplementedError


class LinearLimit(Limit):
    """`lower <= matrix @ x <= upper`."""

    is_linear = is_convex = True

    def __init__(self, matrix: AnyMatrix, lower: Vector, upper: Vector) -> None:
        self.matrix, self.lower, self.upper = matrix, lower, upper

    def linearize(self, x: Vector) -> tuple[Vector, AnyMatrix]:
        return self.matrix @ x, self.matrix


@dataclass(frozen=True)
class Proximal:
    """A convex term of the variables at `places`, which is known only by its value and by
    `prox(v, step)`, the u with the least `value(u) + |u - v|^2 / (2 step)`."""

    value: Callable[[Vector], float]
    prox: Callable[[Vector, float], Vector]
    places: Indices

    def slopes(self, start: Vector) -> Vector:
        """The size of its slope along each variable, near `start`."""
        here = self.prox(start, _TINY_STEP)
        widths = np.maximum(np.abs(here), 1.0)
        ends = [self.prox(v, _TINY_STEP) for v in here + np.diag(widths)]
        rises = np.array([self.value(end) for end in ends]) - self.value(here)
        return np.nan_to_num(np.abs(rises) / widths, posinf=0.0)


@dataclass
class Multipliers:
    """With these, gradient + Jacobian' multipliers sums to 0 over the network. So each is positive
    at an upper limit, and is what raising that limit by one would save."""

    bounds: Vector
    limits: list[Vector]


@dataclass(kw_only=True)
class Program(Model):
    """`keys` numbers each variable as the whole network does, from 0 to 2**52, or is `PRIVATE`.
    Agents that have the same key share that variable, and must give it the same unit. The cost
    and the limits may be nonconvex, and `start` need not meet the limits. A network shares either
    variables or resources, not both.

    Of `region`, the bounds hold here, and `l1` and `linear` are split among a variable's holders.
    """

    keys: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    limits: list[Limit] = field(default_factory=list)
    proximals: list[Proximal] = field(default_factory=list)
    common_bounds: Matrix | None = None  # The lower and upper ones that every holder has.
    is_whole: bool = False
    price_names: list[str] = field(default_factory=list)  # If any, the state's `x` has prices.
    infeasible: str = ""  # Why there is no answer, where the census has shown that already.

    def __post_init__(self) -> None:
        if not len(self.keys):
            self.keys = np.full(len(self.start), PRIVATE)

    def prices(self, multipliers: Multipliers) -> Vector:
        pairs = zip(self.limits, multipliers.limits, strict=True)
        return np.concatenate([own for limit, own in pairs if limit.keys is not None])

    def no_multipliers(self) -> Multipliers:
        return Multipliers(0 * self.start, [np.zeros(len(one.lower)) for one in self.limits])

    def violation(self, x: Vector) -> float:
        """The most by which x breaks one of this agent's limits, in that limit's own units."""
        worst = self.region.violation(x)
        for limit in self.limits:
            if limit.keys is None and limit.slopes is None:
                rows = limit.linearize(x)[0]
                worst = np.max([limit.lower - rows, rows - limit.upper], initial=worst)
        return float(worst)

    def describe(self, x: Vector, multipliers: Multipliers) -> Json:
        """What this agent's state shows as its `view`. No message carries it."""
        return self.view(x)
