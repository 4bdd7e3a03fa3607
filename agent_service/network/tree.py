"""The spanning tree, which carries the relay and every all-reduce.

The coordinator hands out the first tree. An agent that loses its parent elects a new one, with
itself as root, by flooding a higher number; the highest wins. Any other change needs no election:
a parent drops a silent child, a latecomer hangs itself on a neighbor, and a restarted agent has its
place on disk or is told it. An agent's depth is fixed when it attaches, and a link counts only
between depths d and d + 1, so no loop can form.

On a directed graph data must keep to the links' direction. There the way *down* from the root and
the way *up* to it are two different trees. On two-way links they are the same.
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
FIRST = 1  # The number of the tree that the coordinator hands out.

GRACE_S = 1.0  # How long a starting agent waits for a neighbor before it goes on without.
_LISTEN_S = 0.6  # How long a starting agent waits to be told its old place, before it takes any.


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


class Way:
    """One direction of the tree, at this agent."""

    def __init__(self, rank: Callable[[Place], Rank], may_hang: Callable[[Link], bool]) -> None:
        self.depth: int | None = None
        self.parent: Link | None = None
        self.children: list[Link] = []
        self._rank, self._may_hang = rank, may_hang

    def mend(self, places: dict[Link, Place], choosy: bool) -> bool:
        """Attach if need be, and find the children. False if the parent is lost. With `choosy`,
        it attaches only to the neighbor that still has it as a child."""
        ranks = {link: self._rank(place) for link, place in places.items()}
        if self.depth is None:
            offers = [
                (not rank.you_are_child, rank.depth, order, link)
                for order, (link, rank) in enumerate(ranks.items())
                if rank.depth is not None and self._may_hang(link) and not rank.you_are_parent
                if rank.you_are_child or not choosy
            ]
            if offers:
                _, depth, _, self.parent = min(offers)
                self.depth = depth + 1
        below = -1 if self.depth is None else self.depth + 1
        self.children = [link for link, r in ranks.items() if r.you_are_parent and r.depth == below]
        if not self.depth:
            return True
        return self.parent in ranks and ranks[self.parent].depth in (None, self.depth - 1)

    def rank_for(self, link: Link, heard: Place | None) -> Rank:
        return Rank(
            self.depth, link is self.parent, bool(heard and self._rank(heard).you_are_parent)
        )


class Tree:
    """This agent's place in the tree. Call `mend` after any news of links or places."""

    def __init__(self, port: Port, links: list[Link], tree: TreeId, depth: int, now: float) -> None:
        """`links` is kept, and always lists those in use. `tree`, `depth` and the links' `kin`
        are this agent's place as it was handed out, or last saved."""
        self._me, self._incarnation, self.neighbors = port.id, port.incarnation, links
        self._scale = port.timeout_scale
        self._choosy_until = now + self._scale * _LISTEN_S if now > GRACE_S else -math.inf
        self._enter(tree, now)
        self._overdue_at = now + self._scale * GRACE_S
        self.due = now
        if tree != NO_TREE:
            self._take_place(depth, now)

    def _enter(self, tree: TreeId, now: float) -> None:
        self.id, self.tag = tree, fingerprint(tree)
        self.is_root = tree[1] == self._me
        self.down = Way(lambda place: place.down, lambda link: link.takes)
        self.up = Way(lambda place: place.up, lambda link: link.gives)
        self.down.depth = self.up.depth = 0 if self.is_root else None
        self._overdue_at = now + self._scale * TIMEOUT_S
        # Since when one-way links have left no way to the root.
        self.cut_off_at: float | None = None

    def _take_place(self, depth: int, now: float) -> None:
        self.down.depth = self.up.depth = depth
        for link in self.neighbors:
            if self.id[0] == FIRST and now <= GRACE_S:  # All know it, so nothing need be said.
                link.told[wire.PLACE] = (self.id, {}, depth, depth)
            if kin := link.neighbor.kin:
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

    def hear(self, link: Link, place: Place) -> None:
        """A restarted neighbor keeps its old place here until it has found one."""
        before = link.heard.get(wire.PLACE)
        if not before or (place.tree, place.down.depth is not None) > (before.tree, False):
            link.heard[wire.PLACE] = place

    def elect(self, now: float) -> None:
        """Begin a new tree, with this agent as its root."""
        self._enter((max(self.id[0], FIRST) + 1, self._me, self._incarnation), now)

    def mend(self, now: float) -> None:
        """Work out parents and children from what the neighbors last said, and set `due`."""
        heard = {link: place for link in self.neighbors if (place := link.heard.get(wire.PLACE))}
        if (latest := max((place.tree for place in heard.values()), default=NO_TREE)) > self.id:
            self._enter(latest, now)
        places = {link: place for link, place in heard.items() if link.up and place.tree == self.id}
        choosy = now < self._choosy_until and len(places) < sum(link.up for link in self.neighbors)
        holds = self.down.mend(places, choosy)
        if self.down.depth is not None:  # An agent that no plan can reach must not be counted.
            holds &= self.up.mend(places, choosy)
        is_overdue = not self.is_attached and now >= self._overdue_at
        if not holds or (is_overdue and self.down.depth is None):
            self.elect(now)
            is_overdue = False
        self.cut_off_at = self._overdue_at if is_overdue else None
        waits = not (self.is_attached or is_overdue)
        self.due = (self._choosy_until if choosy else self._overdue_at) if waits else math.inf

    def tell(self, link: Link, changes: dict[str, int]) -> None:
        """Post this agent's place, if the neighbor does not have it."""
        gist = (self.id, changes, self.down.depth, self.up.depth)
        if link.told.get(wire.PLACE) != gist and (changes or self.id != NO_TREE):
            link.told[wire.PLACE] = gist
            heard = link.heard.get(wire.PLACE)
            heard = heard if heard and heard.tree == self.id else None
            ranks = self.down.rank_for(link, heard), self.up.rank_for(link, heard)
            note, _ = dump(Place(self.id, changes, *ranks))
            link.post(wire.Payload(wire.PLACE, note=note))
