"""The picture of a power flow: the areas, their prices, and what flows between them."""

from functools import lru_cache

import networkx as nx

from agent_service.problems.power_flow.answer import overview, rows_of
from agent_service.settings import Json
from peeropt.watch.layout import Places, place


def grid(known: dict[str, Json]) -> Json:
    """An area that shows nothing is drawn if a neighbor has a tie line to it, or it is `gone`.
    All the lines between two areas are one tie, as the first of the two sees them."""
    views = {agent: state["view"] for agent, state in known.items() if state["view"]}
    areas: dict[str, Json] = {}
    ties: dict[tuple[str, str], Json] = {}
    for agent, view in views.items():
        near = view["area"]
        areas[near] = overview(view) | {"agent": agent}
        for line in rows_of(view["ties"]):
            if (line["area"], near) not in ties:
                tie = ties.setdefault((near, line["area"]), {"mw": 0.0, "lines": 0, "loading": 0.0})
                tie["mw"] += line["export_mw"] or 0.0
                tie["lines"] += 1
                tie["loading"] = max(tie["loading"], line["loading"] or 0.0)
    for view in views.values():
        for area, load in view["gone"].items():
            areas.setdefault(area, {"not_served_mw": load})
    # Opened ties count for the layout, so that nothing moves when an area leaves.
    pairs = {
        (min(view["area"], far), max(view["area"], far))
        for view in views.values()
        for far in view["neighbors"]
    }
    names = sorted(set(areas).union(*pairs))
    places = _places(tuple(names), tuple(sorted(pairs)))
    closed = {*ties, *(pair[::-1] for pair in ties)}
    return {
        "type": "grid",
        "areas": [areas.get(name, {}) | {"area": name, "at": places[name]} for name in names],
        "ties": [tie | {"from": near, "to": far} for (near, far), tie in ties.items()],
        "opened": sorted(pairs - closed),
    }


@lru_cache(maxsize=4)
def _places(areas: tuple[str, ...], ties: tuple[tuple[str, str], ...]) -> Places:
    graph = nx.Graph()
    graph.add_nodes_from(areas)
    graph.add_edges_from(ties)
    return place(graph, {})
