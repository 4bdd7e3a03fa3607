"""The two messages of a wave of elimination: a front going up, and values coming down."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from agent_service.errors import MessageError
from agent_service.network import wire
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import Indices, Vector, pack, unpack
from agent_service.numerics.fronts import COLUMNS, Front, Values
from agent_service.numerics.readings import Readings

_READINGS = len(Readings._fields)
_LARGEST = 1e200  # Of a reading. Beyond it the run has failed, and the root must hear of that.


class Up(NamedTuple):
    """A subtree's front. `serial` counts those that the sender has posted, and `phase` the orders
    that every agent must have answered. The sum is of `count` agents, and `digest` says which."""

    front: Front
    serial: int
    phase: int
    count: int  # type: ignore[assignment]
    digest: int

    def payload(self, tag: int) -> Payload:
        """y is the slope, and z the upper triangle of the curvature."""
        front, z = self.front, pack(self.front.z)
        readings = np.fmax(np.fmin(front.readings, _LARGEST), -_LARGEST)
        y, rest = front.table[:, 0], front.table[:, 1:].ravel()
        numbers = np.concatenate((y, z, rest, front.keys, readings, (self.serial, self.phase)))
        return Payload(wire.FRONT, tag, self.count, self.digest, len(y), len(z), numbers)

    @classmethod
    def read(cls, payload: Payload) -> Up:
        """Raises MessageError."""
        _, _, count, digest, size, packed, numbers, _ = payload
        expected = (COLUMNS + 1) * size + packed + _READINGS + 2
        if packed != size * (size + 1) // 2 or len(numbers) != expected:
            raise MessageError("the sizes of a front do not add up")
        rest, keys = numbers[size + packed :], numbers[COLUMNS * size + packed :]
        table = np.column_stack((numbers[:size], rest[: -len(keys)].reshape(size, COLUMNS - 1)))
        *readings, serial, phase = keys[size:].tolist()
        z = unpack(numbers[size : size + packed])
        front = Front(_keys(keys[:size]), table, z, Readings(*readings))
        return cls(front, int(serial), int(phase), count, digest)


class Down(NamedTuple):
    """The root's `order`, with the values that follow from the front numbered `serial`, or with
    None if it needs none. `mu` is the number that the fronts' slopes are linear in."""

    order: Vector
    values: Values | None
    mu: float
    serial: int
    phase: int

    def payload(self, tag: int) -> Payload:
        values = self.values
        parts = (values.step, values.anchor, values.keys) if values else ()
        tail = self.mu, self.serial, self.phase, values is not None
        numbers = np.concatenate((*parts, self.order, tail))
        return Payload(wire.VALUES, tag, y_size=len(values.keys) if values else 0, numbers=numbers)

    @classmethod
    def read(cls, payload: Payload) -> Down:
        """Raises MessageError."""
        size, numbers = payload.y_size, payload.numbers
        if len(numbers) < 3 * size + 4:
            raise MessageError("the sizes of a wave's values do not add up")
        step, anchor, keys = numbers[: 3 * size].reshape(3, size)
        mu, serial, phase, has_values = numbers[-4:].tolist()
        values = Values(_keys(keys), anchor, step) if has_values else None
        return cls(numbers[3 * size : -4], values, mu, int(serial), int(phase))


def _keys(numbers: Vector) -> Indices:
    if len(numbers) and not (
        0 <= numbers[0] <= numbers[-1] < 2**53 and (np.diff(numbers) >= 1).all()
    ):
        raise MessageError("keys must be whole numbers that rise")
    return numbers.astype(np.intp)
