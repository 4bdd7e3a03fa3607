"""The faults that the agents hold: listed once each, added and ended."""

import asyncio
import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress

from agent_service.errors import InputError, listing
from agent_service.network.faults import Fault
from agent_service.settings import Json
from peeropt.running.client import Client
from peeropt.running.picture import States

# Agents asked in one sweep: of those whose faults have changed, and of the others in turn.
_URGENT_READS, _ROUTINE_READS = 24, 8
_OFF = "faults are off"  # How an agent's refusal begins.


def _key(fault: Json) -> str:
    """The same for one fault at every agent, though each numbers and times it by itself."""
    shared = {name: value for name, value in fault.items() if name not in ("id", "start_s")}
    return hashlib.sha256(json.dumps(shared, sort_keys=True).encode()).hexdigest()[:16]


class Faults:
    """Each agent holds its own copy of a fault. A sweep asks only some agents: the *doubted*,
    whose faults have changed, and then those that were asked longest ago."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._ready: dict[str, Json] = {}
        self._held: dict[str, list[Json]] = {}  # Least fresh first.
        self._doubted: set[str] = set()
        self._off: set[str] = set()

    async def refresh(self, states: States) -> None:
        before, self._ready = self._ready, {a: s for a, s in states.items() if s and s["run"]}
        for agent, state in self._ready.items():
            if state["faults"] != before.get(agent, {}).get("faults", []):
                self._doubt([agent])
        self._held = {agent: held for agent, held in self._held.items() if agent in self._ready}
        urgent = [agent for agent in self._ready if agent in self._doubted][:_URGENT_READS]
        routine = [*(agent for agent in self._ready if agent not in self._held), *self._held]
        await asyncio.gather(*map(self._read, {*urgent, *routine[:_ROUTINE_READS]}))

    def _doubt(self, agents: Iterable[str]) -> None:
        for agent in agents:
            self._doubted.add(agent)
            self._held.pop(agent, None)

    async def _read(self, agent: str) -> list[Json]:
        self._doubted.discard(agent)
        try:
            held = (await self._client.command("GET", "/v1/faults", [agent]))[agent]
            self._off.discard(agent)
        except InputError as error:
            held = []
            if _OFF in str(error):
                self._off.add(agent)
        self._held.pop(agent, None)
        self._held[agent] = held
        return held

    def shown(self) -> Json:
        """Each fault once, with a `key` and the seconds to its start and end; and who refuses."""
        found: dict[str, Json] = {}
        for agent, held in self._held.items():
            for fault in held if agent in self._ready else ():
                wait = fault["start_s"] - self._ready[agent]["seconds"]
                left = wait + fault["duration_s"] if fault["duration_s"] else None
                if left is None or left > 0:
                    times = {"starts_in_s": max(wait, 0.0), "ends_in_s": left}
                    found[_key(fault)] = fault | times | {"key": _key(fault)}
        return {
            "faults": sorted(found.values(), key=lambda fault: (fault["kind"], fault["key"])),
            "faults_off": [agent for agent in self._ready if agent in self._off],
            "faults_on": bool(self._held.keys() - self._off),
        }

    def _takers(self) -> list[str]:
        if not self._ready:
            raise InputError("no agent answers")
        if takers := [agent for agent in self._ready if agent not in self._off]:
            return takers
        raise InputError(f"{_OFF}; start the agents with --allow-faults")

    async def add(self, fault: Fault) -> None:
        """Unlike `Client.inject`, this passes over agents that are silent or take no faults."""
        if unknown := sorted(fault.named() - self._client.urls.keys()):
            raise InputError(f"there is no agent {listing(unknown)}")
        takers, body = fault.agents or self._takers(), fault.model_dump(exclude_none=True)
        try:
            await self._client.command("POST", "/v1/faults", takers, json=body)
        finally:
            self._doubt(takers)

    async def end(self, key: str | None) -> None:
        """End the fault that is shown with this key, or every fault. Raises InputError."""

        async def end_at(agent: str) -> None:
            for fault in await self._read(agent):
                if _key(fault) == key:
                    with suppress(InputError):  # It has just ended by itself.
                        await self._client.command("DELETE", f"/v1/faults/{fault['id']}", [agent])
                    self._doubt([agent])

        takers = self._takers()
        if key:
            await asyncio.gather(*map(end_at, takers))
            return
        try:
            await self._client.heal(takers)
        finally:
            self._doubt(takers)
