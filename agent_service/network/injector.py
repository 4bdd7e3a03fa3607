"""The faults that act at one agent, and what they do to the messages that it sends."""

import heapq
import math
import random
from itertools import count

from agent_service.errors import InputError
from agent_service.limits import MAX_FAULTS
from agent_service.network.faults import ON_MESSAGES, Fault

_REORDER_S = 0.01  # A reordered message is held back for up to this long.
MOST_DELAYED = 10_000  # Messages; past this, more are lost.


class Injector:
    """`faults` are by id, with `start_s` on the run's clock. `kinds` are of those that act now,
    and during an outage of a churn they include `crash`."""

    def __init__(self, agent: str, seed: int) -> None:
        self.faults: dict[int, Fault] = {}
        self.acting: list[Fault] = []
        self.kinds: set[str] = set()
        self.due = math.inf  # When a fault next begins or ends.
        self.delayed: list[tuple[float, int, str, bytes]] = []  # A heap, by the time to go on.
        self._agent, self._seed = agent, f"{seed} {agent}"
        self._random = random.Random(self._seed)
        self._ids, self._order = count(1), count()
        self._free_at: dict[str, float] = {}  # When each slow link's queue will be empty.

    def add(self, fault: Fault, now: float) -> int:
        """Schedule a fault, whose `start_s` counts from `now`, and return its id."""
        if len(self.faults) >= MAX_FAULTS:
            raise InputError(f"an agent holds at most {MAX_FAULTS} faults")
        number, self.due = next(self._ids), -math.inf
        self.faults[number] = fault.model_copy(update={"start_s": now + fault.start_s})
        return number

    def remove(self, number: int) -> bool:
        self.due = -math.inf
        return self.faults.pop(number, None) is not None

    def update(self, now: float) -> None:
        """Find which faults act now, and set `due`."""
        self.faults = {number: f for number, f in self.faults.items() if f.end_s > now}
        moments = [time for fault in self.faults.values() for time in (fault.start_s, fault.end_s)]
        self.acting, self.kinds = [], set()
        for number, fault in self.faults.items():
            if fault.start_s > now or not fault.acts_on(self._agent):
                continue
            self.kinds.add(fault.kind)
            if fault.kind == "churn":
                moments += (outage := fault.outage(f"{self._seed} {number}", now))
                if outage[0] > now:
                    continue
                self.kinds.add("crash")
            self.acting.append(fault)
        self.due = min((time for time in moments if time > now), default=math.inf)

    def cuts_off(self, other: str) -> bool:
        return "partition" in self.kinds and any(
            f.separates(self._agent, other) for f in self.acting
        )

    def slowness(self) -> float:
        return math.prod(fault.factor or 1.0 for fault in self.acting)

    def send(self, recipient: str, data: bytes, leaves_at: float) -> None:
        """Let the faults act on a message, and hold whatever is left of it for `release`."""
        if self.cuts_off(recipient):
            return
        faults = [
            fault
            for fault in self.acting
            if fault.kind in ON_MESSAGES and not (fault.to and recipient not in fault.to)
        ]
        if rates := [fault.kbit_s for fault in faults if fault.kbit_s]:
            leaves_at = max(leaves_at, self._free_at.get(recipient, leaves_at))
            leaves_at = self._free_at[recipient] = leaves_at + 8 * len(data) / (1e3 * min(rates))
        draw, times = self._random.random, [leaves_at]
        for fault in faults:
            if fault.kind == "delay":
                extra_ms = (fault.ms or 0.0) + (fault.jitter_ms or 0.0) * (2 * draw() - 1)
                times = [time + max(extra_ms, 0.0) / 1e3 for time in times]
            elif draw() >= (fault.probability or 0.0):
                continue
            elif fault.kind == "loss":
                return
            elif fault.kind == "duplicate":
                times.append(times[0] + draw() * _REORDER_S)
            elif fault.kind == "reorder":
                times[0] += draw() * _REORDER_S
            else:
                damaged = bytearray(data)
                damaged[self._random.randrange(len(data))] ^= self._random.randrange(1, 256)
                data = bytes(damaged)
        for time in times[: MOST_DELAYED - len(self.delayed)]:
            heapq.heappush(self.delayed, (time, next(self._order), recipient, data))

    def release(self, now: float) -> list[tuple[str, bytes]]:
        """The held messages whose time has come, each with its recipient."""
        due = []
        while self.delayed and self.delayed[0][0] <= now:
            due.append(heapq.heappop(self.delayed)[2:])
        return due
