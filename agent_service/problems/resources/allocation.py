"""Shared resources among agents whose costs and limits are a user's own code."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from agent_service.errors import InputError
from agent_service.limits import DENSE_VARIABLES, MAX_VARIABLES
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.numerics.regions import Region
from agent_service.problems.base import Problem, Seat, Site, Source
from agent_service.problems.custom import check
from agent_service.problems.custom.cost import Cost, UserCost, or_nan
from agent_service.problems.custom.own import own_parts
from agent_service.problems.program import AnyMatrix, Multipliers
from agent_service.problems.resources.sharing import Plant, PlantSite, totals
from agent_service.settings import Json

_CONCAVE = 1e-4  # Negative curvature beyond this share is no error of differences.


@dataclass(frozen=True)
class Participant:
    """An agent's cost and limits, and what each of its variables uses of each resource."""

    cost: Cost
    usage: AnyMatrix
    start: Vector


class _ConvexCost(UserCost):
    """Refuses a cost that is found to curve down. A price can steer only a convex one."""

    def curvature(self, x: Vector) -> AnyMatrix:
        hessian = super().curvature(x)
        if len(x) <= DENSE_VARIABLES and isinstance(hessian, np.ndarray):
            root = np.sqrt(np.abs(hessian.diagonal()))
            root[root == 0] = root.max() or 1.0
            values, vectors = np.linalg.eigh(np.nan_to_num(hessian / np.outer(root, root)))
            if values[0] < -_CONCAVE and self._slope_falls(x, vectors[:, 0], root):
                raise InputError(f"{self.owner}'s cost is not convex, so no price can steer it.")
        return hessian

    def _slope_falls(self, x: Vector, direction: Vector, root: Vector) -> bool:
        """Whether gradients bear out a negative curvature, which in a Hessian from differences may
        be rounding. `direction` is of length 1 in the variables `root * x`."""
        step = _CONCAVE * (np.linalg.norm(root * x) or 1.0) * direction / root
        ahead, behind = np.clip(
            [x + step, x - step], self.differences.lower, self.differences.upper
        )
        gradient = or_nan(self.gradient, len(x))
        return bool((gradient(ahead) - gradient(behind)) @ (ahead - behind) < 0)


def _describe(x: Vector, multipliers: Multipliers) -> Json:
    constraints = [one.tolist() for one in multipliers.limits[:-1]]
    own = {"bounds": multipliers.bounds.tolist(), "constraints": constraints}
    return {"x": x.tolist(), "multipliers": own}


class Allocation(Problem):
    """What `peeropt.allocate` runs. Only the resources' names and limits travel."""

    kind: Literal["allocation"]
    names: list[str] = Field(min_length=1, max_length=MAX_VARIABLES)
    lower: list[float | None]
    upper: list[float | None]
    check: bool = Field(True, description="Test the derivatives against finite differences.")

    @property
    def limits(self) -> Matrix:
        stated = np.array([self.lower, self.upper], float)
        return np.where(np.isnan(stated), [[-np.inf], [np.inf]], stated)

    def warm_up_settings(self) -> Json:
        return {"kind": "dispatch"}

    def open(self, source: Source, seat: Seat) -> Site:
        if not isinstance(source.cost, Participant):
            raise InputError("the kind 'allocation' is run from Python, by peeropt.allocate")
        given, owner, size = source.cost, f"agent {seat.id}", len(source.cost.start)
        endless = np.outer([-np.inf, np.inf], np.ones(size))
        own = own_parts(given.cost, owner, given.start, endless, self.check)
        start, names = np.clip(given.start, *own.bounds), [f"x[{k}]" for k in range(size)]
        cost = _ConvexCost(given.cost, owner, start, *own.bounds)
        warning = check.examine(cost, owner, start, names, self.check)
        region = Region(size, lower=own.bounds[0], upper=own.bounds[1])
        plant = Plant(cost, region, start, own.limits, given.usage, _describe)
        return PlantSite(plant, self.names, self.limits, seat.agents, warning)

    def assemble(self, states: Sequence[Json]) -> Json:
        """Every agent's variables, one agent after another."""
        views = {state["id"]: state["view"] for state in states if state["view"]}
        if not views:
            return {"solution": [], "names": [], "objective": None}
        used, prices, violation = totals([s for s in states if s["view"]], self.limits)
        return {
            "solution": [value for view in views.values() for value in view["x"]],
            "names": [f"{a}.x[{k}]" for a, view in views.items() for k in range(len(view["x"]))],
            "objective": sum(view["cost"] for view in views.values()),
            "plans": {str(agent): view["x"] for agent, view in views.items()},
            "resources": self.names,
            "prices": prices.tolist(),
            "multipliers": {str(agent): view["multipliers"] for agent, view in views.items()},
            "totals": used.tolist(),
            "violation": violation,
        }
