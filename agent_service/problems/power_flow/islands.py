"""How the areas that are present find their islands, none knowing more than its own part.

Each area lists its connected pieces with their tie lines. Merging joins two pieces that list the
same line, and forgets the line. So a line that is still listed at the end leads to an area that
is gone, and is opened. An island with no generator is dark, and one that has lost its reference
bus takes a generator's.
"""

import networkx as nx
import numpy as np

from agent_service.errors import InputError, listing
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.parts import Part
from agent_service.settings import Json


def _pieces(part: Part) -> dict[int, list[int]]:
    """The rows of each connected set of own buses, by the number of its first bus."""
    (buses, _, branches), ends, graph = part.case.in_service(), part.case.ends(), nx.Graph()
    graph.add_nodes_from(np.flatnonzero(part.own & buses).tolist())
    graph.add_edges_from(ends.T[branches & part.own[ends].all(axis=0)].tolist())
    pieces = map(sorted, nx.connected_components(graph))
    return {int(part.case.bus[rows[0], c.BUS_I]): rows for rows in pieces}


def summary(part: Part) -> Json:
    """An island's `source` is its first generator bus, and its `reference` is the number and the
    angle of its first reference bus. Each is a list, and empty if there is none."""
    bus, ends, ties, sources = part.case.bus, part.case.ends(), part.ties(), part.case.sources()
    islands = []
    for name, rows in _pieces(part).items():
        references = [row for row in rows if bus[row, c.BUS_TYPE] == c.REFERENCE]
        islands.append(
            {
                "pieces": [name],
                "ties": part.rows[2][ties & np.isin(ends, rows).any(axis=0)].tolist(),
                "source": sorted(bus[np.intersect1d(rows, sources), c.BUS_I].tolist())[:1],
                "reference": sorted(bus[references][:, [c.BUS_I, c.VA]].tolist())[:1],
            }
        )
    return {"areas": [part.area], "case": [*part.sizes, part.case.base_mva], "islands": islands}


def merge(first: Json, second: Json) -> Json:
    """The order of merging makes no difference. Raises InputError."""
    if twice := set(first["areas"]) & set(second["areas"]):
        raise InputError(f"two agents have area {listing(sorted(twice))}. Give each its own.")
    if first["case"] != second["case"]:
        raise InputError(
            f"areas {listing([first['areas'][0], second['areas'][0]])} are of different cases. "
            "Give every agent its part of the same one."
        )
    islands, graph = first["islands"] + second["islands"], nx.Graph()
    graph.add_nodes_from(range(len(islands)))
    holders: dict[int, int] = {}
    for at, island in enumerate(islands):
        graph.add_edges_from((at, holders.setdefault(tie, at)) for tie in island["ties"])
    joined = (_joined([islands[at] for at in group]) for group in nx.connected_components(graph))
    return {
        "areas": sorted(first["areas"] + second["areas"]),
        "case": first["case"],
        "islands": sorted(joined, key=lambda island: island["pieces"]),
    }


def _joined(islands: list[Json]) -> Json:
    def every(key: str) -> list:
        return sorted(item for island in islands for item in island[key])

    ties, counts = np.unique(every("ties"), return_counts=True)
    firsts = {key: every(key)[:1] for key in ("source", "reference")}
    return {"pieces": every("pieces"), "ties": ties[counts == 1].tolist(), **firsts}


def opened(agreed: Json) -> list[int]:
    """The tie lines that lead to no area, as rows of the whole case."""
    return sorted(tie for island in agreed["islands"] for tie in island["ties"])


def energized(part: Part, agreed: Json) -> c.Case:
    """The part's case with those lines open, its dark buses isolated, a reference in each island,
    and the reference's angle at every other bus, which is the flat start."""
    case, ends = part.case, part.case.ends()
    bus, branch = case.bus.copy(), case.branch.copy()
    branch[np.isin(part.rows[2], opened(agreed)), c.BR_STATUS] = 0
    closed = part.ties() & (branch[:, c.BR_STATUS] != 0)
    islands = {piece: island for island in agreed["islands"] for piece in island["pieces"]}
    is_lit = np.zeros(len(bus), bool)
    for name, rows in _pieces(part).items():
        island = islands[name]
        if not island["source"]:
            continue
        reached = np.union1d(rows, ends[:, closed & np.isin(ends, rows).any(axis=0)])
        is_lit[reached] = True
        reference, angle = (island["reference"] or [(island["source"][0], 0.0)])[0]
        bus[reached[case.bus[reached, c.BUS_TYPE] != c.REFERENCE], c.VA] = angle
        bus[bus[:, c.BUS_I] == reference, c.BUS_TYPE] = c.REFERENCE
    bus[~is_lit, c.BUS_TYPE] = c.ISOLATED
    return c.Case(case.base_mva, bus, case.gen, branch, case.cost)
