"""How long an agent waits for a neighbor in the tree, before it goes on with its last word."""

from collections.abc import Iterable

from agent_service.network.link import Link, Port

# The wait for children, in round trips for each level of the tree below. One is what sums take.
# So the parent of a late agent gives up first, and the rest of the tree stays in step.
_WAIT_PER_LEVEL = 1.5
_SHORTEST_WAIT_S = 0.02  # Less is within the jitter of a busy machine.
# A part of the tree gains less by itself than the rest does without it, so it waits longer. Deeper
# agents wait longer still, so that the part stays in one piece.
_PARENT_WAIT_S, _PER_DEPTH_S = 0.2, 0.05
_LOSSY_WAITS = 8  # Under loss, it costs less to wait for the repeats than to go on without.


class Patience:
    """`depth` is this agent's, and `height` the tree's. `interval_s` lies between updates."""

    def __init__(self, port: Port, interval_s: float) -> None:
        self._port, self.interval_s = port, interval_s
        self.depth = self.height = 0
        self._links: Iterable[Link] = ()
        self._trip_s = 0.0

    def time_links(self, links: Iterable[Link], now: float) -> None:
        """The quickest link sets the waits, since the slowest may be the one not to wait for."""
        self._links = links
        self._trip_s = min([link.exchange_s(now) for link in links], default=0.0)

    def for_children(self, since: float, now: float) -> float:
        """When a wait that began at `since` ends."""
        return self._end(since, self.height - self.depth, now)

    def for_parent(self, since: float, now: float) -> float:
        return self._end(since + _PARENT_WAIT_S + _PER_DEPTH_S * self.depth, 2 * self.height, now)

    def longest(self, now: float) -> float:
        """About how long a wave takes, at the most, while all is well."""
        return self.for_parent(now, now) - now + self.height * self._port.transfer_s

    def _end(self, since: float, levels: int, now: float) -> float:
        if now >= since + self._wait_s(levels, now):
            self.time_links(self._links, now)  # They may have become slower since.
        return since + self._wait_s(levels, now)

    def _wait_s(self, levels: int, now: float) -> float:
        wait = _SHORTEST_WAIT_S + _WAIT_PER_LEVEL * max(levels, 1) * self._trip_s
        return wait * (_LOSSY_WAITS if now < self._port.lossy_until else 1) + self.interval_s
