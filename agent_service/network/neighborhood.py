"""All of one agent's links, and their timers."""

import math
from collections.abc import Iterable

from agent_service.errors import StrangerError
from agent_service.network.link import Link, Port
from agent_service.network.members import Roster
from agent_service.network.neighbor import Neighbor
from agent_service.network.wire import Route


class Neighborhood:
    """`links` has every link by the neighbor's id, and `active` those between members. Both change
    in place, so others may keep them. `due` is when some link next has something to do."""

    def __init__(
        self, port: Port, roster: Roster, neighbors: Iterable[Neighbor], phase_s: float, now: float
    ) -> None:
        self._port, self._roster, self._phase_s = port, roster, phase_s
        self.links: dict[str, Link] = {}
        self.active: list[Link] = []
        for neighbor in neighbors:
            self.connect(neighbor, now)
        self.follow_roster(now)

    def connect(self, neighbor: Neighbor, now: float) -> None:
        cycle_s = (len(neighbor.gives) - 1) * self._phase_s
        self.links[neighbor.id] = Link(self._port, neighbor, now, cycle_s)

    def disconnect(self, neighbor: str) -> None:
        self._port.touched.pop(self.links.pop(neighbor), None)

    def follow_roster(self, now: float) -> None:
        """Call this after any change of the links or the members."""
        is_out = self._roster.is_out
        for link in self.links.values():
            link.set_dormant(is_out(self._port.id) or is_out(link.id), now)
        self.active[:] = [link for link in self.links.values() if not link.dormant]
        self.due = now

    def link_for(self, route: Route) -> Link:
        """Raises StrangerError."""
        (run, sender, recipient), port = route, self._port
        if run != port.run:
            raise StrangerError("the message belongs to another run")
        if recipient != port.id:
            raise StrangerError(f"the message is for {recipient!r}, and this is {port.id!r}")
        if sender not in self.links:
            raise StrangerError(f"{sender!r} is not a neighbor of {port.id!r}")
        return self.links[sender]

    def excuse(self, late_s: float, now: float) -> None:
        """This agent has not been listening for so long, and that silence was not its neighbors'.
        So on an overloaded machine the timeouts stretch, and links do not flap."""
        self._port.troubled_at = now
        for link in self.links.values():
            if link.up:
                link.liveness.postpone(late_s, now, self._port.transfer_s)

    def expire(self, now: float) -> bool:
        """Call this at `due`, before `flush`. True if a link has just gone down."""
        self.due, has_expired = math.inf, False
        for link in self.links.values():
            has_expired |= link.liveness.expire(now)
            if now >= link.due:
                self._port.touched[link] = None
            elif link.due < self.due:
                self.due = link.due
        return has_expired

    def flush(self, now: float) -> list[tuple[str, bytes]]:
        """The messages to send now, each with its recipient."""
        port = self._port
        for link in port.touched:
            link.poll(now)
            if link.due < self.due:
                self.due = link.due
        port.touched.clear()
        outbox, port.outbox = port.outbox, []
        return outbox
