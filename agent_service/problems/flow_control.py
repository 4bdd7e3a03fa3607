"""Flow control with sigmoid utilities: problem (37) of the NEXT paper.

Each agent is a source with a private utility. Paths, capacities and limits on rates make up the
feasible set, so the network shares them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from agent_service.data.tables import column_key
from agent_service.errors import InputError
from agent_service.limits import DENSE_VARIABLES
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.numerics.regions import Linear, Region
from agent_service.problems.base import Layout, LocalCost, Model, Seat, Site, Source
from agent_service.problems.program import LinearLimit, Program
from agent_service.problems.routes import Flow, Routes, is_graph_file
from agent_service.problems.tabular import Rows, TabularProblem, check_count
from agent_service.settings import Json

_LARGEST_EXPONENT = 100.0  # The utility is flat long before this, and exp would soon overflow.


class SigmoidCost(LocalCost):
    """Minus the utility `1 / (1 + exp(-s))`, where `s = alpha x[own] + beta`.

    The utility is `h - g`, with the convex `h = exp(s)` and `g = exp(2s) / (1 + exp(s))`. The
    surrogate keeps g and linearizes h.
    """

    def __init__(self, alpha: float, beta: float, own: int, size: int) -> None:
        self._alpha, self._beta, self._own = alpha, beta, own
        self._along = alpha * (np.arange(size) == own)

    def _score(self, x: Vector) -> float:
        return float(self._alpha * x[self._own] + self._beta)

    def _derivatives(self, x: Vector) -> tuple[float, float, float]:
        """In s, without cancellation in either tail."""
        s = self._score(x)
        tail = math.exp(-abs(s))
        slope = tail / (1 + tail) ** 2
        return -(1 if s > 0 else tail) / (1 + tail), -slope, slope * math.tanh(s / 2)

    def _remainder(self, u: Vector, anchor: Vector) -> tuple[float, float, float]:
        """h less its tangent at the anchor, and the derivatives of that in s."""
        s, at = (min(self._score(x), _LARGEST_EXPONENT) for x in (u, anchor))
        height = math.exp(at)
        rise = height * math.expm1(s - at) if s - at < 1 else math.exp(s) - height
        return rise - height * (s - at), rise, math.exp(s)

    def value(self, x: Vector) -> float:
        return self._derivatives(x)[0]

    def gradient(self, x: Vector) -> Vector:
        return self._derivatives(x)[1] * self._along

    def hessian(self, x: Vector) -> Matrix:
        return np.diag(self._derivatives(x)[2] * self._along**2)

    def surrogate(self, u: Vector, anchor: Vector) -> tuple[float, Vector]:
        value, slope, _ = self._remainder(u, anchor)
        return self.value(u) + value, self.gradient(u) + slope * self._along

    def surrogate_hessian(self, u: Vector, anchor: Vector) -> Matrix:
        return self.hessian(u) + np.diag(self._remainder(u, anchor)[2] * self._along**2)


class FlowControl(TabularProblem):
    """Maximize the sum of the sources' utilities, with no link over its capacity."""

    kind: Literal["flow_control"]
    links: int = Field(6, ge=1, le=10_000, description="Without data: how many.")
    capacity: str | None = Field(None, description="A graph file's attribute that holds it.")
    default_capacity: float | None = Field(None, gt=0, description="For a link that has none.")
    flows: list[Flow] = Field(
        [], max_length=DENSE_VARIABLES, description="On a graph. Default: one from each node."
    )

    default_agents: ClassVar[int] = 10
    convex: ClassVar[bool] = False

    def features_used(self) -> set[str]:
        return {"bounds", "constraints"}

    def makes_programs(self) -> bool:
        return True

    def warm_up_settings(self) -> Json:
        return {"kind": self.kind}

    def assemble(self, states: Sequence[Json]) -> Json:
        """Each rate is its own source's, where not every agent holds all."""
        objective = states[0]["objective"]
        fields = {"utility": None if objective is None else -objective}
        if all(state["names"] == states[0]["names"] for state in states):
            return fields
        names = [f"rate.{state['id']}" for state in states]
        rates = [s["x"][s["names"].index(name)] for s, name in zip(states, names, strict=True)]
        return fields | {"solution": rates, "names": names}

    def layout(self, data: Path | list[Path] | None, agents: int | None, seed: int) -> Layout:
        if isinstance(data, Path) and is_graph_file(data):
            routes = self._routes(data, seed)
            check_count(agents, len(routes.flows))
            layout = Layout(list(routes.flows), None if self.flows else routes.edges())
        elif self.flows or self.capacity or self.default_capacity:
            raise InputError(
                "problem.flows, capacity and default_capacity need a GraphML or GML file as data"
            )
        else:
            layout = super().layout(data, agents, seed)
        if (count := len(layout.ids or ()) or agents or 0) > DENSE_VARIABLES:
            raise InputError(f"flow_control takes at most {DENSE_VARIABLES} sources, not {count}")
        return layout

    def open(self, source: Source, seat: Seat) -> Site:
        if source.path is None or not is_graph_file(source.path):
            return super().open(source, seat)
        flow, path = self._routes(source.path, seat.seed).route(seat.id)
        # A drawn utility is at half its height at 20% to 60% of the path's least capacity.
        random = np.random.default_rng([seat.seed, 1, seat.index])
        beta = -float(random.integers(2, 6)) if flow.beta is None else flow.beta
        alpha = flow.alpha or max(-beta, 1) / (random.uniform(0.2, 0.6) * min(path.values()))
        return _Sender(seat, alpha, beta, path, flow.min_rate, flow.max_rate or math.inf)

    def _routes(self, path: Path, seed: int) -> Routes:
        return Routes(path, self.capacity, self.default_capacity, self.flows, seed)

    def generate(self, seat: Seat) -> Site:
        """Paths of 1 to 3 links, which carry about 2 for each source; rates from 0 to 5."""
        load = max(1.0, 2 * seat.agents / self.links)
        capacities = load * np.random.default_rng([seat.seed, 0]).uniform(1.5, 2.5, self.links)
        random = np.random.default_rng([seat.seed, 1, seat.index])
        used = random.permutation(self.links)[: random.integers(1, 4)]
        path = {f"link{link + 1}": float(capacities[link]) for link in used}
        alpha, beta = float(random.integers(1, 3)), -float(random.integers(2, 6))
        return _Sender(seat, alpha, beta, path, 0.0, 5.0)

    def read(self, rows: Rows, seat: Seat) -> Site:
        path: dict[str, float] = {}
        pairs = zip(
            map(column_key, rows.labels("link")), rows.numbers("capacity").tolist(), strict=True
        )
        for at, (link, capacity) in enumerate(pairs):
            if link in path:
                raise rows.error(at, "link", f"{link!r} is already on this agent's path.")
            if capacity <= 0:
                raise rows.error(at, "capacity", "a capacity must be above 0.")
            path[link] = capacity
        if (alpha := rows.constant("alpha")) <= 0:
            raise rows.error(0, "alpha", "alpha must be above 0.")
        limits = rows.constant("min_rate", 0.0), rows.constant("max_rate", math.inf)
        return _Sender(seat, alpha, rows.constant("beta"), path, *limits)


