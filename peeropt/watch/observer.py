"""One snapshot of the network for all open pages, and what a page can do to the network.

Nothing is read unless a page asks.
"""

import asyncio
import time

from agent_service.errors import InputError, listing
from agent_service.network.faults import Fault
from agent_service.settings import Json, parse
from peeropt.running.fetch import read_result
from peeropt.watch.layout import halves
from peeropt.watch.scout import Scout
from peeropt.watch.snapshots import RunView, empty_snapshot

_SHORTEST_REST_S, _LONGEST_REST_S = 0.4, 30.0  # Between sweeps, so that the agents get to work.
_SWEEP_TIMEOUT_S = 3.0  # After this a page is given the last snapshot, and the sweep goes on.
# Short, since a coordinator may leave as soon as the last agent has come.
_FIRST_SEARCH_PAUSE_S, _LONGEST_SEARCH_PAUSE_S = 0.1, 1.0


class Observer:
    """Decides when to sweep, that is, to read all agents. Its actions raise InputError."""

    def __init__(self, scout: Scout) -> None:
        self._scout, self.client = scout, scout.client
        self._view = RunView(self.client, scout.run)
        self._sweeping = asyncio.Lock()
        self._renewal: asyncio.Task[None] | None = None
        self._snapshot = empty_snapshot("connecting", "Reading the agents for the first time.")
        self._fresh_until = self._taken_at = time.monotonic()

    async def find_all(self) -> None:
        """Learn every agent's address while the coordinator is there, and then stop asking."""
        pause = _FIRST_SEARCH_PAUSE_S
        while True:
            async with self._sweeping:
                try:
                    states = await self._scout.sweep()
                except InputError:
                    states = {}
            started = any(state and state["run"] for state in states.values())
            if started and all(self.client.urls.values()):
                return
            await asyncio.sleep(pause := min(2 * pause, _LONGEST_SEARCH_PAUSE_S))

    async def snapshot(self) -> Json:
        """What the page draws. If a fresh one is slow in coming, the last, with its `age_s`."""
        if self._renewal is None and time.monotonic() >= self._fresh_until:
            self._renewal = asyncio.ensure_future(self._renew())
        if renewal := self._renewal:
            await asyncio.wait([renewal], timeout=_SWEEP_TIMEOUT_S)
            if renewal.done():
                renewal.result()
        now = time.monotonic()
        times = {"age_s": now - self._taken_at, "again_in_s": max(self._fresh_until - now, 0)}
        return self._snapshot | times

    async def _renew(self) -> None:
        """The network then rests for about as long as it took to read."""
        began = time.monotonic()
        try:
            async with self._sweeping:
                self._snapshot = await self._sweep()
        except InputError as error:
            self._snapshot = empty_snapshot("refused", str(error))
        finally:
            self._renewal, self._taken_at = None, time.monotonic()
            rest = min(max(_SHORTEST_REST_S, self._taken_at - began), _LONGEST_REST_S)
            self._fresh_until = self._taken_at + rest

    async def _sweep(self) -> Json:
        scout = self._scout
        states = await scout.sweep()
        if self._view.run != scout.run:
            self._view = RunView(self.client, scout.run)
        if scout.refusal and not any(state and state["run"] for state in states.values()):
            return empty_snapshot("refused", scout.refusal)
        if not states:
            return empty_snapshot("waiting", f"Nothing answers at {listing(scout.seeds)} yet.")
        return await self._view.snapshot(states)

    async def close(self) -> None:
        if self._renewal:
            self._renewal.cancel()
            await asyncio.wait([self._renewal])
        await self._scout.close()

    async def inject(self, fault: Fault) -> str:
        """This and the next two return a notice if they reached only some agents."""
        await self.snapshot()
        notice, self._fresh_until = await self._view.faults.add(fault), 0.0
        return notice

    async def split(self, duration_s: float | None) -> str:
        await self.snapshot()
        if not (sides := halves(self._view.graph, self._view.places)):
            raise InputError("it takes two agents to split a network")
        keys = {"kind": "partition", "groups": sides, "duration_s": duration_s}
        return await self.inject(parse(Fault, keys, ""))

    async def heal(self, key: str | None) -> str:
        await self.snapshot()
        notice, self._fresh_until = await self._view.faults.end(key), 0.0
        return notice

    async def restart(self, changes: Json) -> None:
        """The agents forget their history, so the curve that is to be kept is read first."""
        self._fresh_until = 0.0
        await self.snapshot()
        await self.client.restart(changes)
        self._fresh_until = 0.0

    async def result(self) -> Json:
        """As `peeropt result --json` gives it."""
        await self.snapshot()
        return (await read_result(self.client)).to_dict()

    async def curves_as_csv(self) -> str:
        await self.snapshot()
        return self._view.curves.as_csv()
