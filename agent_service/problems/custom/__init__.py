"""A user's own costs. Only the start and the region's settings travel; the code never does."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from agent_service.errors import InputError
from agent_service.limits import MAX_VARIABLES
from agent_service.numerics.arrays import Vector
from agent_service.numerics.regions import Region, RegionSettings
from agent_service.plugins import call_factory
from agent_service.problems.base import Problem, Seat, Site, Source
from agent_service.problems.custom import check
from agent_service.problems.custom.cost import Cost, UserCost, numbers
from agent_service.problems.custom.own import own_parts
from agent_service.problems.custom.site import CustomSite
from agent_service.settings import AgentId, Json, shown_id


class Custom(RegionSettings, Problem):
    """The sum of the agents' own costs, from `start`."""

    kind: Literal["custom"]
    start: list[float] = Field(min_length=1, max_length=MAX_VARIABLES)
    names: list[str] | None = None
    check: bool = Field(True, description="Test the derivatives against finite differences.")
    holds: dict[AgentId, list[Annotated[int, Field(ge=0)]]] | None = Field(
        None, description="For localized blocks: the variables that each agent keeps."
    )
    coded: list[Literal["nonsmooth", "constraints"]] = Field(
        [], description="What each agent's own code adds to the region."
    )
    own: bool = Field(False, description="Some agent has its own variables or limits.")
    generated: bool = Field(False, description="Use made-up costs, to ready the kernels.")

    default_agents: ClassVar[int] = 4

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        n = len(self.start)
        if self.names is not None and not len(self.names) == len(set(self.names)) == n:
            raise ValueError(f"`names` needs {n} distinct names, one for each entry of the start")
        if self.holds is not None:
            if {place for held in self.holds.values() for place in held} != set(range(n)):
                raise ValueError(f"`holds` must list each of the variables 0 to {n - 1}, no other")
            if self.coded or not self.separable:
                raise ValueError("`holds` allows bounds, `l1` and `linear`, but no other region")
        return self

    @cached_property
    def labels(self) -> list[str]:
        return self.names or [f"x[{k}]" for k in range(len(self.start))]

    @cached_property
    def blocks(self) -> dict[str, tuple[list[str], list[int]]]:
        """Holders and variables, by name. Variables with the same holders form one block."""
        holders: dict[int, list[str]] = {}
        for agent, held in sorted((self.holds or {}).items()):
            for place in set(held):
                holders.setdefault(place, []).append(agent)
        groups: dict[tuple[str, ...], list[int]] = {}
        for place in sorted(holders):
            groups.setdefault(tuple(holders[place]), []).append(place)
        return {f"x{places[0]}": (list(agents), places) for agents, places in groups.items()}

    def features_used(self) -> set[str]:
        return RegionSettings.features_used(self) | set(self.coded)

    def makes_programs(self) -> bool:
        return self.own

    def subnetworks(
        self, neighbors: Mapping[str, Sequence[str]], method: str, tuned: bool
    ) -> dict[str, list[str]] | None:
        if self.holds is None:
            return None
        if odd := sorted({agent for agent, held in self.holds.items() if held} ^ set(neighbors)):
            raise InputError(f"problem.holds needs variables for each agent, no other: {odd[0]}")
        return {name: agents for name, (agents, _) in self.blocks.items()}

    def warm_up_settings(self) -> Json:
        small = {"kind": self.kind, "start": [0.0, 0.0], "generated": True, "check": False}
        small |= {"own": True} if self.own else {}
        small |= {"holds": {"0": [0, 1], "1": [0, 1]}} if self.holds else {}
        small |= {"ball": 9.0} if "constraints" in self.features_used() else {}
        return small | ({"bounds": [-9, 9]} if self.features_used() else {})

    def open(self, source: Source, seat: Seat) -> Site:
        region = self._whole_region(source.region)
        start = np.array(self.start)
        if prox := source.region.get("prox"):
            # It may project onto a set, outside which no decrease of the cost could be trusted.
            start = numbers(prox(start, 1e-14), len(start), "your prox")
        start = region.project(start)
        given = _made_up(seat, self.own) if self.generated else _own_cost(source, seat)
        used = np.arange(len(start)) if given.variables is None else np.array(given.variables)
        if used.max() >= len(start):
            raise InputError(
                f"agent {seat.id}'s cost takes variable {used.max()}, "
                f"but the start has only {len(start)} entries"
            )
        owner = f"agent {seat.id}"
        box = np.array([region.lower[used], region.upper[used]])
        own = own_parts(given, owner, start[used], box, self.check) if given.is_private else None
        if own:
            box = np.sort([np.maximum(box[0], own.bounds[0]), np.minimum(box[1], own.bounds[1])], 0)
        inside = np.clip(start[used], *box)
        cost = UserCost(given.smooth_part(), owner, inside, *box)
        warning = check.examine(cost, owner, inside, [self.labels[k] for k in used], self.check)
        blocks = {name: held for name, (agents, held) in self.blocks.items() if seat.id in agents}
        is_partial = given.variables is not None and seat.takes_programs and not blocks
        return CustomSite(
            seat.id, cost, own, used, region, start, self.labels, blocks, is_partial, warning
        )

    def _whole_region(self, code: Mapping[str, Any]) -> Region:
        stated = self.region(self.labels)
        if not code:
            if self.coded:
                raise InputError("problem.coded is set, but this agent has no such code")
            return stated
        kept = {key: getattr(stated, key) for key in ("lower", "upper", "l1", "linear", "groups")}
        constraints = [*stated.constraints, *code.get("constraints", ())]
        return Region(stated.dimension, **{**kept, **code, "constraints": constraints})

    def assemble(self, states: Sequence[Json]) -> Json:
        """With private limits: their violation and multipliers. Where agents hold only some
        variables: the mean of each one's copies, in the order of the start."""
        views = {str(state["id"]): state["view"] for state in states}
        fields: Json = {}
        if own := {agent: view for agent, view in views.items() if "multipliers" in view}:
            misses = [view["violation"] or 0.0 for view in own.values()]
            fields["violation"] = max(*misses, _widest_spread(states))
            fields["multipliers"] = {agent: view["multipliers"] for agent, view in own.items()}
        if self.holds is None and all(state["names"] == self.labels for state in states):
            return fields
        x, region = mean_point(states, self.labels), self.region(self.labels)
        if len(states) == len(states[0]["members"]) == states[0].get("founders", len(states)):
            x = np.where(np.isnan(x), _unheld(region, np.array(self.start)), x)
        values = [view.get("cost") for view in views.values()]
        if not own:
            is_known = None not in values and np.isfinite(x).all()
            fields["objective"] = sum(values) + region.value(x) if is_known else None
        return fields | {"solution": x.tolist(), "names": self.labels}


