"""The relay's arithmetic: what each tree neighbor last said, and what to tell it in return.

Agent i sends each tree neighbor j

    m[i -> j] = its own vector + the sum of m[k -> i] over its other tree neighbors k,

and its total is its own vector plus every m[k -> i] (RelaySum, Vogels et al. 2021). A message is
state, not a transfer: the latest one stands, so there is nothing to conserve, and a restarted agent
is whole again once its neighbors have repeated themselves.
"""

from dataclasses import dataclass

import numpy as np

from agent_service.errors import MessageError
from agent_service.exchange.schedule import Layout
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import Indices, Matrix, Vector, kernel

# After y and z a message has five more numbers. Three are summed like them: the caller's own, the
# late neighbors, and the agents at which one has just become or ceased to be late. Then come the
# number of the wave, and whether it is the last. See `relay`.
NUMBER, LATE, CHANGED, WAVE, LAST = range(-5, 0)
_EXTRAS = 5


@kernel
def _sums_without(rows: Matrix, skipped: Indices, wave: float, sums: Matrix) -> None:
    """Fill in, for each of the rising `skipped`, the sum of all other rows. Subtracting a row from
    the total would let a neighbor's own huge numbers spoil what it is told."""
    running = np.zeros(rows.shape[1])
    row = 0
    for k in range(len(skipped)):
        while row < skipped[k]:
            for j in range(len(running)):
                running[j] += rows[row, j]
            row += 1
        for j in range(len(running)):
            sums[k, j] = running[j]
    running[:] = 0.0
    row = len(rows) - 1
    for k in range(len(skipped) - 1, -1, -1):
        while row > skipped[k]:
            for j in range(len(running)):
                running[j] += rows[row, j]
            row -= 1
        for j in range(len(running)):
            sums[k, j] += running[j]
        sums[k, WAVE], sums[k, LAST] = wave, False


@kernel
def _total(rows: Matrix, count: int, mean: Vector) -> tuple[float, bool, bool]:
    for row in range(len(rows)):
        for j in range(len(mean)):
            mean[j] += rows[row, j]
    for j in range(len(mean)):
        mean[j] /= count
    number, is_late, has_changed = 0.0, False, False
    for row in range(len(rows)):
        number += rows[row, NUMBER]
        is_late |= rows[row, LATE] != 0
        has_changed |= rows[row, CHANGED] != 0
    return number, is_late, has_changed


def with_z(sums: Payload, earlier: Payload | None) -> Payload:
    """Sums that leave out z, which has not changed, made whole from the `earlier` ones."""
    if sums.z_size or not earlier or not earlier.z_size or earlier.tag != sums.tag:
        return sums
    y, extras = sums.numbers[: sums.y_size], sums.numbers[sums.y_size :]
    z = earlier.numbers[earlier.y_size :][: earlier.z_size]
    return Payload(*sums[:5], len(z), np.concatenate((y, z, extras)))


@dataclass(slots=True, eq=False)
class Lane:
    """One tree link."""

    link: Link
    row: int = 0
    count: int = 0  # The agents in the neighbor's sum; 0 until one has come.
    digest: int = 0
    # A z is sent only if it has changed. These are readings of `Sums`' counter of such changes.
    z_heard: int = 0
    z_sent: int = -1
    z_in_flight: bool = False
    # For the relay's timing.
    wave: float = 0.0
    is_late: bool = False
    is_fresh: bool = False  # It has spoken since this agent's last update.


