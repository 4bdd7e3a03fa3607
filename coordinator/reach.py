"""What becomes of the graph when some agents are outbound-only, so that nobody can call them."""

import logging
from collections.abc import Mapping

from agent_service.assignment import Assignment
from agent_service.errors import listing
from agent_service.service.addresses import is_outbound, through
from agent_service.service.serving import event
from coordinator import topologies
from coordinator.network import describe_groups


class Reach:
    """`split` says so if the graph falls apart without the links that have no end to call."""

    def __init__(self, assignments: Mapping[str, Assignment]) -> None:
        self._assignments, self._urls = assignments, dict[str, str]()
        self._outbound: set[str] = set()
        self.split = ""

    def note(self, agent: str, url: str) -> None:
        """Take an agent's address."""
        self._urls[agent] = url
        if is_outbound(url) == (agent in self._outbound):
            return
        self._outbound ^= {agent}
        for one in self._assignments[agent].neighbors if is_outbound(url) else ():
            if one.id in self._outbound:
                event("link left out", logging.WARNING, agent=agent, neighbor=one.id)
        self.split = self._why_split()
        if self.split:
            event("graph split", logging.ERROR, problem=self.split)

    def url_of(self, agent: str) -> str | None:
        """Where a third party can call the agent, if anywhere."""
        if agent not in self._outbound:
            return self._urls.get(agent)
        near = (one.id for one in self._assignments[agent].neighbors)
        urls = (self._urls[one] for one in near if one in self._urls and one not in self._outbound)
        return next((through(url, agent) for url in urls), None)

    def _why_split(self) -> str:
        ids = list(self._assignments)
        places = {agent: k for k, agent in enumerate(ids)}
        arcs = [
            (places[agent], places[one.id])
            for agent, assignment in self._assignments.items()
            for one in assignment.neighbors
            if any(one.gives)
        ]
        lost = {(i, j) for i, j in arcs if {ids[i], ids[j]} <= self._outbound}
        if not lost:
            return ""
        directed = self._assignments[ids[0]].directed
        groups = topologies.groups(len(ids), [arc for arc in arcs if arc not in lost], directed)
        if len(groups) == len(topologies.groups(len(ids), arcs, directed)):
            return ""
        links = listing(f"{ids[i]} - {ids[j]}" for i, j in sorted({(min(a), max(a)) for a in lost}))
        rest = describe_groups([[ids[k] for k in group] for group in groups], directed)
        return (
            f"both ends of {links} are outbound-only, and without such links the graph {rest} "
            "In the scenario, link these agents to one that can be called."
        )
