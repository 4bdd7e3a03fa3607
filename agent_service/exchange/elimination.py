"""The relay for agents that share only some numbers: fronts go up the tree, and values come down.

First the agents count the holders of each key. After that, in each wave:

1. An agent adds its children's fronts to its own, eliminates the keys whose holders are all in that
   sum, and sends the rest up.
2. When the values of those come down, it works out the ones that it eliminated, passes on to each
   child those of its front, and updates.

It waits for a child only briefly. A *late* child's last front stands in for it, and the child goes
on from the values that its next front gets. Some orders begin a new *phase*, in which no earlier
front counts, so those waves wait for all. On a directed graph the values take another way than the
fronts did. There the root eliminates all that is shared, and every order must begin a phase.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from agent_service.errors import InputError, MessageError, NotFiniteError
from agent_service.exchange.holders import Holders
from agent_service.exchange.schedule import Schedule
from agent_service.exchange.waiting import Patience
from agent_service.exchange.waves import Down, Up
from agent_service.limits import CROSSING_VARIABLES
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.tree import Tree
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import Indices, Vector, all_finite
from agent_service.numerics.fronts import (
    COUNT,
    HOLDERS,
    NO_VALUES,
    Front,
    Separated,
    Values,
    add_fronts,
    no_front,
)
from agent_service.numerics.readings import Readings

_MOST_SUMS = 4
_READERS: dict[int, Callable[[Payload], Any]] = {
    wire.HOLDINGS: lambda payload: Holders.unpacked(payload.numbers),
    wire.HOLDERS: lambda payload: Holders.unpacked(payload.numbers),
    wire.FRONT: Up.read,
    wire.VALUES: Down.read,
}


class Lead(NamedTuple):
    """What the root does with a wave. See `Down`."""

    order: Vector
    mu: float | None
    begins_phase: bool


class Party(Protocol):
    """The agent's own part in the waves."""

    def keys(self) -> Indices: ...

    def begin(self, counts: Vector) -> Front: ...

    def obey(self, order: Vector, values: Values) -> Front: ...

    def lead(self, readings: Readings) -> Lead | None:
        """At the root. With None, the waves rest until a late agent speaks."""

    def stand_ins(self) -> list[tuple[Holders, Front]]:
        """At the root: the holdings and the fronts of members that are away."""


@dataclass(slots=True, eq=False)
class _Lane:
    holdings: Holders | None = None
    up: Up | None = None
    is_fresh: bool = False  # Its front has not been answered.
    is_late: bool = False


class _Sum(NamedTuple):
    """One that has been sent up, with the children's fronts in it that wait for values too."""

    separated: Separated
    fresh: dict[Link, Up]


