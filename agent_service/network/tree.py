"""The spanning tree, which carries the relay and every all-reduce.

The coordinator hands out the first tree, and it is mended locally. A parent drops a silent child. A
latecomer hangs itself on a neighbor, and a restarted agent has its place on disk or is told it.

An *orphan*, which has lost its parent, must not hang itself on its own descendant. So every message
carries a *pulse*: the root's clock, which an agent takes from its parent alone. No descendant can
have a later one, so the orphan takes a neighbor that has. If there is none, it tells its children
that it is lost, and they look too. Only if the root is gone, or nobody finds a way, is a new tree
elected, by flooding a higher number; the highest wins.

On a directed graph data must keep to the links' direction. There the way *down* from the root and
the way *up* to it are two different trees, and any orphan elects. On two-way links they are one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from agent_service.network import wire
from agent_service.network.link import Link, Port
from agent_service.network.liveness import TIMEOUT_S
from agent_service.network.members import fingerprint
from agent_service.numerics.packing import dump

Count = Annotated[int, Field(ge=0, lt=2**62)]
TreeId = tuple[Count, str, Count]  # number, root, the root's incarnation; the greatest wins
NO_TREE: TreeId = (0, "", 0)
# The number of the tree that the coordinator hands out. An agent that hears nobody elects a lower
# one, so that its return does not displace the others' tree.
FIRST, _ALONE = 1, 0

GRACE_S = 1.0  # How long a starting agent waits for a neighbor before it goes on without.
LISTEN_S = 0.6  # How long a starting agent waits to be told its old place, before it takes any.
_SEARCH_S, _LOOK_S = 2.0, 0.1  # How long an orphan looks for a later pulse, and how often.


class Rank(NamedTuple):
    """An agent's place in one direction, as told to one neighbor."""

    depth: Count | None = None
    you_are_parent: bool = False
    you_are_child: bool = False


@dataclass(slots=True)
class Place:
    """What neighbors tell each other of the tree. Changes of membership spread with it."""

    tree: TreeId
    changes: dict[str, Count]
    down: Rank = Rank()  # noqa: RUF009 (a tuple)
    up: Rank = Rank()  # noqa: RUF009
    is_lost: bool = False  # It is an orphan. One that has restarted has no depth either.


class Way:
    """One direction of the tree, at this agent."""

    def __init__(self, rank: Callable[[Place], Rank], may_hang: Callable[[Link], bool]) -> None:
        self.depth: int | None = None
        self.parent: Link | None = None
        self.children: list[Link] = []
        self._rank, self._may_hang = rank, may_hang
        self._sunk_at = -math.inf  # The pulse when the depth last grew.

    def follow(self, places: dict[Link, Place], pulse: float) -> bool:
        """Find the children, and the depth. False if the parent is lost."""
        self.children = [link for link, place in places.items() if self._rank(place).you_are_parent]
        if self.parent is None:
            return not self.depth  # A saved place may hang on an agent that has since left.
        place = places.get(self.parent)
        if place is None or place.is_lost or self.parent in self.children:
            return False
        if (depth := self._rank(place).depth) is not None:
            if depth >= (self.depth or 0):
                if pulse <= self._sunk_at:
                    return False  # Only in a loop do depths keep growing while no pulse comes.
                self._sunk_at = pulse
            self.depth = depth + 1
        return True

    def attach(self, places: dict[Link, Place], pulse: float, choosy: bool) -> None:
        """To the neighbor that still has this agent as a child; else, unless `choosy`, to the one
        nearest the root among those with a pulse after `pulse`."""
        offers = [
            (not rank.you_are_child, rank.depth, order, link)
            for order, (link, place) in enumerate(places.items())
            if (rank := self._rank(place)).depth is not None and not rank.you_are_parent
            if self._may_hang(link) and (rank.you_are_child or (link.pulse > pulse and not choosy))
        ]
        if offers:
            _, depth, _, self.parent = min(offers)
            self.depth = depth + 1

    def rank_for(self, link: Link, heard: Place | None) -> Rank:
        return Rank(
            self.depth, link is self.parent, bool(heard and self._rank(heard).you_are_parent)
        )


