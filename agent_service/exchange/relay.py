"""The relay: every agent learns the exact sum of all agents' latest vectors, over a tree.

`sums` has the arithmetic, which is right whenever messages are sent. This module chooses when, and
so decides only the cost. Sums move in numbered *waves*, which take two messages per link:

1. An agent sends its sum up when its children's have come.
2. When its parent's comes down, or at the root at once, it sends theirs down and updates.

It waits for either only briefly. A neighbor that misses its turn is *late*: its last word stands in
for it, and it is not waited for until it speaks again. An agent with a late parent leads the waves
below it. A leader whose own update hardly mattered marks the wave as the *last*, and agents then
rest until one of them has news.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from agent_service.exchange.schedule import Schedule
from agent_service.exchange.sums import CHANGED, LAST, LATE, WAVE, Lane, Sums
from agent_service.exchange.waiting import Patience
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import Vector


class Total(NamedTuple):
    """What a wave has brought."""

    mean: Vector
    number: float  # The sum of the agents' own numbers.
    steady: bool  # The data, and who is late, are as in the wave before. So the two compare.
    whole: bool  # None is late.


# Returns this agent's new vector and number, and whether the change matters. None if it updates no
# more.
Update = Callable[[Total], tuple[Vector, float, bool] | None]


class Relay(Schedule):
    """It updates only on a total of exactly the agents that `expect` names. So a sum that lacks a
    part, as after a restart or an election, never displaces a fuller one."""

    def __init__(self, patience: Patience, sums: Sums, update: Update) -> None:
        super().__init__(0, patience.interval_s)
        self._patience, self.sums, self._update = patience, sums, update
        self._parent: Lane | None = None
        self._children: list[Lane] = []
        self._expected = sums.count, sums.digest
        self.wave = 1.0
        self.is_resting = False
        self._began_at = -math.inf  # This wave, here.
        self._sent_up_at: float | None = None  # In this wave.
        self._has_news = True  # Something in this subtree has changed since it was passed on.
        self._is_woken = False  # And not by an update, so that the children need to hear too.
        self._is_steady = True  # Since the last wave: no change of data, or of who is late.

    def expect(self, count: int, digest: int) -> None:
        """Say which agents a full total has."""
        if (count, digest) != self._expected:
            self._expected = count, digest
            self._reconsider()

    def relink(self, tag: int, parent: Link | None, children: list[Link], now: float) -> None:
        """Take this agent's place in the tree. With a new `tag`, all sums are built afresh."""
        links = [parent, *children] if parent else children
        if tag != self.tag or links != list(self.sums.lanes):
            self.sums.relink(links, afresh=tag != self.tag)
            lanes, self.tag = self.sums.lanes, tag
            self._parent = lanes[parent] if parent else None
            self._children = [lanes[link] for link in children]
            self._is_steady, self._sent_up_at = False, None
            self.catch_up([link for link, lane in lanes.items() if not lane.count], now)
            self._reconsider()
        for link, lane in self.sums.lanes.items():
            if wire.SUMS not in link.told:  # It is new, or has restarted.
                link.told[wire.SUMS], lane.z_sent = True, -1
                self._sent_up_at = None if lane is self._parent else self._sent_up_at
                self.wake()

    def _reconsider(self) -> None:
        """A total that could not be used before may do now."""
        for lane in self.sums.lanes.values():
            lane.is_fresh = lane.count > 0
        self.wake()

    def replace(self, own: Vector, number: float) -> None:
        """Set this agent's own vector and number, other than by an update."""
        self.sums.set_own(own, number)
        self._is_steady = False
        self.wake()

    def stand_for(self, count: int, digest: int) -> None:
        """Say whose vectors this agent's own is the sum of."""
        self.sums.stand_for(count, digest)
        self._reconsider()

    def wake(self) -> None:
        """Go on with the waves, even if they have come to rest."""
        self._has_news = self._is_woken = True
        self.due = -math.inf

    def check(self, link: Link, payload: Payload) -> None:
        self.sums.check(payload)

    def receive(self, link: Link, payload: Payload, now: float) -> None:
        # If the link is not in the tree yet, `relink` will find this in `Link.heard`.
        if (lane := self.sums.lanes.get(link)) and self.sums.take(lane, payload):
            lane.wave, lane.is_fresh, self.due = float(payload.numbers[WAVE]), True, now
            self._has_news |= lane is not self._parent
            if lane.is_late:
                lane.is_late = self._is_steady = False

    def poll(self, now: float) -> None:
        self.due, parent = math.inf, self._parent
        for lane in self._children:
            if not lane.count:
                return  # A sum that lacks a part would be of no use to anyone.
        if parent is None:
            if self._has_news and self._children_have_come(now):
                self._end_wave(now)
            return
        is_overtaken = parent.wave >= self.wave and self._sent_up_at is None
        if parent.count and (is_overtaken or self._parent_has_come(parent, now)):
            self._end_wave(now)
        may_send = self._has_news and self._sent_up_at is None
        if may_send and (is_overtaken or self._children_have_come(now)):
            self._close_subtree()
            parent.link.post(*self.sums.payloads_for([parent], self.tag, self.wave))
            self._sent_up_at, self._has_news = now, False
            self._wake_at(now if parent.is_late else self._patience.for_parent(now, now))

    def _wake_at(self, time: float) -> None:
        self.due = min(self.due, time)

    def _children_have_come(self, now: float) -> bool:
        return self._have_come(self._children, self._began_at, self._patience.for_children, now)

    def _parent_has_come(self, parent: Lane, now: float) -> bool:
        since = self._sent_up_at
        end = self._patience.for_parent
        return since is not None and self._have_come([parent], since, end, now)

    def _have_come(
        self, lanes: list[Lane], since: float, end_of: Callable[[float, float], float], now: float
    ) -> bool:
        """Whether the wait for these neighbors' sums is over. Any still missing are then late."""
        awaited = [lane for lane in lanes if lane.wave < self.wave and not lane.is_late]
        if not awaited:
            return True
        if now < (end := end_of(since, now)):
            self._wake_at(end)
            return False
        for lane in awaited:
            lane.is_late, self._is_steady = True, False
            self.sums.rows[lane.row, LATE:WAVE] = 1, 0
        return True

    def wait_s(self, now: float) -> float:
        return self._patience.longest(now)

    def _close_subtree(self) -> None:
        """This agent's part in the wave is now fixed, as the rest of the tree will see it."""
        for lane in self._children:
            self.wave = max(self.wave, lane.wave)
        self.sums.rows[0, CHANGED], self._is_steady = not self._is_steady, True

    def _end_wave(self, now: float) -> None:
        """Pass the sums down, and update."""
        if now < self._updated_at + self._interval_s:
            return self._wake_at(self._updated_at + self._interval_s)
        parent, sums, lanes = self._parent, self.sums, self.sums.lanes.values()
        if self._sent_up_at is None:
            self._is_steady &= parent is None
            self._close_subtree()
        if parent and parent.wave > self.wave:  # The others have gone on without this agent.
            self.wave, self._is_steady = parent.wave, False
        is_fed = not lanes or any(lane.is_fresh for lane in lanes)
        children = self._children if is_fed or self._is_woken else []
        # Taken before the update, so that every agent steps from the same total.
        payloads = sums.payloads_for(children, self.tag, self.wave)
        is_full = (sums.count, sums.digest) == self._expected
        matters = is_full and (self._take_turn(now) if is_fed else self._is_woken)
        is_led_on = parent and parent.is_fresh and not sums.rows[parent.row, LAST]
        is_last = not (matters or is_led_on)
        for lane, payload in zip(children, payloads, strict=True):
            payload.numbers[LAST] = is_last
            lane.link.post(payload)
        if parent:
            self._has_news |= is_fed and not is_last
        else:
            self._has_news = matters and not lanes
        self._begin_wave(is_last, now)

    def _begin_wave(self, rests: bool, now: float) -> None:
        self.wave, self._began_at, self._sent_up_at = self.wave + 1, now, None
        self.is_resting, self._is_woken = rests, False
        self._patience.time_links(self.sums.lanes, now)
        for lane in self.sums.lanes.values():
            lane.is_fresh = False
            if rests and lane is not self._parent:
                lane.wave = self.wave  # Its last word is up to date, so it is not waited for.
        if self._has_news and not self.sums.lanes:
            self._wake_at(now)

    def _take_turn(self, now: float) -> bool:
        """Update. True if the change matters."""
        mean, summed, is_late, has_changed = self.sums.total()
        total = Total(mean, summed, self._is_steady and not has_changed, not is_late)
        self._updated_at, self.turns = now, self.turns + 1
        if (update := self._update(total)) is None:
            return False
        own, number, matters = update
        self.sums.set_own(own, number)
        return matters

    def has_ended(self, wave: float) -> bool:
        """Whether this agent has had all that it is going to get of the waves before `wave`."""
        return self.wave >= wave or self._sent_up_at is None

    def sweeps(self) -> int:
        return self.turns

    def awaited(self) -> list[Link]:
        return [link for link, lane in self.sums.lanes.items() if not lane.count or link.is_behind]
