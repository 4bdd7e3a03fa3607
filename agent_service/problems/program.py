"""An agent's part of a problem in which it has variables or limits of its own.

    minimize  cost(x)  subject to  region.lower <= x <= region.upper,  and each of its limits

Some of the variables are held by other agents too, and must come out equal at all of them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent_service.numerics.arrays import NOTHING, Indices, Vector
from agent_service.problems.base import Model
from agent_service.settings import Json

AnyMatrix = Any  # A NumPy matrix, or a scipy sparse one. Dense is quicker up to some 300 columns.
PRIVATE = -1  # The key of a variable that no other agent can hold.


class Limit(ABC):
    """`lower <= rows(x) <= upper`. Equal limits make an equality, and an infinite one is none."""

    lower: Vector
    upper: Vector
    is_linear = False
    is_convex = False  # Whether the points that meet it are known to form a convex set.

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


@dataclass
class Multipliers:
    """With these, gradient + Jacobian' multipliers sums to 0 over the network. So each is positive
    at an upper limit, and is what raising that limit by one would save."""

    bounds: Vector
    limits: list[Vector]
    prices: Vector = field(default_factory=lambda: NOTHING)


@dataclass(kw_only=True)
class Program(Model):
    """`keys` numbers each variable as the whole network does, from 0 to 2**52, or is `PRIVATE`.
    Agents that have the same key share that variable, and must give it the same unit. The cost
    and the limits may be nonconvex, and `start` need not meet the limits."""

    keys: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    limits: list[Limit] = field(default_factory=list)

    def describe(self, x: Vector, multipliers: Multipliers) -> Json:
        """What this agent's state shows as its `view`. No message carries it."""
        return self.view(x)
