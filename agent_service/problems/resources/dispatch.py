"""Economic dispatch: generating units meet a demand at the least cost."""

from collections import Counter
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from agent_service.errors import InputError
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.numerics.regions import Region
from agent_service.problems.base import LocalCost, Seat, Site
from agent_service.problems.resources.sharing import Plant, PlantSite, totals
from agent_service.problems.tabular import Rows, TabularProblem
from agent_service.settings import Json

_USUAL_OUTPUT = 100.0  # Of a generated unit: more than any one's `min`, less than any one's `max`.


class _Fuel(LocalCost):
    """`quadratic * p^2 + linear * p`, summed over units."""

    def __init__(self, quadratic: Vector, linear: Vector) -> None:
        self._quadratic, self._linear = quadratic, linear

    def value(self, x: Vector) -> float:
        return float((self._quadratic * x + self._linear) @ x)

    def gradient(self, x: Vector) -> Vector:
        return 2 * self._quadratic * x + self._linear

    def hessian(self, x: Vector) -> Matrix:
        return np.diag(self.curvature(x))

    def curvature(self, x: Vector) -> Vector:
        return 2 * self._quadratic


class _Grid(PlantSite):
    """One resource, whose shortage is told in terms of supply and demand."""

    def shortfall(self, resource: int, least: float, most: float) -> str:
        demand = -self.limits[0, 0]
        fact = f"at most {-least:.10g}" if demand > -least else f"at least {-most + 0:.10g}"
        return f"the demand of {demand:.10g} cannot be met: together the units supply {fact}."


class Dispatch(TabularProblem):
    """Minimize the sum of `quadratic * p^2 + linear * p` over all units, with each p from its
    `min` to its `max`, and their sum equal to `demand`."""

    kind: Literal["dispatch"]
    demand: float | None = Field(None, ge=-1e50, le=1e50, description="The total output.")
    units: int = Field(3, ge=1, le=100_000, description="Without data: how many each agent has.")

    default_agents: ClassVar[int] = 6

    def warm_up_settings(self) -> Json:
        return {"kind": self.kind}

    def generate(self, seat: Seat) -> Site:
        random = np.random.default_rng([seat.seed, 1, seat.index])
        ranges = (0.002, 0.05), (10, 40), (0, 40), (150, 300)
        columns = [random.uniform(low, high, self.units) for low, high in ranges]
        rows = list(range(seat.index * self.units, (seat.index + 1) * self.units))
        demand = _USUAL_OUTPUT * self.units * seat.agents if self.demand is None else self.demand
        return _site([f"G{row + 1}" for row in rows], rows, columns, demand, seat)

    def read(self, rows: Rows, seat: Seat) -> Site:
        if self.demand is None:
            raise InputError(
                "problem.demand is missing. Give the total that the units must supply."
            )
        names = rows.labels("unit")
        columns = [rows.numbers("quadratic", 0), *map(rows.numbers, ("linear", "min", "max"))]
        for at in np.flatnonzero(columns[2] > columns[3])[:1]:
            raise rows.error(at, "min", f"{columns[2][at]:g} is above the max, {columns[3][at]:g}.")
        seen: set[str] = set()
        for at, name in enumerate(names):
            if name in seen:
                raise rows.error(at, "unit", f"agent {seat.id} has two units called {name!r}.")
            seen.add(name)
        return _site(names, rows.rows, columns, self.demand, seat)

    def assemble(self, states: Sequence[Json]) -> Json:
        """The units in the order of their table, or of the agents if each has its own file."""
        views = {state["id"]: state["view"] for state in states if state["view"]}
        if not views:
            return {"solution": [], "names": [], "objective": None}
        units = [
            (row, agent, name, output)
            for agent, view in views.items()
            for row, name, output in zip(view["rows"], view["units"], view["outputs"], strict=True)
        ]
        if len({row for row, *_ in units}) == len(units):
            units.sort(key=lambda unit: unit[0])
        uses = Counter(name for _, _, name, _ in units)
        demand = -next(iter(views.values()))["limits"][0][0]
        return {
            "solution": [output for *_, output in units],
            "names": [
                name if uses[name] == 1 else f"{agent}.{name}" for _, agent, name, _ in units
            ],
            "objective": sum(view["cost"] for view in views.values()),
            "price": states[0]["x"][0],
            "demand": demand,
            "violation": totals([s for s in states if s["view"]], np.full((2, 1), -demand))[2],
        }


def _site(
    names: list[str], rows: list[int], columns: Sequence[Vector], demand: float, seat: Seat
) -> Site:
    """The units supply the resource, so their usage is -p, and its price is what they are paid.
    `rows` are their places in a file."""
    quadratic, linear, lower, upper = columns
    plant = Plant(
        _Fuel(quadratic, linear),
        Region(len(names), lower=lower, upper=upper),
        np.clip(0.0, lower, upper),
        [],
        -np.ones((1, len(names))),
        lambda outputs, _: {"units": names, "rows": rows, "outputs": outputs.tolist()},
    )
    return _Grid(plant, ["price"], np.full((2, 1), -demand), seat.agents)
