"""What both kinds share: each resource is a row of the programs of the agents that use it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent_service.errors import InputError
from agent_service.numerics.arrays import Indices, Matrix, Vector
from agent_service.numerics.regions import Region
from agent_service.problems.base import LocalCost, Site
from agent_service.problems.program import AnyMatrix, Limit, LinearLimit, Multipliers, Program
from agent_service.settings import Json

_ROUNDING = 1e-13  # Of a sum of limits, which may equal the demand.


@dataclass
class Plant:
    """One agent's own variables, their cost and their limits. `usage` has a row for each resource.
    `describe` gives what the state shows of a plan."""

    cost: LocalCost
    region: Region
    start: Vector
    limits: list[Limit]
    usage: AnyMatrix
    describe: Callable[[Vector, Multipliers], Json]


@dataclass(kw_only=True)
class _PlantProgram(Program):
    plant: Plant
    used: Indices
    resource_limits: Matrix

    def describe(self, x: Vector, multipliers: Multipliers) -> Json:
        shared = {"usage": (self.plant.usage @ x).tolist(), "limits": self.resource_limits.tolist()}
        shared |= {"cost": self.cost.value(x), "resources": self.used.tolist()}
        return self.plant.describe(x, multipliers) | shared


@dataclass
class PlantSite(Site):
    """`limits` has the lower and the upper limits of the resources with these `names`, and
    `founders` is the number of agents that the run began with. `warning` is for its report."""

    plant: Plant
    names: list[str]
    limits: Matrix
    founders: int
    warning: str = ""

    def summary(self) -> Json:
        """The least and the most of each resource that the bounds allow."""
        usage, region = self.plant.usage, self.plant.region
        lower, upper = np.clip([region.lower, region.upper], -1e150, 1e150)  # JSON has no infinity.
        drawn, given = (abs(usage) + usage) / 2, (usage - abs(usage)) / 2
        least, most = drawn @ lower + given @ upper, drawn @ upper + given @ lower
        return {"least": least.tolist(), "most": most.tolist()}

    def merge(self, first: Json, second: Json) -> Json:
        return {key: np.add(first[key], second[key]).tolist() for key in first}

    def agree(self, summary: Json, agents: int, rescale: bool) -> Json:
        least, most = np.array(summary["least"]), np.array(summary["most"])
        lower, upper = self.limits
        unmet = (least > upper + _ROUNDING * abs(least)) | (most < lower - _ROUNDING * abs(most))
        for k in np.flatnonzero(unmet)[:1]:
            text = self.shortfall(int(k), least[k], most[k])
            if agents >= self.founders:
                raise InputError(text)
            return {"infeasible": f"With {agents} of {self.founders} agents, {text}"}
        return {}

    def shortfall(self, resource: int, least: float, most: float) -> str:
        """Why the agents, who can use from `least` to `most` of it, cannot meet its limits."""
        lower, upper = self.limits[:, resource]
        fact = f"at least {least:.10g}, and its upper limit is {upper:.10g}"
        if most < lower:
            fact = f"at most {most:.10g}, and its lower limit is {lower:.10g}"
        name = self.names[resource]
        return f"the limit on {name} cannot be met: the agents' bounds allow {fact}."

    def model(self, preprocessing: Json, agents: int) -> Program:
        """It holds the prices of the resources that it uses, or else that of the first."""
        plant, size = self.plant, len(self.plant.start)
        is_used = abs(plant.usage) @ np.ones(size) > 0
        used = np.flatnonzero(is_used) if is_used.any() else np.zeros(1, np.intp)
        resources = LinearLimit(plant.usage[used], *self.limits[:, used])
        resources.keys, resources.is_common = used, True
        return _PlantProgram(
            cost=plant.cost,
            region=plant.region,
            start=plant.start,
            names=[f"x[{k}]" for k in range(size)],
            limits=[*plant.limits, resources],
            price_names=[self.names[k] for k in used],
            infeasible=preprocessing.get("infeasible", ""),
            plant=plant,
            used=used,
            resource_limits=self.limits,
        )

    def report(self) -> Json:
        return {"warning": self.warning} if self.warning else {}


def totals(states: list[Json], limits: Matrix) -> tuple[Vector, Vector, float]:
    """From the agents' states: each resource's use and price, and the most by which one is off."""
    used = np.sum([state["view"]["usage"] for state in states], axis=0, dtype=float)
    prices = np.zeros(len(used))
    for state in states:
        prices[state["view"]["resources"]] = np.array(state["x"], float)
    return used, prices, float(np.maximum(limits[0] - used, used - limits[1]).max(initial=0.0))
