"""Gossip: push-sum shares, each added exactly once, with no tree and nobody waiting.

On each link one end initiates. It takes a share out of its holding and offers it under a sequence
number. The other end adds it once and answers with a share of equal weight, after which the next
may follow. On a directed graph every share is a part of its sender's own weight instead, and on a
one-way link the answer is empty.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from agent_service.errors import MessageError
from agent_service.exchange.schedule import Layout, Schedule
from agent_service.exchange.shares import Holding, check_weights
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import NOTHING, Indices, Vector

# An agent that is lighter than this pushes nothing more until it has been given some, which
# evens out an unbalanced digraph. Someone always weighs at least 1, so the network cannot jam.
_LIGHTEST_PUSHER = 0.25
_LONELY_WAIT_S = 0.5  # Between updates, while no neighbor is heard and there is little to gain.
_TIMING_EVERY = 16  # Turns, between readings of the links' round trips.

# Given the estimate of the mean vector, and the weight behind it: this agent's new vector, if any.
Update = Callable[[Vector, float], Vector | None]


@dataclass(slots=True)
class Lane:
    """One link's part in the gossip."""

    link: Link
    places: Indices  # See `Holding`.
    owners: Indices
    sizes: tuple[int, int]  # Of y and z in a share.
    weights: Vector  # That a share should have.
    initiates: bool
    two_way: bool
    seq: int = 0  # Of the latest offer that this end has made, or added.
    offer: Vector | None = None  # In flight.
    answer: Vector | None = None
    heard: Vector | None = None


class Gossip(Schedule):
    """`own` is this agent's vector, whose first `summed` entries are its signal. `estimate` is its
    first estimate of the mean; over the network, those of the signal must sum to the signals."""

    def __init__(
        self,
        tag: int,
        layout: Layout,
        links: Iterable[Link],
        directed: bool,
        own: Vector,
        summed: int,
        estimate: Vector,
        update: Update,
        interval_s: float,
    ) -> None:
        super().__init__(tag, interval_s)
        self._directed, self._summed, self._update, self.own = directed, summed, update, own
        numbers = {name: number for number, name in enumerate(layout.blocks)}
        one = np.repeat(np.arange(len(numbers)), list(layout.blocks.values()))
        self.holding = Holding(estimate, np.resize(one, layout.size))
        self.lanes: dict[Link, Lane] = {}
        for link in links:
            names, places, owners = layout.shared_with(link)
            if names:
                weights_at = [layout.size + numbers[layout.held_as(name)] for name in names]
                two_way = link.gives and link.takes
                self.lanes[link] = Lane(
                    link,
                    np.concatenate((places, weights_at)),
                    np.concatenate((owners, np.arange(len(names)))),
                    layout.split(places),
                    np.array([link.neighbor.shares[name] for name in names]),
                    link.neighbor.initiates if two_way else link.gives,
                    two_way,
                )
        self._initiated = [lane for lane in self.lanes.values() if lane.initiates]
        self._exchanges = len(self.lanes)  # Since the last update; the first need not wait.
        self._longest_wait = 0.0

    def replace(self, own: Vector) -> None:
        """Set this agent's vector. The change of its signal enters the network's sum."""
        self.holding.deposit(self._summed, own, self.own)
        self.own = own

    def check(self, link: Link, payload: Payload) -> None:
        lane, share = self.lanes.get(link), payload.numbers
        if lane is None or payload.kind != wire.SHARE:
            raise MessageError("this link does not carry that kind of message")
        size = len(lane.places) if lane.two_way or not lane.initiates else 0
        if len(share) != size:
            raise MessageError(f"a share on this link has {size} numbers, not {len(share)}")
        check_weights(share[-len(lane.weights) :])

    def receive(self, link: Link, payload: Payload, now: float) -> None:
        lane, share = self.lanes[link], payload.numbers
        awaited = (lane.seq if lane.offer is not None else -1) if lane.initiates else lane.seq + 1
        if payload.count != awaited:
            return
        if lane.initiates:
            lane.offer = None
        else:
            lane.seq += 1
            lane.answer = self._take(lane, share[-len(lane.weights) :]) if lane.two_way else NOTHING
            self._post(lane, lane.answer)
        if len(share):
            self.holding.add(lane.places, share)
            lane.heard = share
        self._exchanges += 1
        if self._exchanges in (1, len(self.lanes)):  # Only these bring the next update nearer.
            self.due = now

    def poll(self, now: float) -> None:
        if now >= self._turn_due():
            if (own := self._update(*self.holding.estimate())) is not None:
                self.replace(own)
            self.turns += 1
            self._exchanges, self._updated_at = 0, now
            if self.turns % _TIMING_EVERY == 1 and self.lanes:
                trips = sorted(link.round_trip.seconds for link in self.lanes)
                self._longest_wait = 2 * trips[len(trips) // 2]
            for lane in self._initiated:
                if lane.offer is None and lane.link.up:
                    self._offer(lane)
        self.due = self._turn_due()

    def _turn_due(self) -> float:
        """An update comes when every link could have been heard, or those heard have waited."""
        wait = 1e-9
        if self._exchanges < len(self.lanes):
            lonely = max(_LONELY_WAIT_S, 8 * self._longest_wait)
            wait = self._longest_wait if self._exchanges else lonely
        return self._updated_at + max(wait, self._interval_s)

    def _held(self, lane: Lane) -> Vector:
        return self.holding.numbers[lane.places[-len(lane.weights) :]]

    def _take(self, lane: Lane, weights: Vector) -> Vector:
        wanted = lane.weights * self._held(lane) if self._directed else weights
        return self.holding.take(lane.places, lane.owners, wanted)

    def _offer(self, lane: Lane) -> None:
        if lane.two_way or self._held(lane).min() >= _LIGHTEST_PUSHER:
            lane.offer, lane.seq = self._take(lane, lane.weights), lane.seq + 1
            self._post(lane, lane.offer)

    def _post(self, lane: Lane, share: Vector) -> None:
        y_size, z_size = lane.sizes if len(share) else (0, 0)
        lane.link.post(Payload(wire.SHARE, self.tag, lane.seq, 0, y_size, z_size, share))

    def sweeps(self) -> int:
        counts = (lane.seq for link, lane in self.lanes.items() if link.up)
        return min(counts, default=self.turns)

    def awaited(self) -> list[Link]:
        return [link for link in self.lanes if link.is_behind]

    def is_sound(self) -> bool:
        return all(lane.offer is None or lane.link.up for lane in self._initiated)

    def compared(self) -> tuple[Vector, Iterator[tuple[Indices, Vector]]]:
        heard = (
            _opened(lane, lane.heard) for lane in self.lanes.values() if lane.heard is not None
        )
        return self.holding.estimate()[0], heard


def _opened(lane: Lane, share: Vector) -> tuple[Indices, Vector]:
    """Which values a share speaks of, and its sender's estimates of them."""
    size = sum(lane.sizes)
    return lane.places[:size], share[:size] / share[size:][lane.owners[:size]]