class Tree:
    """This agent's place in the tree. Call `mend` after any news of links or places, and `beat`
    before any message is sent."""

    def __init__(
        self, port: Port, links: list[Link], tree: TreeId, depth: int, directed: bool, now: float
    ) -> None:
        """`links` is kept, and always lists those in use. `tree`, `depth` and the links' `kin`
        are this agent's place as it was handed out, or last saved."""
        self._port, self.neighbors, self._directed = port, links, directed
        self._scale, self._highest = port.timeout_scale, FIRST
        self._choosy_until = now + self._scale * LISTEN_S if now > GRACE_S else -math.inf
        self._enter(tree, now)
        self._overdue_at = now + self._scale * GRACE_S
        self.due = now
        if tree != NO_TREE:
            self._take_place(depth, now)

    def _enter(self, tree: TreeId, now: float) -> None:
        self.id, self.tag, self._highest = tree, fingerprint(tree), max(self._highest, tree[0])
        self.is_root, self._is_lost, self._port.pulse = tree[1] == self._port.id, False, -1.0
        self.down = self.up = Way(lambda place: place.down, lambda link: link.takes)
        if self._directed:
            self.up = Way(lambda place: place.up, lambda link: link.gives)
        self.down.depth = self.up.depth = 0 if self.is_root else None
        self._overdue_at = now + self._scale * TIMEOUT_S
        # Since when one-way links have left no way to the root.
        self.cut_off_at: float | None = None

    def _take_place(self, depth: int, now: float) -> None:
        self.down.depth = self.up.depth = depth
        for link in self.neighbors:
            kin = link.neighbor.kin
            if self.id[0] == FIRST and now <= GRACE_S:  # All know it, so there is no hurry.
                link.told[wire.PLACE] = (self.id, {}, kin == "parent", kin == "parent"), False, None
            if kin:
                rank = Rank(depth - 1) if kin == "parent" else Rank(depth + 1, True)
                link.heard[wire.PLACE] = Place(self.id, {}, rank, rank)
                if now <= GRACE_S:
                    link.liveness.expect(now, self._scale * GRACE_S)
            if kin == "parent":
                self.down.parent = self.up.parent = link
        children = [link for link in self.neighbors if link.neighbor.kin == "child"]
        self.down.children = self.up.children = children

    @property
    def is_attached(self) -> bool:
        return self.up.depth is not None

    def links(self) -> list[Link]:
        """The tree's links at this agent, on a two-way graph."""
        return [self.up.parent, *self.up.children] if self.up.parent else self.up.children

    def kin(self, link: Link) -> Literal["parent", "child"] | None:
        return "parent" if link is self.up.parent else "child" if link in self.up.children else None

    def beat(self, now: float) -> None:
        """Bring the pulse up to date."""
        port, parent = self._port, self.down.parent
        if (pulse := parent.pulse if parent else now if self.is_root else -1.0) > port.pulse:
            port.pulse = pulse

    def hear(self, link: Link, place: Place) -> None:
        """A restarted neighbor keeps its old place here until it has found one."""
        before = link.heard.get(wire.PLACE)
        has_place = place.down.depth is not None or place.is_lost
        if not before or place.tree > before.tree or has_place:
            link.heard[wire.PLACE] = place

    def elect(self, now: float) -> None:
        """Begin a new tree, with this agent as its root."""
        number = self._highest + 1 if any(link.up for link in self.neighbors) else _ALONE
        self._enter((number, self._port.id, self._port.incarnation), now)

    def mend(self, now: float) -> None:
        """Work out parents and children from what the neighbors last said, and set `due`."""
        links = [link for link in self.neighbors if link.up]
        heard = {link: place for link in links if (place := link.heard.get(wire.PLACE))}
        if (latest := max((place.tree for place in heard.values()), default=NO_TREE)) > self.id:
            self._enter(latest, now)
        places = {link: place for link, place in heard.items() if place.tree == self.id}
        self.beat(now)
        holds = self.down.follow(places, self._port.pulse)
        if not (holds and (not self._directed or self.up.follow(places, -1.0))):
            self._lose_parent(now)
        choosy = now < self._choosy_until and len(places) < len(links)
        if not self.is_attached:
            self._attach(places, choosy, now)
        is_overdue = not self.is_attached and (now >= self._overdue_at or not links)
        if is_overdue and self.down.depth is None:
            self.elect(now)
            is_overdue = False
        self.cut_off_at = self._overdue_at if is_overdue else None
        self.due = self._choosy_until if choosy else self._overdue_at
        if self.is_attached or is_overdue:
            self.due = math.inf
        elif self._is_lost or self.down.children:
            self.due = min(self.due, now + self._scale * _LOOK_S)

    def _lose_parent(self, now: float) -> None:
        was_root = self.down.parent and self.down.parent.id == self.id[1]
        self._overdue_at = now if was_root or self._directed else now + self._scale * _SEARCH_S
        self.down.parent = self.down.depth = self.up.parent = self.up.depth = None
        self._is_lost = True

    def _attach(self, places: dict[Link, Place], choosy: bool, now: float) -> None:
        if self._is_lost and (self._directed or now >= self._overdue_at):
            return
        # An agent that has restarted has forgotten its pulse, but its children have not.
        pulses = [link.pulse for link in self.down.children if not self._directed]
        pulse = max([*pulses, self._port.pulse]) if self._is_lost or pulses else -math.inf
        if self._is_lost:  # A neighbor's word that it has this agent as a child is old.
            places = {link: place for link, place in places.items() if link.pulse > pulse}
        if self.down.depth is None:
            self.down.attach(places, pulse, choosy)
        # An agent that no plan can reach must not be counted.
        if self.up.depth is None and self.down.depth is not None:
            self.up.attach(places, -math.inf, choosy)
        self._is_lost &= not self.is_attached
        self.beat(now)

    def tell(self, link: Link, changes: dict[str, int], now: float) -> None:
        """Post this agent's place, if the neighbor does not have it. What it need not act on goes
        with a heartbeat."""
        if not changes and self.id == NO_TREE:
            return
        gist = self.id, changes, link is self.down.parent, link is self.up.parent
        said = gist, self._is_lost, (self.down.depth, self.up.depth)
        if (told := link.told.get(wire.PLACE)) == said:
            return
        link.told[wire.PLACE], heard = said, link.heard.get(wire.PLACE)
        heard = heard if heard and heard.tree == self.id else None
        ranks = self.down.rank_for(link, heard), self.up.rank_for(link, heard)
        note, _ = dump(Place(self.id, changes, *ranks, self._is_lost))
        is_awaited = told and told[2] and (self._directed or not heard or heard.down.depth is None)
        is_news = (
            not told or told[0] != gist or (told[1] != self._is_lost and ranks[0].you_are_child)
        )
        if is_news or is_awaited:
            link.post(wire.Payload(wire.PLACE, note=note))
        else:
            link.post_lazily(wire.Payload(wire.PLACE, note=note), now)
