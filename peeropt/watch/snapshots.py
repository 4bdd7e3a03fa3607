"""One sweep over the agents, made into the snapshot that the page draws."""

import asyncio
from collections.abc import Sequence

import networkx as nx

from agent_service.errors import named
from agent_service.settings import Json
from peeropt.running.client import Client
from peeropt.running.overview import overview, shown_status
from peeropt.running.picture import Picture, States
from peeropt.watch.curves import Curves
from peeropt.watch.estimates import Estimates
from peeropt.watch.faults import Faults
from peeropt.watch.layout import Places, place
from peeropt.watch.links import describe_links
from peeropt.watch.pictures import picture
from peeropt.watch.settings import RunSettings

_MOST_NAMED = 16  # Agents, in the message on a partition.
_FACTS = (
    "kind", "method", "solved_by", "schedule", "mixing", "residual", "disagreement", "objective",
)  # fmt: skip
_FOLLOWING = "The optimum moves, so the agents follow it and never converge."


class RunView:
    """All that is remembered of one run from sweep to sweep."""

    def __init__(self, client: Client, run: str) -> None:
        self._client, self.run = client, run
        self.faults, self.curves = Faults(client), Curves(client)
        self.graph = nx.Graph()
        self.places: Places = {}
        self._estimates, self._settings = Estimates(client), RunSettings(client)
        self._last: dict[str, Json] = {}  # So that a silent agent keeps its place and its links.
        self._positions: dict[str, Sequence[float]] = {}

    async def snapshot(self, states: States) -> Json:
        """From the agents' brief states. It reads whatever else has changed."""
        begun = {agent: state for agent, state in states.items() if state and state["run"]}
        self._last |= begun
        if speaker := _speaker(begun):
            await self._settings.refresh(speaker, begun[speaker])
        problem = self._settings.problem
        moving = bool(problem and problem.moving)
        await asyncio.gather(
            self.faults.refresh(states),
            self._estimates.refresh(states, moving),
            self._lay_out(states),
        )
        drawn, faults = picture(self._estimates.known(states), problem), self.faults.shown()
        measured = drawn.pop("measured", {}) if drawn else {}
        step = self._settings.shown and self._settings.shown["method"].get("step_size")
        if speaker and self.curves.follow(begun[speaker], faults["faults"], step or None):
            if measured:
                self.curves.add(begun[speaker], measured)
            elif not moving:
                await self.curves.read_history(speaker, begun[speaker])
        client, spoken = self._client, begun.get(speaker or "", {})
        summary = overview(states, client.troubles(), client.urls.get(speaker or "", client.url))
        return {
            "status": summary["status"],
            "message": _message(summary, states, moving),
            "groups": [list(map(str, group)) for group in summary["groups"]],
            "facts": {name: spoken.get(name) for name in _FACTS} | _totals(self._last) | measured,
            "settings": self._settings.shown,
            "agents": [self._agent(agent, state, summary) for agent, state in states.items()],
            "links": describe_links(self.graph, begun),
            "curves": self.curves.shown(),
            "picture": drawn,
            **faults,
        }

    def _agent(self, agent: str, state: Json | None, summary: Json) -> Json:
        status = shown_status(state["status"], summary) if state else "unreachable"
        return {"id": agent, "at": self.places[agent], "status": status}

    async def _lay_out(self, states: States) -> None:
        graph = nx.Graph()
        graph.add_nodes_from(states)
        for agent, state in self._last.items():
            graph.add_edges_from((agent, str(link["id"])) for link in state["neighbors"])
        positions = {a: state["position"] for a, state in self._last.items() if state["position"]}
        if positions != self._positions or not nx.utils.graphs_equal(graph, self.graph):
            self.places = await asyncio.to_thread(place, graph, positions)
            self.graph, self._positions = graph, positions


def empty_snapshot(status: str, message: str) -> Json:
    lists = ("groups", "agents", "links", "curves", "faults", "faults_off")
    return {"status": status, "message": message, "facts": {}} | {name: [] for name in lists}


def _message(summary: Json, states: States, moving: bool) -> str:
    """Large groups are counted, not listed: the graph shows who is in them."""
    if moving and summary["status"] == "running":
        return _FOLLOWING
    sizes, seen = [len(group) for group in summary["groups"]], Picture(states)
    message = summary["message"]
    if sum(sizes) > _MOST_NAMED:
        split = f"The network is split into {len(sizes)} groups; the largest has {max(sizes)}"
        message = f"{split} agents. {seen.wait()}".strip()
    down = [one for one in seen.absent if not (s := states[one]) or s["status"] == "crashed"]
    if down and down == seen.absent:
        words = f"A{named(down)[1:]} {'is' if len(down) == 1 else 'are'} down."
        message = message.replace(f"No word from {named(down, 50)}.", words)
    return message


def _speaker(begun: dict[str, Json]) -> str | None:
    """The agent whose figures stand for the network's: the first that is still at work."""
    rank = {"running": 0, "converged": 1, "stopped": 1, "diverged": 1, "partitioned": 2}
    return min(begun, key=lambda agent: rank.get(begun[agent]["status"], 3), default=None)


def _totals(states: dict[str, Json]) -> Json:
    counts = ("updates", "messages_sent", "bytes_sent")
    return {name: sum(state[name] for state in states.values()) for name in counts}
