"""What the exchanges share. Each moves vectors, and knows nothing of their meaning."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from agent_service.errors import MessageError
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import Indices, Vector


class Schedule(ABC):
    """Decides when this agent updates, and what it sends, for one start of a method."""

    def __init__(self, tag: int, interval_s: float) -> None:
        self.tag = tag  # Payloads with another are not for this schedule.
        self.due = -math.inf
        self.turns = 0  # Local updates, counting those that a limit made empty.
        self._interval_s = interval_s  # The least time between them.
        self._updated_at = -math.inf

    @abstractmethod
    def check(self, link: Link, payload: Payload) -> None:
        """Raise MessageError unless a payload with this `tag` is fit to `receive`."""

    @abstractmethod
    def receive(self, link: Link, payload: Payload, now: float) -> None: ...

    @abstractmethod
    def poll(self, now: float) -> None:
        """Do what is due, and set `due`."""

    @abstractmethod
    def sweeps(self) -> int:
        """How often this agent has mixed with all of its neighbors."""

    def wait_s(self, now: float) -> float:
        """About how long a turn takes to come, at the most, while all is well."""
        return self._interval_s

    def awaited(self) -> list[Link]:
        """The neighbors whose word is overdue."""
        return []

    def is_sound(self) -> bool:
        """False if something is stranded, so that only a new start can reach the exact answer."""
        return True

    def catch_up(self, links: Iterable[Link], now: float) -> None:
        """Take what neighbors sent before this agent was ready for it."""
        for link in links:
            for slot in range(wire.SUMS, wire.ROUND + 2):
                if (payload := link.heard.get(slot)) and payload.tag == self.tag:
                    with suppress(MessageError):
                        self.check(link, payload)
                        self.receive(link, payload, now)

    def compared(self) -> tuple[Vector, Iterator[tuple[Indices, Vector]]]:
        """This agent's values; and for each neighbor, which it shares and what it last said."""
        raise NotImplementedError


@dataclass(frozen=True)
class Layout:
    """A vector that is mixed: `y_size` entries of y, then z. With several `blocks`, given by name
    and length, it is a row of whole vectors, each of which has every block in turn."""

    size: int
    y_size: int
    blocks: dict[str, int]

    def shared_with(self, link: Link) -> tuple[list[str], Indices, Indices]:
        """The blocks that a link carries, in an order on which both ends agree; the entries of the
        vector that belong to them; and for each of those, the place of its block in that order.

        Separate groups of agents may each have a block `name#number`, which they call `name`.
        """
        names = sorted(link.neighbor.shares)
        if len(self.blocks) <= 1 or not names:
            every = np.arange(self.size if names else 0)
            return names, every, np.zeros_like(every)
        ends = dict(zip(self.blocks, np.cumsum(list(self.blocks.values())), strict=True))
        held = [self.held_as(name) for name in names]
        one = np.concatenate([np.arange(ends[n] - self.blocks[n], ends[n]) for n in held])
        owners = np.repeat(np.arange(len(held)), [self.blocks[name] for name in held])
        starts = np.arange(0, self.size, sum(self.blocks.values()))
        return names, (starts[:, None] + one).ravel(), np.tile(owners, len(starts))

    def held_as(self, name: str) -> str:
        return name if name in self.blocks else name.rpartition("#")[0]

    def split(self, places: Indices) -> tuple[int, int]:
        """How many of these entries are y's, and how many z's."""
        y_size = int((places < self.y_size).sum())
        return y_size, len(places) - y_size