@dataclass(kw_only=True)
class _RateModel(Model):
    """The user's rates are `units * x`."""

    units: Vector

    def to_user(self, x: Vector) -> Vector:
        return self.units * x

    def from_user(self, x: Vector) -> Vector:
        return x / self.units


@dataclass
class _Sender(Site):
    """One source: its utility's parameters, its path, and the limits on its rate."""

    seat: Seat
    alpha: float
    beta: float
    path: dict[str, float]  # Each link's capacity.
    low: float
    high: float

    def summary(self) -> Json:
        if not 0 <= self.low <= self.high:
            raise InputError(f"agent {self.seat.id} needs 0 <= min_rate <= max_rate.")
        limits = [self.low, min(self.high, *self.path.values())]
        source = {"index": self.seat.index, "path": list(self.path), "limits": limits}
        return {"sources": {self.seat.id: source}, "links": self.path}

    def merge(self, first: Json, second: Json) -> Json:
        for link in first["links"].keys() & second["links"].keys():
            low, high = sorted((first["links"][link], second["links"][link]))
            if low != high:
                raise InputError(f"link {link!r} has two capacities, {low:g} and {high:g}.")
        return {key: first[key] | second[key] for key in first}

    def agree(self, summary: Json, agents: int, rescale: bool) -> Json:
        sources = sorted(summary["sources"].items(), key=lambda item: (item[1]["index"], item[0]))
        links = []
        for link, capacity in sorted(summary["links"].items()):
            users = [k for k, (_, source) in enumerate(sources) if link in source["path"]]
            if (least := sum(sources[k][1]["limits"][0] for k in users)) > capacity:
                raise InputError(
                    f"the feasible set is empty: the least rates on link {link!r} add up to "
                    f"{least:g}, and its capacity is {capacity:g}. Lower a min_rate."
                )
            links.append({"capacity": capacity, "users": users})
        ids, limits = [agent for agent, _ in sources], [source["limits"] for _, source in sources]
        return {"sources": ids, "limits": limits, "links": links, "rescale": rescale}

    def model(self, preprocessing: Json, agents: int) -> Model:
        """Rescaled, a rate is a share of the most that it could be. Loads are always shares."""
        ids, (low, high) = preprocessing["sources"], np.array(preprocessing["limits"], float).T
        if self.seat.id not in ids:
            raise InputError(f"agent {self.seat.id} is not among the sources. Start the run again.")
        if self.seat.takes_programs:
            return self._program(ids, low, high, preprocessing["links"])
        units = np.where(preprocessing["rescale"] & (high > 0), high, 1.0)
        shared = [link for link in preprocessing["links"] if len(link["users"]) > 1]
        loads = np.zeros((len(shared), len(ids)))
        for row, link in zip(loads, shared, strict=True):
            row[link["users"]] = units[link["users"]] / link["capacity"]
        constraints = [Linear(np.unique(loads, axis=0), upper=1.0)] if shared else []
        region = Region(len(ids), lower=low / units, upper=high / units, constraints=constraints)
        own = ids.index(self.seat.id)
        cost = SigmoidCost(self.alpha * units[own], self.beta, own, len(ids))
        start = region.project((low + high) / (2 * units))
        return _RateModel(cost, region, start, [f"rate.{agent}" for agent in ids], units=units)

    def _program(self, ids: list[str], low: Vector, high: Vector, links: list[Json]) -> Program:
        """It holds its own rate, and those of the sources on the links whose limits it keeps: the
        links on which it is the first. A price would not do, since a utility is not concave."""
        own = ids.index(self.seat.id)
        kept = [link for link in links if link["users"][0] == own and len(link["users"]) > 1]
        held = np.array(sorted({own}.union(*(link["users"] for link in kept))))
        loads = np.array([np.isin(held, link["users"]) for link in kept], float)
        capacities = np.array([link["capacity"] for link in kept], float)
        is_own = held == own
        lower, upper = np.where(is_own, [[low[own]], [high[own]]], [[-np.inf], [np.inf]])
        return Program(
            SigmoidCost(self.alpha, self.beta, int(is_own.argmax()), len(held)),
            Region(len(held), lower=lower, upper=upper),
            (low + high)[held] / 2,
            [f"rate.{ids[k]}" for k in held],
            keys=held,
            limits=[LinearLimit(loads, capacities - np.inf, capacities)] if kept else [],
        )