class Elimination(Schedule):
    """For one start of the method, on the tree as it then is. `me` is this agent's fingerprint, and
    `members` how many agents a whole sum has."""

    def __init__(
        self, tag: int, tree: Tree, party: Party, me: int, members: int, patience: Patience
    ) -> None:
        super().__init__(tag, patience.interval_s)
        self._party, self._me, self._members, self._patience = party, me, members, patience
        self._above, self._source = tree.up.parent, tree.down.parent
        self._below, self._is_two_way = list(tree.down.children), tree.up is tree.down
        self._lanes = {link: _Lane() for link in tree.up.children}
        self._own_holdings = Holders(keys := party.keys(), np.ones(len(keys)))
        self._holdings: Holders | None = None  # Of the subtree, once they have been passed on.
        self._news: Holders | None = None
        self._own: Front | None = None
        self._down: Down | None = None  # Heard, and not yet acted on.
        # By serial. There are several if a late child has spoken since the first was sent.
        self._sums: dict[int, _Sum] = {}
        self._has_news = True
        self._serial = self._phase = 0
        self._shift, self._began_at = 0.0, -math.inf

    def fits(self, tree: Tree) -> bool:
        """Whether the tree is as it was."""
        own = self._above, self._source, set(self._lanes), set(self._below)
        return own == (tree.up.parent, tree.down.parent, {*tree.up.children}, {*tree.down.children})

    def check(self, link: Link, payload: Payload) -> None:
        if payload.kind not in _READERS:
            raise MessageError(f"no {wire.KINDS[payload.kind]} is expected here")
        self._read = _READERS[payload.kind](payload)

    def receive(self, link: Link, payload: Payload, now: float) -> None:
        lane, self.due = self._lanes.get(link), now
        if lane and payload.kind == wire.HOLDINGS:
            lane.holdings = self._read
        elif lane and payload.kind == wire.FRONT:
            lane.up, lane.is_fresh, lane.is_late, self._has_news = self._read, True, False, True
        elif link is self._source and payload.kind == wire.HOLDERS:
            self._news = self._read
        elif link is self._source and payload.kind == wire.VALUES:
            self._down = self._read

    def poll(self, now: float) -> None:
        self.due = math.inf
        if self._own is None and not self._count_holders():
            return
        if self._down:
            if now < (allowed := self._updated_at + self._interval_s):
                self.due = allowed
                return
            down, self._down = self._down, None
            self._descend(down, now)
        if self._has_news and self._children_have_come(now):
            self._ascend(now)

    def _count_holders(self) -> bool:
        """True once the first front has been made."""
        if self._holdings is None:
            groups = [lane.holdings for lane in self._lanes.values() if lane.holdings]
            if len(groups) < len(self._lanes):
                return False
            groups += [holdings for holdings, _ in self._party.stand_ins()]
            self._holdings = Holders.total([self._own_holdings, *groups])
            if self._above:
                self._above.post(Payload(wire.HOLDINGS, self.tag, numbers=self._holdings.packed()))
        if (news := self._news if self._source else self._holdings) is None:
            return False
        totals = self._holdings.corrected(news) if self._is_two_way else news
        for group in (self._holdings, *(lane.holdings for lane in self._lanes.values())):
            assert group
            inside = group.counts if self._is_two_way else 1
            if (crossing := (group.corrected(totals).counts > inside).sum()) > CROSSING_VARIABLES:
                raise InputError(
                    f"{crossing} shared variables or resources would cross one link, and the limit "
                    f"is {CROSSING_VARIABLES}. Share fewer, or link the agents that share them."
                )
        for link in self._below:
            group = self._lanes[link].holdings if self._is_two_way else None
            numbers = (totals.news_for(group) if group else totals).packed()
            link.post(Payload(wire.HOLDERS, self.tag, numbers=numbers))
        self._own = self._party.begin(self._own_holdings.corrected(totals).counts)
        return True

    def _children_have_come(self, now: float) -> bool:
        lanes = self._lanes.values()
        if not all(lane.up and lane.up.phase == self._phase for lane in lanes):
            return False
        awaited = [lane for lane in lanes if not (lane.is_fresh or lane.is_late)]
        if awaited and now < (end := self._patience.for_children(self._began_at, now)):
            self.due = end
            return False
        for lane in awaited:
            lane.is_late = True
        return True

    def _ascend(self, now: float) -> None:
        assert self._own
        ups = {link: lane.up for link, lane in self._lanes.items() if lane.up}
        fresh = {link: up for link, up in ups.items() if self._lanes[link].is_fresh}
        fronts = [up.front if link in fresh else _late(up.front) for link, up in ups.items()]
        absent = self._party.stand_ins()
        fronts += [front for _, front in absent if self._phase]
        separated = self._separate(add_fronts([self._own, *fronts]))
        self._serial, self._has_news = self._serial + 1, False
        self._sums[self._serial] = _Sum(separated, fresh)
        self._sums.pop(self._serial - _MOST_SUMS, None)
        count = 1 + len(absent) + sum(up.count for up in ups.values())
        if self._above:
            digest = self._me + sum(up.digest for up in ups.values())
            payload = Up(separated.front, self._serial, self._phase, count, digest).payload(
                self.tag
            )
            if not all_finite(payload.numbers):
                raise NotFiniteError("its model is not finite")
            self._above.post(payload)
        elif count == self._members and (lead := self._party.lead(separated.front.readings)):
            values, phase = None if lead.mu is None else NO_VALUES, self._phase + lead.begins_phase
            self._down, self.due = (
                Down(lead.order, values, lead.mu or 0.0, self._serial, phase),
                now,
            )

    def _separate(self, whole: Front) -> Separated:
        if whole.readings.undefined:
            whole = no_front(whole.readings)
        is_complete = self._is_two_way & (whole.table[:, COUNT] >= whole.table[:, HOLDERS])
        is_gone = is_complete | (self._above is None)
        separated = Separated(whole, is_gone, self._shift)
        self._shift = separated.shift
        return separated

    def _descend(self, down: Down, now: float) -> None:
        values, answered = down.values, self._sums.get(down.serial)
        if values is None or (self._source and not self._is_two_way):
            if down.phase <= self._phase:
                return
        elif answered is None:
            return
        else:
            values = answered.separated.expand(values, down.mu)
        for link in self._below:
            if values is None or not self._is_two_way:
                link.post(down._replace(values=values).payload(self.tag))
            elif answered and (up := answered.fresh.get(link)):
                own = down._replace(values=values.at(up.front.keys), serial=up.serial)
                link.post(own.payload(self.tag))
                self._lanes[link].is_fresh = self._lanes[link].up is not up
        self._sums.clear()
        self._phase, self._has_news, self._began_at = down.phase, True, now
        self._updated_at, self.turns = now, self.turns + 1
        self._patience.time_links(self._lanes, now)
        self._own = self._party.obey(down.order, NO_VALUES if values is None else values)

    def sweeps(self) -> int:
        return self.turns

    def wait_s(self, now: float) -> float:
        return self._patience.longest(now)

    def awaited(self) -> list[Link]:
        lanes = self._lanes.items()
        return [link for link, lane in lanes if lane.is_late or link.is_behind]


def _late(front: Front) -> Front:
    return replace(front, readings=front.readings._replace(late=True, fresh_step=0.0))
