"""A region that all agents know, as parts of one agent's program."""

from typing import Any

import numpy as np

from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.numerics.regions import Constraint, Linear, Region
from agent_service.problems.program import Limit, LinearLimit, Proximal


class _Convex(Limit):
    is_convex = True

    def __init__(self, constraint: Constraint, start: Vector) -> None:
        self._constraint, self.upper = constraint, np.zeros(len(constraint.values(start)))
        self.lower = self.upper - np.inf

    def linearize(self, x: Vector) -> tuple[Vector, Matrix]:
        return self._constraint.values(x), self._constraint.jacobian(x)

    def curvature(self, x: Vector, weights: Vector) -> Matrix:
        return self._constraint.hessian(x, weights)


def common_parts(region: Region, held: Indices, start: Vector, agents: int) -> dict[str, Any]:
    """Fields of a `Program` over the `held` variables, which are all of them, in order, unless the
    region is separable. Each agent has every constraint, and its share of every penalty."""
    limits: list[Limit] = [
        LinearLimit(*one.stated) if isinstance(one, Linear) else _Convex(one, start)
        for one in region.constraints
    ]
    for limit in limits:
        limit.is_common = True
    terms = [Region(len(held), groups=region.groups)] if region.groups else []
    terms += [own] if (own := region.own_term()) else []
    box = {key: getattr(region, key)[held] for key in ("lower", "upper", "l1", "linear")}
    return {
        "region": Region(len(held), **box),
        "keys": held,
        "limits": limits,
        "proximals": [_share_of(term, agents) for term in terms],
        "common_bounds": np.array([box["lower"], box["upper"]]),
    }


def _share_of(term: Region, agents: int) -> Proximal:
    return Proximal(
        lambda x: term.value(x) / agents,
        lambda v, step: term.prox(v, step / agents),
        np.arange(term.dimension),
    )
