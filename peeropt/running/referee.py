"""When a run is over, and how it ended, from the agents' states alone. It steers nothing."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from agent_service.errors import listing
from agent_service.network.faults import Fault
from agent_service.settings import Json
from peeropt.running.picture import Picture, States
from peeropt.running.setup import Setup

_GRACE_S = 1.0  # For a lasting split to be seen whole.


@dataclass
class Outcome:
    """How a run ended. `groups` are the sides of a partition."""

    status: str
    message: str
    members: list[str]
    bad_input: bool = False
    groups: list[list[str]] = field(default_factory=list)


def _cuts_for_ever(fault: Fault) -> bool:
    total = fault.kind in ("loss", "corrupt") and fault.probability == 1
    return fault.duration_s is None and (total or fault.kind in ("partition", "pause", "crash"))


def _has_done_its_best(state: Json) -> bool:
    is_apart = state["status"] == "partitioned" or bool(state["missing"])
    return is_apart and state["verdict_at_s"] is not None


def _is_broken(picture: Picture) -> bool:
    return not picture.present or picture.split() is not None


class Referee:
    """Decides when a launcher stops waiting. Times are in seconds from the start of the run."""

    def __init__(self, setup: Setup, faults: Sequence[Fault], limit_s: float) -> None:
        self._faults, self.limit_s = faults, limit_s
        moments = [f.start_s if f.duration_s is None else f.end_s for f in faults]
        self.settled_at = max(moments, default=0.0)
        self.is_confirmed = not self.settled_at
        self._hopeless = any(map(_cuts_for_ever, faults))
        self._someone_leaves = any(f.kind == "leave" and f.duration_s is None for f in faults)
        self._timeout_s = _GRACE_S + 1.5 * (setup.stop.remove_after_s or 0.0)
        self._split_since: float | None = None
        self._moving = setup.problem.moving

    def confirmers(self, states: States) -> list[str]:
        """The agents to ask for a fresh verdict, once the last fault has begun or ended: an older
        verdict may be from before it."""
        self.is_confirmed = True
        return [part[0] for part in Picture(states).parts()]

    def outcome(self, states: States, now: float) -> Outcome | None:
        """None while the run should go on."""
        picture = Picture(states)
        members = picture.members
        for state in picture.present.values():
            if state["bad_input"]:
                return Outcome("stopped", state["message"], members, bad_input=True)
        if now < self.limit_s and not self.is_confirmed:
            return None
        walls = [f for f in self._faults if f.kind == "partition" and f.start_s <= now < f.end_s]
        verdict = picture.verdict()
        if not (verdict or now >= self.limit_s or self._is_lost(picture, now)):
            return None
        # A verdict of all members outweighs a link that has yet to find out that it works.
        if (walls or not verdict) and (split := picture.split(walls)):
            return Outcome("partitioned", split[1], members, groups=split[0])
        if verdict:
            return Outcome(*verdict, members)
        return Outcome("stopped", self._stall(picture, now), members)

    def _is_lost(self, picture: Picture, now: float) -> bool:
        """Whether a fault that never ends has kept members apart for long enough to say so, and
        those that hear each other have gone as far as they can."""
        stuck = not picture.present or any(
            all(_has_done_its_best(picture.present[agent]) for agent in part)
            for part in picture.parts()
        )
        # A departure cuts nothing if the rest are connected: they only have yet to hear of it.
        if not (stuck and (self._hopeless or (self._someone_leaves and _is_broken(picture)))):
            self._split_since = None
        elif self._split_since is None:
            self._split_since = now
        return self._split_since is not None and now >= self._split_since + self._timeout_s

    def _stall(self, picture: Picture, now: float) -> str:
        states = picture.present
        if not picture.members:
            return "Every agent has left."
        if picture.absent:
            remedy = "`peeropt remove`, or stop.remove_after_s, lets the rest converge alone."
            whose = "The result has only the data of the agents in its `members`."
            return f"Stopped after {now:.3g} s. {picture.wait()} {whose} {remedy}"
        at_limit = " at the time limit," if now >= self.limit_s else ""
        message = f"Stopped{at_limit} after {now:.3g} s"
        if self._moving:
            return f"{message}. The optimum moves, so the agents follow it and never converge."
        errors = [
            s["residual"] + (s["disagreement"] or 0) for s in states.values() if s["residual"]
        ]
        message += f", at a relative error of about {max(errors):.1g}." if errors else "."
        down = [
            f"{agent} waits for {link['id']}"
            for agent, state in states.items()
            for link in state["neighbors"]
            if link["health"] == "down"
        ]
        if down:
            return f"{message} Links are down: {listing(down)}."
        waits = {str(other) for state in states.values() for other in state["waiting_for"]}
        last = [agent for agent in states if agent in waits and not states[agent]["waiting_for"]]
        is_slow = last and self._faults  # With no fault, someone is always about to answer.
        slow = f" The others were waiting for agent {listing(last)}." if is_slow else ""
        return f"{message}{slow} Raise stop.seconds to go on."
