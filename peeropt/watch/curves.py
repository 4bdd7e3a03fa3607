"""The curves on the page's plot: that of the present start, and the one before it to compare."""

import csv
import io
import math
from dataclasses import dataclass, field

from agent_service.limits import MAX_HISTORY
from agent_service.settings import Json
from peeropt.running.client import Client

_MOST_TRACKED = 240  # Points of a moving problem's curve: about two minutes of sweeps.
_OVERLAP_S = 0.5  # Two agents note the same progress at most about this far apart.
# An error is relative to the iterate, so it means nothing while that is still next to 0.
_MEANINGLESS = 1e6
_COLUMNS = (
    "start", "settings", "seconds", "updates", "residual", "disagreement", "objective",
    "tracking_error", "spread",
)  # fmt: skip


@dataclass
class Curve:
    """One start of the run. The `seconds` of its points count from the first of them, so that the
    time which a restart takes to spread does not shift one curve against the other."""

    start: int
    method: str = ""
    faults: dict[str, float] = field(default_factory=dict)  # When each kind began, by the run.
    points: list[Json] = field(default_factory=list)
    began_s: float | None = None  # On the run's clock.

    def timed(self, point: Json) -> Json:
        """A point whose time is on the run's clock, as this curve keeps it."""
        if self.began_s is None:
            self.began_s = point["seconds"]
        return point | {"seconds": point["seconds"] - self.began_s}

    def settings(self, seconds: float) -> str:
        """The method, and the faults that had begun by that time of this curve."""
        now = (self.began_s or 0.0) + seconds
        return ", ".join([self.method, *sorted(k for k, at in self.faults.items() if at <= now)])

    def shown(self) -> Json:
        """Each point has its own `settings`, so that no fault is blamed for what went before it."""
        points: list[Json] = [
            point | {"settings": self.settings(point["seconds"])} for point in self.points
        ]
        for point in points:
            if (point.get("residual") or 0.0) < _MEANINGLESS:
                break
            point |= {"residual": None, "disagreement": None}
        return {"settings": points[-1]["settings"] if points else self.method, "points": points}


class Curves:
    """A fixed problem's points are one agent's history. A moving one's are measured here."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._current, self._previous = Curve(0), Curve(0)
        self._read_at: tuple = ()  # What the agent's state showed when its history was last read.

    def follow(self, state: Json, faults: list[Json], step: float | None = None) -> bool:
        """Note the start that this brief state is of. False if it is an earlier one."""
        if state["start"] > self._current.start:
            self._previous = self._current if self._current.points else self._previous
            self._current, self._read_at = Curve(state["start"]), ()
        if state["start"] < self._current.start:
            return False
        method = " by ".join(filter(None, (state["method"], state["mixing"])))
        self._current.method = f"{method}, step {step:g}" if step else method
        begun = self._current.faults
        for fault in (fault for fault in faults if not fault["starts_in_s"]):
            begun[fault["kind"]] = min(begun.get(fault["kind"], math.inf), fault.get("start_s", 0))
        return True

    async def read_history(self, agent: str, state: Json) -> None:
        mark = agent, state["residual"], state["disagreement"], state["objective"]
        if mark == self._read_at:
            return
        history = (await self._client.history(agent, brief=True))["surveys"]
        points = list(map(self._current.timed, history))
        if points:  # An agent that has crashed has forgotten the earlier ones.
            first = points[0]["seconds"] - _OVERLAP_S
            earlier = [point for point in self._current.points if point["seconds"] < first]
            self._current.points = earlier[:: 1 + len(earlier) // MAX_HISTORY] + points
            self._read_at = mark

    def add(self, state: Json, measured: Json) -> None:
        point = self._current.timed({"seconds": state["seconds"], "updates": state["updates"]})
        self._current.points = [*self._current.points[1 - _MOST_TRACKED :], point | measured]

    def shown(self) -> list[Json]:
        """The present curve, and then the previous one if there is one."""
        curves = [self._current, self._previous][: 1 + bool(self._previous.points)]
        return [curve.shown() for curve in curves]

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(text, _COLUMNS)
        writer.writeheader()
        for curve in (self._previous, self._current):
            writer.writerows({"start": curve.start} | point for point in curve.shown()["points"])
        return text.getvalue()
