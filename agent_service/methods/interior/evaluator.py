"""A program's cost and limits at a point."""

from typing import NamedTuple

import numpy as np

from agent_service.errors import NotFiniteError
from agent_service.numerics.arrays import Vector, all_finite
from agent_service.numerics.elimination import AnyMatrix, is_sparse, stack
from agent_service.problems.program import Program


class Evaluation(NamedTuple):
    """`sources` are the limits' values, and then x. `jacobian` is that of the limits."""

    value: float
    gradient: Vector
    sources: Vector
    jacobian: AnyMatrix


class Evaluator:
    """The program's own code is called only within its bounds. Beyond, limits go on straight."""

    def __init__(self, program: Program) -> None:
        self._program, self._size = program, len(program.start)
        self.is_linear = all(limit.is_linear for limit in program.limits)
        self._jacobian: AnyMatrix = None

    def _inside(self, x: Vector) -> Vector:
        region = self._program.region
        return np.minimum(np.maximum(x, region.lower), region.upper)

    def at(self, x: Vector, with_cost: bool = True) -> Evaluation:
        """Raises NotFiniteError."""
        inside = self._inside(x)
        value, gradient = self._program.cost.slope(inside) if with_cost else (0.0, np.zeros_like(x))
        if not (abs(value) < 1e290 and all_finite(gradient)):
            raise NotFiniteError("its cost, or its cost's gradient, is not finite")
        parts = [limit.linearize(inside) for limit in self._program.limits]
        if self._jacobian is None or not self.is_linear:
            self._jacobian = stack([jacobian for _, jacobian in parts], self._size)
        jacobian, sources = self._jacobian, np.concatenate([*(values for values, _ in parts), x])
        if not with_cost:
            sources[: -self._size] += jacobian @ (x - inside)
        entries = jacobian.data if is_sparse(jacobian) else jacobian.ravel()
        if not (all_finite(sources) and (self.is_linear or all_finite(entries))):
            raise NotFiniteError("its constraints are not finite")
        return Evaluation(float(value), gradient, sources, jacobian)

    def cost_curvature(self, x: Vector) -> AnyMatrix:
        """A vector stands for a diagonal matrix."""
        return self._program.cost.curvature(self._inside(x))

    def limits_curvature(self, x: Vector, weights: Vector) -> list[AnyMatrix]:
        """The terms of the Hessian of `weights @ sources`."""
        terms, at = [], 0
        for limit in self._program.limits:
            own = weights[at : (at := at + len(limit.lower))]
            if not limit.is_linear and own.any():
                terms.append(limit.curvature(self._inside(x), own))
        return terms
