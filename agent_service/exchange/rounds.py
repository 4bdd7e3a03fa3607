"""The `rounds` schedule: the papers' recurrences exactly, with no global barrier.

An agent ends round k once it has every neighbor's message of round k. The far end of a one-way
link sends an empty message, so neighbors are never more than one message apart.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from agent_service.errors import MessageError
from agent_service.exchange.schedule import Layout, Schedule
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import NOTHING, Indices, Vector

# Given the weighted mean of a round's messages, and each neighbor's: the next message, if any.
Update = Callable[[Vector, dict[str, Vector]], Vector | None]


@dataclass(slots=True)
class _Lane:
    """One link. Its messages are numbered from 1, counting only the rounds in which it exists."""

    link: Link
    places: Indices  # The entries of a message that this neighbor shares.
    sizes: tuple[int, int]  # How many of those are y's and z's.
    weights: list[Vector]  # Of what it says, by phase.
    seq: int = 0  # Of the last message sent.
    inbox: dict[int, Vector] = field(default_factory=dict)
    heard: Vector | None = None

    def phase(self, turn: int) -> tuple[bool, bool, Vector]:
        """Whether this end gives and takes after that many rounds, and with what weights."""
        neighbor, phase = self.link.neighbor, turn % len(self.weights)
        return neighbor.gives[phase], neighbor.takes[phase], self.weights[phase]


class Rounds(Schedule):
    """`message` is this agent's first, or None if it may not update."""

    def __init__(
        self,
        tag: int,
        layout: Layout,
        links: Iterable[Link],
        message: Vector | None,
        update: Update,
        interval_s: float,
    ) -> None:
        super().__init__(tag, interval_s)
        self._message, self._update = message, update
        self._last = NOTHING  # The last message that was sent.
        self._open: list[_Lane] | None = None  # The links of the round under way.
        self._lanes: dict[Link, _Lane] = {}
        for link in links:
            names, places, owners = layout.shared_with(link)
            if names:
                by_phase = np.array([link.neighbor.weights[name] for name in names]).T
                weights, sizes = list(by_phase[:, owners]), layout.split(places)
                self._lanes[link] = _Lane(link, places, sizes, weights)

    def check(self, link: Link, payload: Payload) -> None:
        lane = self._lanes.get(link)
        if lane is None or payload.kind != wire.ROUND:
            raise MessageError("this link does not carry that kind of message")
        if len(payload.numbers) not in (0, len(lane.places)):
            raise MessageError(f"a round on this link has {len(lane.places)} numbers")

    def receive(self, link: Link, payload: Payload, now: float) -> None:
        lane = self._lanes[link]
        if 0 <= payload.count - lane.seq <= 1:
            lane.inbox[payload.count], self.due = payload.numbers, now

    def poll(self, now: float) -> None:
        self.due = math.inf
        if self._message is None:
            return
        if self._open is None:
            self._open = self._send(self._message)
        if all(lane.seq in lane.inbox for lane in self._open):
            self.due = self._updated_at + self._interval_s
            if now >= self.due:
                self._end_round(self._message, self._open)
                self._updated_at = self.due = now

    def _send(self, message: Vector) -> list[_Lane]:
        self._last, lanes = message, []
        for lane in self._lanes.values():
            gives, takes, _ = lane.phase(self.turns)
            if gives or takes:
                lane.inbox.pop(lane.seq, None)
                lane.seq += 1
                (y_size, z_size), part = lane.sizes, message[lane.places]
                said = (y_size, z_size, part) if gives else (0, 0, NOTHING)
                lane.link.post(Payload(wire.ROUND, self.tag, lane.seq, 0, *said))
                lanes.append(lane)
        return lanes

    def _end_round(self, own: Vector, lanes: list[_Lane]) -> None:
        mixed, received = own.copy(), {}
        for lane in lanes:
            _, takes, weights = lane.phase(self.turns)
            if takes and len(theirs := lane.inbox[lane.seq]):
                mixed[lane.places] += weights * (theirs - own[lane.places])
                lane.heard = received[lane.link.id] = theirs
        self.turns, self._open = self.turns + 1, None
        self._message = self._update(mixed, received)

    def sweeps(self) -> int:
        return self.turns

    def awaited(self) -> list[Link]:
        late = (lane.link for lane in self._open or () if lane.seq not in lane.inbox)
        return [link for link in late if link.is_behind or not link.up]

    def compared(self) -> tuple[Vector, Iterator[tuple[Indices, Vector]]]:
        lanes = self._lanes.values()
        return self._last, ((at.places, at.heard) for at in lanes if at.heard is not None)
