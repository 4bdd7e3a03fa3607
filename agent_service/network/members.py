"""Who is a member: the founders, and the changes since, which every agent passes on."""

import math
from collections.abc import Mapping, Sequence
from hashlib import blake2b

# A newcomer has a vote once no member has been missed for so long. That is well over the time in
# which a split is noticed, so by then every member knows of it.
PROBATION_S = 12.0


class Roster:
    """`changes` has a *stamp* for each agent that has left or arrived: odd is out, even is in.

    Stamps only grow and merge by their maximum, so the order in which news comes does not matter.
    """

    def __init__(self, founders: Sequence[str], changes: Mapping[str, int]) -> None:
        self._founders = founders
        self.changes = dict(changes)

    def is_out(self, agent: str) -> bool:
        return self.changes.get(agent, 0) % 2 == 1

    def knows(self, agent: str) -> bool:
        """Whether it is a member, or has been one."""
        return agent in self.changes or agent in self._founders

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


def next_stamp(known: int, present: bool, unix_time: float) -> int:
    """The stamp of a command, given the greatest that its sender could find for that agent.

    It beats every command that the sender has heard of, whatever the clocks say. Only against one
    that it could not hear of does the time decide.
    """
    stamp = max(known + 1, 2 * int(1000 * unix_time))
    return stamp + (stamp % 2 == present)


def fingerprint(*facts: object) -> int:
    """A number that stands for these facts, and is never 0.

    Sums of them stand for sets: over any network they fit the integers that JSON can hold.
    """
    return 1 + int.from_bytes(blake2b(repr(facts).encode(), digest_size=6).digest()) % 2**39


class Absences:
    """Which silent members this agent may remove. It times each on its own, by its own clock.

    Two sides of a split must never both remove. So the members that are heard must outnumber the
    missing ones without the help of any that arrived lately, of whom the other side may not know.
    """

    def __init__(self, limit_s: float | None, roster: Roster, timeout_scale: float = 1.0) -> None:
        self._limit_s, self._roster = limit_s or math.inf, roster
        self._probation_s = timeout_scale * PROBATION_S
        self._since: dict[str, float] = {}
        self._doubted: list[str] | None = None
        self._missing: list[str] = []
        self._votes_from: dict[tuple[str, int], float] = {}  # By an arrival's id and stamp.
        self._voters: set[tuple[str, int]] = set()

    def forget(self) -> None:
        """This agent has not been listening, so its list may be old. Only a new one counts."""
        self._since, self._votes_from, self._doubted = {}, {}, self._missing

    def overdue(self, missing: list[str], now: float) -> tuple[list[str], float]:
        """Those to remove now, and when the next will have been missing for too long."""
        self._missing = missing
        if self._limit_s == math.inf:
            return [], math.inf
        self._note_arrivals(now)
        if missing is self._doubted:
            return [], math.inf
        self._since = {member: self._since.get(member, now) for member in missing}
        ends = {member: since + self._limit_s for member, since in self._since.items()}
        later = min((end for end in ends.values() if end > now), default=math.inf)
        late = [member for member, end in ends.items() if end <= now]
        return (late if late and self._votes() > len(missing) else []), later

    def _note_arrivals(self, now: float) -> None:
        self._voters |= {arrival for arrival, time in self._votes_from.items() if time <= now}
        arrivals = () if self._missing else self._roster.changes.items() - self._voters
        self._votes_from = {
            arrival: self._votes_from.get(arrival, now + self._probation_s) for arrival in arrivals
        }

    def _votes(self) -> int:
        changes, heard = self._roster.changes, set(self._roster.members()) - set(self._missing)
        return sum(one not in changes or (one, changes[one]) in self._voters for one in heard)
