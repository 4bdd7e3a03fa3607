"""A running network's status, and what to do about it, for people who watch it."""

from collections.abc import Mapping

from agent_service.settings import Json, shown_id
from peeropt.running import advice
from peeropt.running.picture import Picture, States

CHANGING = "The coordinator serves a changed scenario, and the agents are about to move to it."


def overview(
    states: States,
    troubles: Mapping[str, str] | None = None,
    url: str = "URL",
    served: str | None = None,
) -> Json:
    """Its `status`, `message`, `groups` and `agents`. `troubles` say why some agents could not be
    read, the message's commands are for the service at `url`, and `served` is the coordinator's
    run, where that is known."""
    picture = Picture(states)
    groups: list[list[str]] = []
    is_changing = bool(served and picture.run and served != picture.run)
    if is_changing:
        status, message = "waiting", CHANGING
    elif nobody := advice.on_no_members(picture, url):
        status, message = "stopped", nobody
    elif split := picture.split():
        status, (groups, message) = "partitioned", split
    elif twins := advice.on_twins(picture):
        status, message = "waiting", twins
    elif verdict := picture.verdict():
        status, message = verdict
    elif waiting := picture.wait() or picture.hold_up():
        status, message = "waiting", waiting
    else:
        status, message = "running", "The agents are at work."
    is_stuck = status in ("partitioned", "waiting") and not is_changing
    remarks = (
        advice.advise(picture, troubles or {}, url) if is_stuck else "",
        advice.on_left_behind(picture, url),
        advice.on_left_out(picture),
        advice.on_unseen_parts(picture),
        advice.on_disks(picture),
    )
    return {
        "status": status,
        "message": " ".join(filter(None, (message, *remarks))),
        "groups": [[shown_id(agent) for agent in group] for group in groups],
        "agents": [s or {"id": shown_id(a), "status": "unreachable"} for a, s in states.items()],
    }


def shown_status(status: str, summary: Json) -> str:
    """An agent's own status, as it reads beside this `overview`. An agent cannot tell a dead
    member from a split, but whoever sees all agents can."""
    return "waiting" if status == "partitioned" and not summary["groups"] else status
