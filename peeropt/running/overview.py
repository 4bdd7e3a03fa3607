"""A running network's status, and what to do about it, for people who watch it."""

from collections.abc import Mapping

from agent_service.settings import Json, shown_id
from peeropt.running.advice import advise, on_left_behind, on_left_out, on_twins, on_unseen_parts
from peeropt.running.picture import Picture, States


def overview(states: States, troubles: Mapping[str, str] | None = None, url: str = "URL") -> Json:
    """Its `status`, `message`, `groups` and `agents`. `troubles` say why some agents could not be
    read, and the message's commands are for the service at `url`."""
    picture = Picture(states)
    groups: list[list[str]] = []
    if split := picture.split():
        status, (groups, message) = "partitioned", split
    elif twins := on_twins(picture):
        status, message = "waiting", twins
    elif verdict := picture.verdict():
        status, message = verdict
    elif waiting := picture.wait() or picture.hold_up():
        status, message = "waiting", waiting
    else:
        status, message = "running", "The agents are at work."
    is_stuck = status in ("partitioned", "waiting")
    advice = advise(picture, troubles or {}, url) if is_stuck else ""
    omissions = on_left_behind(picture, url), on_left_out(picture), on_unseen_parts(picture)
    return {
        "status": status,
        "message": " ".join(filter(None, (message, advice, *omissions))),
        "groups": [[shown_id(agent) for agent in group] for group in groups],
        "agents": [s or {"id": shown_id(a), "status": "unreachable"} for a, s in states.items()],
    }


def shown_status(status: str, summary: Json) -> str:
    """An agent's own status, as it reads beside this `overview`. An agent cannot tell a dead
    member from a split, but whoever sees all agents can."""
    return "waiting" if status == "partitioned" and not summary["groups"] else status
