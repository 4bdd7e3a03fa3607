"""One area's optimal power flow, per unit, with its cost in $/h.

Its variables are the angles of its buses and of those at the far ends of its tie lines, their
voltages, its generators' real and reactive power, and its piecewise-linear costs. The DC model
has no voltages and no reactive power. The limits of a branch belong to the area of its from bus.
"""

from dataclasses import dataclass

import numpy as np

from agent_service.numerics.arrays import Indices, Vector
from agent_service.numerics.regions import Region
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.areas import Part
from agent_service.problems.power_flow.equations import AlternatingCurrent, DirectCurrent
from agent_service.problems.power_flow.generators import (
    Costs,
    Row,
    capability,
    follows_load,
    limit_of,
)
from agent_service.problems.program import PRIVATE, Limit, Program


@dataclass(kw_only=True)
class AreaProgram(Program):
    part: Part


def area_program(part: Part, is_ac: bool) -> AreaProgram:
    """From a flat start."""
    live = part.case.in_service()
    case, own = part.case.only(*live), part.own()[live[0]]
    kinds, buses, units = 1 + is_ac, len(case.bus), len(case.gen)
    outputs = kinds * buses + np.arange(kinds * units).reshape(kinds, units)
    paid = min(outputs.size, len(case.cost))
    cost = Costs(case.cost[:paid], case.base_mva, outputs.ravel()[:paid], kinds * (buses + units))
    size, rows = cost.variables, cost.rows
    limits: list[Limit]
    if is_ac:
        limits = [AlternatingCurrent(case, own, outputs, size)]
        rows = rows + _angle_rows(case, own) + capability(case.gen, case.base_mva, *outputs)
    else:
        limits = [DirectCurrent(case, own, outputs[0], size)]
    lower, upper, start = _bounds(case, own, is_ac, size)
    numbers = case.bus[:, c.BUS_I].astype(np.intp)
    labels = np.flatnonzero(live[1])
    names = [f"{kind}[{bus}]" for kind in ("angle", "voltage")[:kinds] for bus in numbers]
    names += [f"{kind}[{row + 1}]" for kind in "pq"[:kinds] for row in part.rows[1][labels]]
    names += [f"cost of {names[at]}" for at in {row[0]: row[2] for row in cost.rows}.values()]
    return AreaProgram(
        cost=cost,
        region=Region(size, lower=lower, upper=upper),
        start=cost.settled(start),
        names=names,
        keys=_keys(case, own, kinds, size),
        limits=limits + ([limit_of(rows, size)] if rows else []),
        part=part,
    )


def _keys(case: c.Case, own: c.Mask, kinds: int, size: int) -> Indices:
    """At an end of a tie line, bus n has the key 2n for its angle and 2n + 1 for its voltage."""
    ends, keys = case.ends(), np.full(size, PRIVATE, np.intp)
    border = np.unique(ends[:, ~own[ends].all(axis=0)])
    for kind in range(kinds):
        keys[kind * len(own) + border] = 2 * case.bus[border, c.BUS_I] + kind
    return keys


def _angle_rows(case: c.Case, own: c.Mask) -> list[Row]:
    return [
        (start, 1.0, end, -1.0, low, high)
        for start, end, low, high in zip(*case.ends(), *c.angle_limits(case.branch), strict=True)
        if own[start] and (low > -np.inf or high < np.inf)
    ]


def _bounds(case: c.Case, own: c.Mask, is_ac: bool, size: int) -> tuple[Vector, Vector, Vector]:
    """The bounds and the start. A bus's bounds are its own area's to keep."""
    bus, gen = case.bus, case.gen / case.base_mva
    is_reference = own & (bus[:, c.BUS_TYPE] == c.REFERENCE)
    angles, free = np.radians(bus[:, c.VA]) * is_reference, np.array([[-np.inf], [np.inf]])
    sides = [np.where(is_reference, angles, free), gen[:, [c.PMIN, c.PMAX]].T]
    flat = angles
    if is_ac:
        sides.insert(1, np.where(own, bus[:, [c.VMIN, c.VMAX]].T, free))
        sides.append(np.where(follows_load(case.gen), free, gen[:, [c.QMIN, c.QMAX]].T))
        flat = np.concatenate([angles, np.ones(len(bus))])
    lower, upper = np.hstack([*sides, free.repeat(size, axis=1)])[:, :size]
    start, bounded = np.zeros(size), np.isfinite(lower) & np.isfinite(upper)
    start[bounded] = (lower[bounded] + upper[bounded]) / 2
    start[: len(flat)] = flat
    return lower.copy(), upper.copy(), np.clip(start, lower, upper)
