"""An area's own part of a case."""

from dataclasses import dataclass

import numpy as np

from agent_service.numerics.arrays import Indices
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.splitting import split


@dataclass(frozen=True)
class Part:
    """An area's buses, generators and branches, and the buses at the far ends of its tie lines."""

    area: str
    case: c.Case
    areas: list[str]  # Of each bus.
    rows: list[Indices]  # Where the buses, the generators and the branches stand in the whole case.

    def own(self) -> c.Mask:
        return np.array([area == self.area for area in self.areas])


def counted(case: c.Case, count: int) -> list[str]:
    """Each bus's area, from "1" to `count`."""
    found = split(case.graph(), count)
    return [str(found.get(row, 0) + 1) for row in range(len(case.bus))]


def part_of(case: c.Case, areas: list[str], area: str) -> Part:
    own, ends = np.array([each == area for each in areas]), case.ends()
    branches = case.in_service()[2] & own[ends].any(axis=0)
    buses, generators = own.copy(), own[case.places(case.gen[:, c.GEN_BUS])]
    buses[ends[:, branches]] = True
    rows = [np.flatnonzero(mask) for mask in (buses, generators, branches)]
    return Part(area, case.only(buses, generators, branches), [areas[at] for at in rows[0]], rows)