class Sums:
    """`rows` has this agent's own vector, and then the last sum from each lane.

    `me` is its fingerprint. Those are summed too, so that a total says whose vectors are in it.
    """

    def __init__(self, layout: Layout, me: int) -> None:
        self._y_size, self._size = layout.y_size, layout.size
        self._own = 1, me  # How many agents the first row stands for, and which.
        self.rows = np.zeros((1, layout.size + _EXTRAS))
        self.lanes: dict[Link, Lane] = {}
        self.count, self.digest = 1, me  # The agents in the total, and their fingerprints' sum.
        self._z_changes = self._own_z_changed = 0

    def relink(self, links: list[Link], afresh: bool) -> None:
        """Keep a lane for each of these links: the old one if there is one, unless `afresh`."""
        kept = {} if afresh else self.lanes
        self.lanes = {link: kept.get(link) or Lane(link) for link in links}
        rows = np.zeros((1 + len(links), self.rows.shape[1]))
        rows[0] = self.rows[0]
        for row, lane in enumerate(self.lanes.values(), 1):
            rows[row], lane.row = self.rows[lane.row] if lane.count else 0.0, row
        self.rows, self._own_z_changed = rows, self._z_change()
        self.stand_for(*self._own)

    def stand_for(self, count: int, digest: int) -> None:
        """Say whose vectors this agent's own is the sum of."""
        self._own = count, digest
        self.count = count + sum(lane.count for lane in self.lanes.values())
        self.digest = digest + sum(lane.digest for lane in self.lanes.values())

    def _z_change(self) -> int:
        self._z_changes += 1
        return self._z_changes

    def set_own(self, vector: Vector, number: float) -> None:
        row, y_size = self.rows[0], self._y_size
        if vector[y_size:].tobytes() != row[y_size:NUMBER].tobytes():
            self._own_z_changed = self._z_change()
        row[:NUMBER], row[NUMBER] = vector, number

    def check(self, payload: Payload) -> None:
        """Raises MessageError."""
        kind, _, count, _, y_size, z_size, numbers, _ = payload
        fits = y_size == self._y_size and len(numbers) == y_size + z_size + _EXTRAS
        if kind != wire.SUMS or not (fits and count) or z_size not in (0, self._size - y_size):
            raise MessageError(f"sums here have {self._y_size} numbers in y, of {self._size}")

    def take(self, lane: Lane, payload: Payload) -> bool:
        """False if it leaves out a z that this lane has never had."""
        _, _, count, digest, y_size, z_size, numbers, _ = payload
        if y_size + z_size == self._size:
            self.rows[lane.row], lane.z_heard = numbers, self._z_change()
        elif lane.count:
            row = self.rows[lane.row]
            row[:y_size], row[NUMBER:] = numbers[:y_size], numbers[y_size:]
        else:
            return False
        self.count += count - lane.count
        self.digest += digest - lane.digest
        lane.count, lane.digest = count, digest
        return True

    def total(self) -> tuple[Vector, float, bool, bool]:
        """The mean vector, the sum of the numbers, whether any agent has a late neighbor, and
        whether that has just changed at any."""
        mean = np.zeros(self._size)
        return mean, *_total(self.rows, self.count, mean)

    def payloads_for(self, recipients: list[Lane], tag: int, wave: float) -> list[Payload]:
        """The caller must post them. `recipients` are in the order of `lanes`."""
        if not recipients:
            return []
        y_size, payloads = self._y_size, []
        newest = second = self._own_z_changed
        for lane in self.lanes.values():
            if lane.z_heard > second:
                newest, second = max(newest, lane.z_heard), min(newest, lane.z_heard)
        sums = np.empty((len(recipients), self._size + _EXTRAS))
        _sums_without(self.rows, np.array([lane.row for lane in recipients], np.intp), wave, sums)
        for place, lane in enumerate(recipients):
            numbers, z_changed = sums[place], second if lane.z_heard == newest else newest
            may_be_lost = lane.z_in_flight and not lane.link.is_delivered(wire.SUMS)
            lane.z_in_flight = may_be_lost or z_changed > lane.z_sent
            if lane.z_in_flight:
                lane.z_sent = self._z_changes
            else:
                numbers = np.concatenate((numbers[:y_size], numbers[NUMBER:]))
            count, digest = self.count - lane.count, (self.digest - lane.digest) % 2**53
            z_size = len(numbers) - y_size - _EXTRAS
            payloads.append(Payload(wire.SUMS, tag, count, digest, y_size, z_size, numbers))
        return payloads
