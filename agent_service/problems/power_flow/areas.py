"""Which area each bus is in: by the case's own column, by a count, or by the user's table."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from agent_service.data.tables import read_table
from agent_service.errors import InputError, listing
from agent_service.limits import MAX_AGENTS, MAX_ID_LENGTH
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.splitting import split
from agent_service.problems.tabular import Rows

Listed = dict[str, list[int]]  # The buses of each area.


def read_areas(path: Path) -> Listed:
    """From a table with the columns `bus` and `area`, or two with no header. Raises InputError."""
    table = read_table(path)
    bus, area = table.names if table.names == ["1", "2"] else ("bus", "area")
    rows = Rows(table, list(range(len(table))))
    numbers = rows.numbers(bus, least=0).tolist()
    names: list[Any] = rows.labels(area)
    if table.kind(area) == "numbers":  # So that 1.0 is area 1.
        names = table.numbers(area).tolist()
    try:
        return _grouped(zip(numbers, names, strict=True))
    except ValueError as error:
        raise InputError(f"{table.path}: {error}") from None


def listed(given: Mapping[Any, Any] | list[Any]) -> Listed:
    """From rows of a bus and its area, or from each area's buses. Raises ValueError."""
    if isinstance(given, Mapping):
        if given.keys() == {"bus", "area"}:
            return listed(list(zip(np.ravel(given["bus"]), np.ravel(given["area"]), strict=True)))
        if all(isinstance(buses, list | tuple | range) for buses in given.values()):
            return _grouped((bus, area) for area, buses in given.items() for bus in buses)
        return _grouped(given.items())
    rows = [(row.get("bus"), row.get("area")) if isinstance(row, dict) else row for row in given]
    if not all(isinstance(row, list | tuple) and len(row) == 2 for row in rows):
        raise ValueError("each row must be a bus and its area, such as [14, 'north']")
    return _grouped(rows)


def _grouped(pairs: Iterable[Any]) -> Listed:
    areas: dict[int, str] = {}
    for bus, area in pairs:
        number, name = _label(bus), _label(area)
        if not (number.isascii() and number.isdigit()):
            raise ValueError(f"{number[:40]!r} is not the number of a bus")
        if area is None or not (0 < len(name) <= MAX_ID_LENGTH and name.isprintable()):
            raise ValueError(f"bus {number} needs an area of 1 to {MAX_ID_LENGTH} plain characters")
        if (earlier := areas.setdefault(int(number), name)) != name:
            raise ValueError(f"bus {number} is in two areas, {earlier!r} and {name!r}")
    if not areas:
        raise ValueError("the table of areas is empty")
    grouped: Listed = {}
    for bus, name in areas.items():
        grouped.setdefault(name, []).append(bus)
    return grouped


def _label(value: object) -> str:
    return f"{value:.16g}" if isinstance(value, float) else str(value).strip()


def areas_of(case: c.Case, wanted: int | Listed | None) -> list[str]:
    """Each bus's area. One that no generator can reach may be left out of a table, and is then
    put in the first area. Raises InputError."""
    graph = _supplied(case)
    if wanted is None:
        areas = list(map(_label, case.bus[:, c.BUS_AREA].tolist()))
    elif isinstance(wanted, int):
        if wanted > len(graph):
            raise InputError(
                f"problem.areas is {wanted}, but the case has {len(graph)} buses in service."
            )
        found = split(graph, wanted)
        areas = [str(found.get(row, 0)) for row in range(len(case.bus))]
    else:
        given = {bus: area for area, buses in wanted.items() for bus in buses}
        numbers = case.bus[:, c.BUS_I].astype(int).tolist()
        if strangers := sorted(given.keys() - numbers):
            raise InputError(f"problem.areas: the case has no bus {listing(strangers)}.")
        if missing := [numbers[row] for row in sorted(graph) if numbers[row] not in given]:
            raise InputError(f"problem.areas gives no area for bus {listing(missing)}.")
        areas = [given.get(bus, next(iter(wanted))) for bus in numbers]
    if len(set(areas)) > MAX_AGENTS:
        raise InputError(f"there are {len(set(areas)):,} areas, past the limit of {MAX_AGENTS:,}.")
    return areas


def _supplied(case: c.Case) -> nx.MultiGraph:
    """The islands that have a generator."""
    graph, sources = case.graph(), set(case.sources().tolist())
    if not sources:
        raise InputError("the case has no generator in service.")
    for island in list(nx.connected_components(graph)):
        if sources.isdisjoint(island):
            graph.remove_nodes_from(island)
    return graph


def in_order(areas: Iterable[str]) -> list[str]:
    """Numbers by their size, and then names as they first appear."""
    names = dict.fromkeys(areas)
    return sorted(names, key=lambda name: int(name) if name.isdecimal() else np.inf)
