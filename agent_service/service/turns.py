"""Gives an agent its turns in real time: when messages have come, and at its deadline."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from agent_service.host import Host

_T = TypeVar("_T")
Sent = list[tuple[str, bytes]]

# While turns are long, all are taken on a thread, so that the routes stay responsive. One long
# turn may only mean that another process had the core, so each of its milliseconds counts as much
# for the thread as a short turn does against it.
_LONG_TURN_S = 0.1
_THREADED_FROM = 250
_MOST_WAITING = 4096  # Messages. Past that the oldest are lost, and their senders repeat them.
_TIMER_GRAIN_S = 1e-3  # A timer that rang early would only be set again.
_LONGEST_SLEEP_S = 3600.0
# A turn hangs once it has lasted so long, and so many times as long as any before it.
_HANGS_AFTER_S, _HANGS_AFTER_TURNS = 10.0, 3


class Turns:
    """`host` is the agent, or None between runs. `after` is called with what each turn has sent,
    and `fail` with whatever a turn raises."""

    def __init__(
        self, after: Callable[[Host, Sent], None], fail: Callable[[BaseException], None]
    ) -> None:
        self.host: Host | None = None
        self.compute_s = 0.0
        self.clock_zero = time.monotonic()
        self._after, self._fail = after, fail
        self._inbox: deque[bytes] = deque(maxlen=_MOST_WAITING)
        self._lock = asyncio.Lock()  # Held while a thread has the host.
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._is_coming = False
        self._slowness = self._longest_s = 0.0
        self._on_thread_since = math.inf
        self._on_thread: asyncio.Task[None] | None = None

    def now(self) -> float:
        return time.monotonic() - self.clock_zero

    def hung_s(self) -> float:
        """For how long the present turn has lasted, if it seems to hang; else 0."""
        lasted_s = time.monotonic() - self._on_thread_since
        limit_s = _HANGS_AFTER_S * (self.host.assignment.timeout_scale if self.host else 1)
        return lasted_s if lasted_s > max(limit_s, _HANGS_AFTER_TURNS * self._longest_s) else 0.0

    def deliver(self, data: bytes) -> None:
        """Take a message for the next turn. One that is refused is only counted."""
        self._inbox.append(data)
        self.wake()

    def wake(self) -> None:
        """Have a turn follow, once the event loop has read all that has arrived."""
        if not self._is_coming:
            self._is_coming = True
            self._loop.call_soon(self._turn)

    async def between(self, action: Callable[[], _T], slow: bool) -> _T:
        """Act between two turns, on a thread if `slow`."""
        async with self._lock:
            try:
                return await asyncio.to_thread(action) if slow else action()
            finally:
                self.wake()

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.wake()

    def _turn(self) -> None:
        self._is_coming = False
        if self.host is None or self._lock.locked():
            return  # Whoever holds the lock wakes this again.
        if self._slowness >= _THREADED_FROM:
            self._is_coming = True
            self._on_thread = asyncio.ensure_future(self._turn_on_thread(self.host))
            return
        try:
            self._follow_up(self.host, self._play(self.host))
        except Exception as error:
            self._fail(error)

    async def _turn_on_thread(self, host: Host) -> None:
        try:
            async with self._lock:
                self._on_thread_since = time.monotonic()
                sent = await asyncio.to_thread(self._play, host)
                self._on_thread_since = math.inf
            self._is_coming = False
            self._follow_up(host, sent)
        except Exception as error:
            self._fail(error)

    def _play(self, host: Host) -> Sent:
        now, inbox = self.now(), self._inbox
        for _ in range(len(inbox)):
            host.take(inbox.popleft(), now)
        sent = host.poll(now)
        host.turn_s = turn_s = self.now() - now
        self.compute_s += turn_s
        if turn_s > _LONG_TURN_S:
            self._longest_s = max(self._longest_s, turn_s)
            self._slowness = min(self._slowness + 1000 * turn_s, 2 * _THREADED_FROM)
        elif self._slowness > 0:
            self._slowness -= 1
        return sent

    def _follow_up(self, host: Host, sent: Sent) -> None:
        if self.host is not host:
            return self.wake()
        self._after(host, sent)
        wait = host.deadline - self.now()
        if wait <= 0 or self._inbox:
            self.wake()
        elif host.deadline < self._timer_at:
            if self._timer:
                self._timer.cancel()
            sleep_s = min(wait + _TIMER_GRAIN_S, _LONGEST_SLEEP_S)
            self._timer, self._timer_at = self._loop.call_later(sleep_s, self._ring), host.deadline
