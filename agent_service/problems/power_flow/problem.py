"""The settings of a power flow, and the site that holds one area."""

import json
import threading
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, Literal

import networkx as nx
from pydantic import Field, field_validator

from agent_service.data.tables.text import file_status
from agent_service.errors import InputError, listing
from agent_service.limits import MAX_AGENTS
from agent_service.problems.base import Layout, Problem, Seat, Site, Source
from agent_service.problems.power_flow import answer, islands
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.areas import Listed, areas_of, listed
from agent_service.problems.power_flow.example import generate
from agent_service.problems.power_flow.matpower import case_of, read_fields
from agent_service.problems.power_flow.model import AreaProgram, area_program
from agent_service.problems.power_flow.parts import Part, parts_of, read_part, to_text
from agent_service.settings import Json

_METHODS = ("auto", "nrc", "newton")
_READING = threading.Lock()  # Agents that start together in threads wait for one reading.


class Area(Site):
    def __init__(self, part: Part, is_ac: bool) -> None:
        self._part, self._is_ac = part, is_ac

    def summary(self) -> Json:
        return islands.summary(self._part)

    def merge(self, first: Json, second: Json) -> Json:
        return islands.merge(first, second)

    def agree(self, summary: Json, agents: int, rescale: bool) -> Json:
        return summary

    def model(self, preprocessing: Json, agents: int) -> AreaProgram:
        return area_program(self._part, preprocessing, self._is_ac)

    def report(self) -> Json:
        part = self._part
        buses, units, _ = part.case.in_service()
        return {
            "buses": int((buses & part.own).sum()),
            "generators": int(units.sum()),
            "tie_lines": int(part.ties().sum()),
            "load_mw": float(part.case.bus[buses & part.own, c.PD].sum()),
            "capacity_mw": float(part.case.gen[units, c.PMAX].clip(max=1e15).sum()),
        }


class PowerFlow(Problem):
    """Meet every bus's load at the least cost of generation, within the grid's limits."""

    kind: Literal["power_flow"]
    model: Literal["ac", "dc"] = "ac"
    areas: int | Listed | None = Field(
        None, description="A count, or each area's buses. By default, the case's own areas."
    )

    default_agents: ClassVar[int] = 6

    @field_validator("model", mode="before")
    @classmethod
    def _in_any_case(cls, model: Any) -> Any:
        return model.lower() if isinstance(model, str) else model

    @field_validator("areas", mode="before")
    @classmethod
    def _count_or_table(cls, areas: Any) -> Any:
        if isinstance(areas, Mapping | list):
            return listed(areas)
        is_count = hasattr(areas, "__index__") and not isinstance(areas, bool)
        if areas is None or (is_count and 1 <= areas <= MAX_AGENTS):
            return areas and int(areas)
        raise ValueError(f"give a count from 1 to {MAX_AGENTS:,}, or a table of `bus, area`")

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.model == "dc"

    def makes_programs(self) -> bool:
        return True

    def features_used(self) -> set[str]:
        return {"bounds", "constraints"}

    def method_for(self, name: str) -> str:
        if name not in _METHODS:
            raise InputError(f"method {name!r} cannot solve power_flow. Use {listing(_METHODS)}.")
        return name

    def warm_up_settings(self) -> Json:
        return {"kind": self.kind, "model": self.model}

    def parts(self, path: Path) -> dict[str, Part]:
        """By area: all of a whole case, or the one that the file holds. Raises InputError."""
        status = file_status(path)
        version = status.st_ino, status.st_mtime_ns, status.st_size
        with _READING:
            return _read(path, version, self.model == "ac", json.dumps(self.areas))

    def shares(self, path: Path) -> dict[str, str]:
        """By area: the text of a case file that holds only its part. Raises InputError."""
        return {area: to_text(part) for area, part in self.parts(path).items()}

    def _generated(self, agents: int | None, seed: int) -> dict[str, Part]:
        if isinstance(self.areas, dict):
            raise InputError("problem.data is missing. A table of areas needs its case.")
        return _generate(self.areas or agents or self.default_agents, seed)

    def open(self, source: Source, seat: Seat) -> Site:
        path = source.path
        parts = self.parts(path) if path else self._generated(seat.agents, seat.seed)
        part = parts.get(seat.id)
        if part is None and len(parts) == 1 and not source.pooled:
            (part,) = parts.values()
        if part is None:
            raise InputError(
                f"{path or 'the generated grid'} has no area {seat.id!r}. An agent has the name of "
                f"its area, so network.agents must be {listing(parts)}."
            )
        return Area(part, self.model == "ac")

    def layout(self, data: Path | list[Path] | None, agents: int | None, seed: int) -> Layout:
        if isinstance(data, list):
            parts = self._one_in_each(data)
        else:
            parts = self.parts(data) if data else self._generated(agents, seed)
        if agents not in (None, len(parts)):
            raise InputError(
                f"network.agents is {agents}, but there are {len(parts)} areas. "
                "Remove it: problem.areas sets their number."
            )
        graph = nx.Graph()
        graph.add_nodes_from(parts)
        for area, part in parts.items():
            graph.add_edges_from((area, far) for far in part.neighbors() if far in parts)
        # Islands share no variable, but their agents must still reach one verdict.
        graph.add_edges_from(list(pairwise(map(min, nx.connected_components(graph)))))
        return Layout(ids=list(parts), edges=list(graph.edges))

    def _one_in_each(self, paths: list[Path]) -> dict[str, Part]:
        parts: dict[str, Part] = {}
        for path in paths:
            if len(held := self.parts(path)) > 1:
                raise InputError(
                    f"{path} is a whole case, so give it alone: data = {path.name!r}. "
                    "A list is for the parts that `peeropt deploy` writes."
                )
            if held.keys() <= parts.keys():
                raise InputError(f"area {listing(held)} is in two files. Give each area one.")
            parts |= held
        return parts

    def assemble(self, states: Sequence[Json]) -> Json:
        views = [state["view"] for state in states if state["view"]]
        if not views:
            return {"solution": [], "names": [], "objective": None}
        return {"model": self.model} | answer.assemble(views)


@lru_cache(maxsize=4)
def _read(path: Path, version: tuple[int, ...], is_ac: bool, areas: str) -> dict[str, Part]:
    fields = read_fields(path)
    case = case_of(fields, is_ac)
    if part := read_part(fields, case):
        return {part.area: part}
    return parts_of(case, areas_of(case, json.loads(areas)))


@lru_cache(maxsize=2)
def _generate(areas: int, seed: int) -> dict[str, Part]:
    case = generate(areas, seed)
    return parts_of(case, areas_of(case, None))
