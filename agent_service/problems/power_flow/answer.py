"""The whole grid's answer, put together from the areas' views."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from agent_service.settings import Json, shown_id

_FLOWS = ("p_mw", "q_mvar", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")


def rows_of(table: Json) -> Iterator[Json]:
    return (dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True))


def assemble(views: Sequence[Json]) -> Json:
    """The rows of an area that shows nothing keep their places, and are empty."""
    gone = views[0]["gone"]
    is_whole = len(views) == views[0]["present"]  # If not, a silent area is still at work.
    buses, generators, branches = (
        _in_file_order(views, name, size, 0.0 if is_whole else None)
        for name, size in zip(("buses", "generators", "branches"), views[0]["sizes"], strict=True)
    )
    fields = {
        "solution": [unit["p_mw"] for unit in generators],
        "names": [f"p[{number}]" for number in range(1, len(generators) + 1)],
        "violation": _violation(views),
        "not_served_mw": sum(gone.values()) + sum(view["not_served_mw"] for view in views),
        "areas": list(map(overview, views)),
        "generators": generators,
        "buses": buses,
        "branches": branches,
    }
    return fields | ({"objective": _total([view["cost"] for view in views])} if is_whole else {})


def _in_file_order(views: Sequence[Json], name: str, size: int, idle: float | None) -> list[Json]:
    columns = [column for column in views[0][name] if column != "row"]
    columns[1:1] = ["area"] * (name != "branches")
    blank = {column: idle if column in _FLOWS else None for column in columns}
    rows = [dict(blank) for _ in range(size)]
    for view in views:
        for row in rows_of(view[name]):
            row["area"] = shown_id(view["area"])
            rows[row["row"]] = {column: row[column] for column in columns}
    return rows


def _total(values: Sequence[float | None]) -> float | None:
    total = float(np.array(values, float).sum())
    return total if math.isfinite(total) else None


def overview(view: Json) -> Json:
    """An area's totals, and the range of its prices."""
    prices = [price for price in view["buses"]["price"] if price is not None]
    return {
        "area": shown_id(view["area"]),
        "buses": len(view["buses"]["bus"]),
        "load_mw": view["load_mw"],
        "generation_mw": _total(view["generators"]["p_mw"]),
        "export_mw": _total(view["ties"]["export_mw"]),
        "cost": view["cost"],
        "lowest_price": min(prices, default=None),
        "highest_price": max(prices, default=None),
    }


def _violation(views: Sequence[Json]) -> float:
    """The most by which an area breaks a limit, per unit. It finds that with its own copies of
    the far buses, so the power that their errors would send through its tie lines is added."""
    true = {bus["bus"]: _phasor(bus) for view in views for bus in rows_of(view["buses"])}
    worst = []
    for view in views:
        ties = [tie for tie in rows_of(view["ties"]) if tie["bus"] in true]
        errors = [tie["admittance"] * abs(_phasor(tie) - true[tie["bus"]]) for tie in ties]
        total = _total([view["violation"], *errors])
        worst.append(np.finfo(float).max if total is None else total)
    return float(max(worst))


def _phasor(bus: Json) -> complex:
    voltage, angle = np.array([bus["voltage"], bus["angle_deg"]], float)
    return voltage * np.exp(1j * np.radians(angle))
