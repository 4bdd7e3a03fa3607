"""One area's optimal power flow, per unit, with its cost in $/h.

Its variables are the angles of its buses and of those at the far ends of its tie lines, their
voltages, its generators' real and reactive power, and its piecewise-linear costs. The DC model
has no voltages and no reactive power. The limits of a branch belong to the area of its from bus.
"""

from dataclasses import dataclass

import numpy as np

from agent_service.errors import listing
from agent_service.numerics.arrays import Indices, Vector
from agent_service.numerics.regions import Region
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow import generators, islands
from agent_service.problems.power_flow.equations import AlternatingCurrent, DirectCurrent
from agent_service.problems.power_flow.parts import Part
from agent_service.problems.power_flow.readings import Readings
from agent_service.problems.program import PRIVATE, Limit, Multipliers, Program
from agent_service.settings import Json

_WIDE = 90.0  # Per unit. A range this wide, such as 0 to 9999 MW, has no meaningful middle.


@dataclass(kw_only=True)
class AreaProgram(Program):
    readings: Readings
    network: AlternatingCurrent | DirectCurrent  # The first of the limits, unless all is dark.

    def view(self, x: Vector) -> Json:
        return self._view(x, np.full(len(self.network.lower), np.nan))

    def describe(self, x: Vector, multipliers: Multipliers) -> Json:
        return self._view(x, multipliers.limits[0]) if multipliers.limits else self.view(x)

    def _view(self, x: Vector, prices: Vector) -> Json:
        totals = {"cost": self.cost.value(x), "violation": self.violation(x)}
        return totals | self.readings.at(x, self.network.flows(x), prices)


def area_program(part: Part, agreed: Json, is_ac: bool) -> AreaProgram:
    """Among the areas and in the islands that were `agreed` on, from a flat start."""
    lit = islands.energized(part, agreed)
    live = lit.in_service()
    case, own = lit.only(*live), part.own[live[0]]
    kinds, buses, units = 1 + is_ac, len(case.bus), len(case.gen)
    outputs = kinds * buses + np.arange(kinds * units).reshape(kinds, units)
    paid = outputs.ravel()[: len(case.cost)]
    # An area that is all dark still takes part, with one variable that is fixed.
    plain = max(1, kinds * (buses + units))
    cost = generators.Costs(case.cost[: len(paid)], case.base_mva, paid, plain)
    size, rows = cost.variables, cost.rows
    network: AlternatingCurrent | DirectCurrent
    if is_ac:
        network = AlternatingCurrent(case, own, outputs, size)
        rows = rows + _angle_rows(case, own)
        rows += generators.capability(case.gen, case.base_mva, *outputs)
    else:
        network = DirectCurrent(case, own, outputs[0], size)
    limits: list[Limit] = [network] if buses else []
    lower, upper, start = _bounds(case, own, is_ac, size) if buses else np.zeros((3, 1))
    numbers = case.bus[:, c.BUS_I].astype(np.intp)
    names = [f"{kind}[{bus}]" for kind in ("angle", "voltage")[:kinds] for bus in numbers]
    names += [f"{kind}[{row + 1}]" for kind in "pq"[:kinds] for row in part.rows[1][live[1]]]
    names += [f"cost of {names[at]}" for at in {row[0]: row[2] for row in cost.rows}.values()]
    readings = Readings(part, lit, agreed, is_ac)
    return AreaProgram(
        cost=cost,
        region=Region(size, lower=lower, upper=upper),
        start=cost.settled(start),
        names=names or ["dark"],
        keys=_keys(case, own, kinds, size),
        limits=limits + ([generators.limit_of(rows, size)] if rows else []),
        warnings=readings.warnings() + _doubts(part, cost, lower, upper, names),
        binds_others=True,
        readings=readings,
        network=network,
    )


def _doubts(
    part: Part, cost: generators.Costs, lower: Vector, upper: Vector, names: list[str]
) -> list[str]:
    ends = np.clip([lower, upper], -1e6, 1e6)
    bends = np.min([cost.curvature(x) for x in np.linspace(ends[0], ends[1], 9)], axis=0)
    concave = [names[at] for at in np.flatnonzero((bends < 0) & (lower < upper))]
    doubt = f"In area {part.area} the cost of {listing(concave)} is not convex"
    return [f"{doubt}, so a cheaper answer may exist."] if concave else []


def _keys(case: c.Case, own: c.Mask, kinds: int, size: int) -> Indices:
    """At an end of a tie line, bus n has the key 2n for its angle and 2n + 1 for its voltage."""
    ends, keys = case.ends(), np.full(size, PRIVATE, np.intp)
    border = np.unique(ends[:, ~own[ends].all(axis=0)])
    for kind in range(kinds):
        keys[kind * len(own) + border] = 2 * case.bus[border, c.BUS_I] + kind
    return keys


def _angle_rows(case: c.Case, own: c.Mask) -> list[generators.Row]:
    return [
        (start, 1.0, end, -1.0, low, high)
        for start, end, low, high in zip(*case.ends(), *c.angle_limits(case.branch), strict=True)
        if own[start] and (low > -np.inf or high < np.inf)
    ]


def _bounds(case: c.Case, own: c.Mask, is_ac: bool, size: int) -> tuple[Vector, Vector, Vector]:
    """The bounds and the start. A bus's bounds are its own area's to keep."""
    bus, gen = case.bus, case.gen / case.base_mva
    is_reference = own & (bus[:, c.BUS_TYPE] == c.REFERENCE)
    flat, free = np.radians(bus[:, c.VA]), np.array([[-np.inf], [np.inf]])
    sides = [np.where(is_reference, flat, free), gen[:, [c.PMIN, c.PMAX]].T]
    if is_ac:
        sides.insert(1, np.where(own, bus[:, [c.VMIN, c.VMAX]].T, free))
        sides.append(np.where(generators.follows_load(gen), free, gen[:, [c.QMIN, c.QMAX]].T))
        flat = np.concatenate([flat, np.ones(len(bus))])
    lower, upper = np.hstack([*sides, free.repeat(size, axis=1)])[:, :size]
    start, bounded = np.zeros(size), upper - lower < _WIDE
    start[bounded] = (lower[bounded] + upper[bounded]) / 2
    start[: len(flat)] = flat
    return lower.copy(), upper.copy(), np.clip(start, lower, upper)