def _widest_spread(states: Sequence[Json]) -> float:
    """Between two copies of a variable. Each agent measures its limits at its own copy."""
    copies: dict[str, list[float]] = {}
    for state in states:
        for name, value in zip(state["names"], state["x"], strict=True):
            copies.setdefault(name, []).append(value or 0.0)
    return max(max(values) - min(values) for values in copies.values())


def _unheld(region: Region, start: Vector) -> Vector:
    """Where variables belong that no cost takes."""
    pull = np.sign(region.linear) * (np.abs(region.linear) > region.l1)
    idle = np.where(region.l1 > 0, 0.0, start)
    return np.clip(
        np.where(pull == 0, idle, np.copysign(np.inf, -pull)), region.lower, region.upper
    )


def mean_point(states: Sequence[Json], names: list[str]) -> Vector:
    """The mean of the agents' copies of each variable; NaN for one that none of them holds. A copy
    that its agent's bound holds in place stands for all."""
    places = {name: k for k, name in enumerate(names)}
    totals, counts, pinned = np.zeros(len(names)), np.zeros(len(names)), np.full(len(names), np.nan)
    for state in states:
        held, x = np.array([places[name] for name in state["names"]]), np.array(state["x"], float)
        totals[held] += x
        counts[held] += 1
        bounds = np.array(state["view"].get("multipliers", {}).get("bounds", ()), float)
        if state["answer"] and len(bounds) == len(x):
            pinned[held[bounds != 0]] = x[bounds != 0]
    return np.where(np.isnan(pinned), totals / np.where(counts > 0, counts, np.nan), pinned)


def _own_cost(source: Source, seat: Seat) -> Cost:
    made = source.cost
    if made is None:
        raise InputError(
            f"agent {seat.id} has no cost. Name it as module:function, in problem.cost or with "
            "`peeropt agent --cost`."
        )
    me = shown_id(seat.id)
    if callable(made):
        offered = {"agent": me, "index": seat.index, "agents": seat.agents, "seed": seat.seed}
        try:
            made = call_factory(made, offered | {"data": source.path})
        except InputError as error:
            raise InputError(f"agent {seat.id}'s cost: {error}") from error
    if isinstance(made, Mapping):
        made = made.get(me, made.get(seat.id))
    elif isinstance(made, list | tuple) and len(made) == seat.agents > seat.index:
        made = made[seat.index]
    if not isinstance(made, Cost):
        raise InputError(
            f"agent {seat.id}'s cost must be a peeropt.Cost, or a list with one for each of the "
            f"{seat.agents} agents, not {made!r:.60}"
        )
    return made


def _made_up(seat: Seat, own: bool) -> Cost:
    def surrogate(u: Vector, anchor: Vector) -> tuple[float, Vector]:
        return float(np.cosh(u - seat.index).sum()), np.sinh(u - seat.index)

    value, gradient = (lambda x: surrogate(x, x)[0]), (lambda x: surrogate(x, x)[1])
    return Cost(value, gradient, surrogate=surrogate, variables=[0, 1] if own else None)
