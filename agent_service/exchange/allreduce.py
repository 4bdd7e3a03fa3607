"""The two halves of an all-reduce: a record that goes down the tree, and records merged up it.

Each is tagged with its tree, so that none of another is taken. What a child last said stands until
it says something else or leaves the tree, and a restarted agent is simply told everything again.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

from agent_service.network.link import Link
from agent_service.network.tree import Tree
from agent_service.network.wire import Payload
from agent_service.numerics.packing import dump

_Record = TypeVar("_Record")


class Note(NamedTuple):
    """A record as it is kept in `Link.heard` and `Link.told`."""

    tag: int
    record: Any


def _heard(tree: Tree, link: Link | None, kind: int) -> Any:
    note = link.heard.get(kind) if link else None
    return note.record if note and note.tag == tree.tag else None


def tell(
    tag: int,
    links: list[Link],
    kind: int,
    record: Any,
    extend: Callable[[Any], Any] | None = None,
    lazily_at: float | None = None,
) -> None:
    """Post `record`, or what `extend` makes of it, on each link that does not have it. Given the
    time as `lazily_at`, it goes with the heartbeats."""
    payload = None
    for link in links:
        told = link.told.get(kind)
        if told is None or told.record is not record or told.tag != tag:
            if payload is None:
                note, numbers = dump(extend(record) if extend else record)
                payload = Payload(kind, tag, numbers=numbers, note=note)
            link.told[kind] = Note(tag, record)
            if lazily_at is None:
                link.post(payload)
            else:
                link.post_lazily(payload, lazily_at)


def from_parent(tree: Tree, kind: int) -> Any:
    """The record that the root has sent down this tree; None if it has not come."""
    return _heard(tree, tree.down.parent, kind)


class Reduction(Generic[_Record]):
    """Merges this agent's record with its children's."""

    def __init__(self, kind: int, merge: Callable[[_Record, _Record], _Record]) -> None:
        self._kind, self._merge = kind, merge
        self._parts: list[_Record] = []
        self._merged: _Record | None = None
        self.awaited: list[Link] = []

    def gather(
        self, tree: Tree, own: _Record, fits: Callable[[_Record], bool] = lambda _: True
    ) -> _Record | None:
        """The subtree's record, or None while a child's that `fits` is still to come. It stays the
        same object for as long as its parts do."""
        parts, self.awaited = [own], []
        for link in tree.up.children:
            if (part := _heard(tree, link, self._kind)) is not None and fits(part):
                parts.append(part)
            else:
                self.awaited.append(link)
        if self.awaited:
            return None
        if list(map(id, parts)) != list(map(id, self._parts)):
            self._parts, self._merged = parts, reduce(self._merge, parts)
        return self._merged
