"""What is wrong with a running network, agent by agent, and the command that would cure it."""

import shlex
from collections.abc import Mapping

from agent_service.errors import listing, named
from agent_service.service.addresses import THROUGH
from agent_service.settings import Json
from peeropt.running.picture import Picture, count_unseen, lineage_in

NO_ADDRESS = (
    "its address is not known here. If it is running, start the coordinator, which will learn it"
)
STRANGER = "another agent, or one of another network, answers at"
_MOST_CAUSES = 4  # That are spelt out. The rest are mostly of the same kind.
_HALTED = ("paused", "crashed")


def advise(picture: Picture, troubles: Mapping[str, str], url: str) -> str:
    """Sentences for a network that cannot finish as it is. `troubles` say why agents could not be
    read, and commands are written for the service at `url`."""
    if picture.absent:
        return _on_absent(picture, troubles, url)
    broken = [
        (agent, link)
        for agent, state in picture.present.items()
        for link in state["neighbors"]
        if link["health"] == "down" and str(link["id"]) in picture.present
    ]
    causes = [
        f"Agent {agent} cannot reach {link['id']}: {link['problem']}."
        for agent, link in broken
        if link.get("problem")
    ]
    return " ".join([*causes[:_MOST_CAUSES], _on_links(picture, broken, url)]).strip()


def on_left_behind(picture: Picture, url: str) -> str:
    """A sentence on the agents that had joined an earlier run and are not in this one."""
    states = picture.present.values()
    listed = dict.fromkeys(str(one) for state in states for one in state.get("left_behind", ()))
    if not (agents := [agent for agent in listed if agent not in picture.present]):
        return ""
    return (
        f"The data of {named(agents)}, which had joined an earlier run, is not in this one. "
        f"To bring it in, start it again; to do without, run {_command('remove', url, *agents)}."
    )


def on_left_out(picture: Picture) -> str:
    """A sentence on the links that have no end to call."""
    states = picture.present.items()
    ends = (
        sorted((agent, str(one))) for agent, state in states for one in state.get("left_out", ())
    )
    links = dict.fromkeys(" - ".join(pair) for pair in ends)
    return f"Left out, as both ends are outbound-only: {listing(links)}." if links else ""


def on_no_members(picture: Picture, url: str) -> str:
    if picture.members or not picture.states:
        return ""
    return f"No member is left. To go on, run {_command('readmit', url, *picture.states)}."


def on_disks(picture: Picture) -> str:
    """Sentences on the agents that cannot save their state."""
    by_cause: dict[str, list[str]] = {}
    for agent, state in picture.states.items():
        if state and state.get("unsaved"):
            by_cause.setdefault(state["unsaved"], []).append(agent)
    return " ".join(
        f"The state of {named(agents)} cannot be saved ({cause}), so a restart there would "
        "forget the latest commands."
        for cause, agents in by_cause.items()
    )


def on_twins(picture: Picture) -> str:
    """Sentences on an id that two processes hold, as when one joined on each side of a split."""
    holders: dict[str, dict[str, str]] = {}
    for link in (link for state in picture.present.values() for link in state["neighbors"]):
        if link["health"] == "up" and link.get("key"):
            holders.setdefault(str(link["id"]), {})[link["key"]] = link["url"]
    return " ".join(
        f"Agent {agent} is running at {' and at '.join(sorted(urls.values()))}. "
        "Stop all but one, and give each an id of its own."
        for agent, urls in holders.items()
        if len(set(urls.values())) > 1
    )


def on_unseen_parts(picture: Picture) -> str:
    """A sentence on agents that were not found, since no link joins their part to this one."""
    if not (unseen := count_unseen(picture.states)):
        return ""
    return (
        f"This covers only a part of the network: no link leads to {unseen} more of the "
        "scenario's agents. Ask one of those for its own part, or the coordinator for all."
    )


def _on_absent(picture: Picture, troubles: Mapping[str, str], url: str) -> str:
    halted = [a for a in picture.absent if (s := picture.states[a]) and s["status"] in _HALTED]
    others = [agent for agent in picture.absent if agent not in halted]
    # One to which no link leads may be well, and only cut off by another that is down.
    others = [agent for agent in others if troubles.get(agent) != NO_ADDRESS] or others
    causes = {agent: cause for agent in others if (cause := _cause(picture, agent, troubles))}
    sentences = [f"Agent {agent}: {cause}" for agent, cause in causes.items()][:_MOST_CAUSES]
    if halted:
        sentences.append(
            f"A fault halts {named(halted)}: {_command('fault', url, 'heal')} ends it."
        )
    if others and picture.present:
        them = "it" if len(others) == 1 else "them"
        removal = _command("remove", url, *others)
        sentences.append(f"Mend and start {them} or, to go on without {them}, run {removal}.")
    return " ".join(sentences)


def _cause(picture: Picture, agent: str, troubles: Mapping[str, str]) -> str:
    if state := picture.states[agent]:
        if "start" not in state:
            return "It runs an older peeropt. Upgrade it."
        if state["status"] in ("starting", "stalled"):
            return state["message"]
        if lineage_in(state)[-1:] != picture.lineage[-1:]:
            return "It is still in an earlier run. Start the coordinator, so that it can move on."
        return f"It is not in the latest restart. {state['message']}".strip()
    links = (link for state in picture.present.values() for link in state["neighbors"])
    said = [link.get("problem", "") for link in links if str(link["id"]) == agent]
    # A neighbor may know more than this caller, and for an outbound-only agent it always does.
    seen = "" if THROUGH in troubles.get(agent, "") and any(said) else troubles.get(agent, "")
    cause = max((one for one in said if one.startswith(seen)), key=len, default=seen)
    return cause and f"{cause}."


def _on_links(picture: Picture, broken: list[tuple[str, Json]], url: str) -> str:
    if any(state.get("faults") for state in picture.present.values()):
        return f"Faults are injected: {_command('fault', url, 'heal')} ends them."
    for agent, link in broken:
        if not link["url"] or link.get("problem", "").startswith("nothing listens"):
            return f"To give them each other's addresses, run {_link(url, agent, link['id'])}."
    groups = picture.groups()
    if not broken and len(groups) > len(picture.parts()):
        return f"No link joins them. To add one, run {_link(url, groups[0][0], groups[1][0])}."
    return ""


def _link(url: str, first: object, second: object) -> str:
    return _command("link", url, str(first), str(second))


def _command(name: str, url: str, *words: str) -> str:
    dashes = ["--"] if any(word.startswith("-") for word in words) else []
    return f"`{shlex.join(['peeropt', name, url, *dashes, *words])}`"
