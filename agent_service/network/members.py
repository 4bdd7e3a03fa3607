"""Who is a member: the founders, and the changes since, which every agent passes on."""

import math
from collections.abc import Mapping, Sequence
from hashlib import blake2b


class Roster:
    """`changes` counts each agent's departures and arrivals: odd is out, even is in.

    Counts only grow and merge by their maximum, so the order in which news comes does not matter.
    """

    def __init__(self, founders: Sequence[str], changes: Mapping[str, int]) -> None:
        self._founders = founders
        self.changes = dict(changes)

    def is_out(self, agent: str) -> bool:
        return self.changes.get(agent, 0) % 2 == 1

    def members(self) -> list[str]:
        everyone = dict.fromkeys([*self._founders, *self.changes])
        return [agent for agent in everyone if not self.is_out(agent)]

    def set(self, agent: str, present: bool) -> bool:
        """Admit or remove an agent. True if that is a change."""
        if (agent in self.members()) == present:
            return False
        count = self.changes.get(agent, 1 if present else 0)
        return self.merge({agent: count + 1})

    def merge(self, changes: Mapping[str, int]) -> bool:
        """Take in a neighbor's changes. True if any is news."""
        news = {agent: n for agent, n in changes.items() if n > self.changes.get(agent, 0)}
        if news:
            self.changes = self.changes | news  # A new dict: notes already posted keep theirs.
        return bool(news)


def fingerprint(*facts: object) -> int:
    """A number that stands for these facts, and is never 0.

    Sums of them stand for sets: over any network they fit the integers that JSON can hold.
    """
    return 1 + int.from_bytes(blake2b(repr(facts).encode(), digest_size=6).digest()) % 2**39


class Absences:
    """Times each missing member's silence on its own, by this agent's clock."""

    def __init__(self, limit_s: float | None) -> None:
        self._limit_s = limit_s or math.inf
        self._since: dict[str, float] = {}
        self._doubted: list[str] | None = None
        self._missing: list[str] = []

    def forget(self) -> None:
        """This agent has not been listening, so its list may be old. Only a new one counts."""
        self._since, self._doubted = {}, self._missing

    def overdue(self, missing: list[str], now: float) -> tuple[list[str], float]:
        """Those that have been missing for too long, and when the next will have been."""
        self._missing = missing
        if missing is self._doubted or self._limit_s == math.inf:
            return [], math.inf
        self._since = {member: self._since.get(member, now) for member in missing}
        ends = {member: since + self._limit_s for member, since in self._since.items()}
        later = min((end for end in ends.values() if end > now), default=math.inf)
        return [member for member, end in ends.items() if end <= now], later
