"""What the agents' states say of a whole network: who is in it, and who is heard."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from agent_service.errors import listing, named
from agent_service.network.faults import Fault
from agent_service.settings import Json

States = Mapping[str, Json | None]  # None for an agent that does not answer.

_ABSENT = ("paused", "crashed", "starting", "stalled")


class Picture:
    """`members` have neither left nor been removed; `present` are those of them that answer,
    and are in the latest start of the current `run`."""

    def __init__(self, states: States) -> None:
        self.states = states
        self.lineage = current_lineage(states)
        self.run, current = _current(states, self.lineage[-1:])
        inside = [s for s in current.values() if s["status"] not in ("left", *_ABSENT)]
        removed = {str(agent) for state in inside or current.values() for agent in state["removed"]}
        self.members = [
            agent for agent in states if _is_member(current.get(agent), agent in removed)
        ]
        self.present = {
            a: s for a in self.members if (s := current.get(a)) and s["status"] not in _ABSENT
        }
        self.absent = [agent for agent in self.members if agent not in self.present]
        self.statuses = {state["status"] for state in self.present.values()}
        self.keeps = all(state.get("keeps") for state in self.present.values())

    def parts(self) -> list[list[str]]:
        """The present agents by the run that they share. Only localized problems have several."""
        parts: dict[str, list[str]] = {}
        for agent, state in self.present.items():
            parts.setdefault(state["part"], []).append(agent)
        return list(parts.values())

    def groups(self, walls: Sequence[Fault] = ()) -> list[list[str]]:
        """Who can still reach whom, by the links' health and by any partitions known to act."""
        import networkx as nx  # Slow to load, and most commands on a network never come here.

        graph = nx.DiGraph()
        graph.add_nodes_from(self.present)
        for agent, state in self.present.items():
            for link in state["neighbors"]:
                other = str(link["id"])
                walled = any(
                    wall.separates(agent, other) and (wall.acts_on(agent) or wall.acts_on(other))
                    for wall in walls
                )
                if (
                    other in self.present
                    and link["sends"]
                    and link["health"] == "up"
                    and not walled
                ):
                    graph.add_edge(agent, other)
        return self._ordered(nx.strongly_connected_components(graph))

    def _ordered(self, groups: Iterable[set[str]]) -> list[list[str]]:
        order = {agent: k for k, agent in enumerate(self.present)}
        kept = (sorted(group & order.keys(), key=order.__getitem__) for group in groups)
        return sorted(filter(None, kept), key=lambda group: order[group[0]])

    def verdict(self) -> tuple[str, str] | None:
        """The status and message on which all members agree, from one all-reduce; else None."""
        if not self.present or self.statuses & {"running", "partitioned"}:
            return None
        if self.absent and not (self.keeps and self.statuses == {"converged"}):
            return None
        for part in self.parts():
            if len({tuple(self.present[agent]["survey"].values()) for agent in part}) > 1:
                return None
        worst = next(s for s in ("diverged", "stopped", "converged") if s in self.statuses)
        message = next(s["message"] for s in self.present.values() if s["status"] == worst)
        if self.absent:
            message += f" It includes the last model of {named(self.absent, 50)}, now silent."
            message += self._age_of_models()
        gone = [agent for agent in self.states if agent not in self.members]
        return worst, message + (f" The answer leaves out {named(gone, 50)}." if gone else "")

    def _age_of_models(self) -> str:
        rows = [row for state in self.present.values() for row in state["kept"]]
        ages = {row["id"]: row["age_s"] for row in rows if str(row["id"]) in self.absent}
        which = "The oldest" if len(ages) > 1 else "It"
        return f" {which} was taken {max(ages.values()):.0f} s ago." if ages else ""

    def split(self, walls: Sequence[Fault] = ()) -> tuple[list[list[str]], str] | None:
        """The groups and a message, if those present cannot all reach each other."""
        groups = self.groups(walls)
        if len(groups) <= len(self.parts()):
            return None
        sides = "; ".join(listing(group, 50) for group in groups)
        return (
            groups,
            f"The network is split into {len(groups)} groups: {sides}. {self.wait()}".strip(),
        )

    def wait(self) -> str:
        """Sentences on the agents and links that the rest are without, if there are any."""
        links = [(agent, link) for agent, s in self.present.items() for link in s["neighbors"]]
        outdated = list(dict.fromkeys(str(link["id"]) for _, link in links if link.get("outdated")))
        silent = [agent for agent in self.absent if agent not in outdated]
        sentences = [f"No word from {named(silent, 50)}."] if silent else []
        if outdated:
            sentences.append(f"An older peeropt runs at {named(outdated)}: upgrade and restart it.")
        return " ".join(sentences)

    def hold_up(self) -> str:
        """What agents say that can all reach each other, and yet cannot finish."""
        return next(
            (s["message"] for s in self.present.values() if s["status"] == "partitioned"), ""
        )


def count_unseen(states: States) -> int:
    """How many of the scenario's agents are in parts of which `states` hold none."""
    totals = (s["founders"] for s in states.values() if s and s.get("has_other_parts"))
    return max(max(totals, default=0) - len(states), 0)


def lineage_in(state: Json) -> list[str]:
    return state.get("lineage") or [state["run"]]


def current_lineage(states: States) -> list[str]:
    """Of the run that no other has replaced; of several such, the one with the most agents."""
    counts = Counter(tuple(lineage_in(s)) for s in states.values() if s and s.get("run"))
    replaced = {tag for lineage in counts for tag in lineage[:-1]}
    return list(max(counts, key=lambda one: (one[-1] not in replaced, counts[one]), default=()))


def _current(states: States, tag: list[str]) -> tuple[str, dict[str, Json]]:
    """The scenario of the run with this tag, and the states of its latest start in each part."""
    inside = {a: s for a, s in states.items() if s and s.get("run") and lineage_in(s)[-1:] == tag}
    run = next((state["run"] for state in inside.values()), "")
    by_start = sorted(inside.values(), key=lambda state: state.get("start", 0))
    latest = {state["part"]: state.get("start", 0) for state in by_start}
    return run, {a: s for a, s in inside.items() if s.get("start", 0) == latest[s["part"]]}


def _is_member(state: Json | None, said_removed: bool) -> bool:
    if state and state["status"] in ("left", "running"):  # It may be on its way back in.
        return state["status"] == "running"
    return not said_removed
