"""The faults that the agents hold: listed, added and ended."""

import asyncio
import hashlib
import json
from collections import Counter
from collections.abc import Iterable

from agent_service.errors import InputError, named
from agent_service.network.faults import Fault
from agent_service.settings import Json
from peeropt.running.client import Client, Replies
from peeropt.running.picture import States

# Agents asked in one sweep: of those whose faults have changed, and of the others in turn.
_URGENT_READS, _ROUTINE_READS = 24, 8
_OFF = "faults are off"  # How an agent's refusal begins.
_ENDED = "there is no fault"  # And its refusal to end one that has just ended by itself.


def _by_key(held: list[Json]) -> dict[str, Json]:
    """One agent's faults. A key is the same at every agent, though each numbers and times a fault
    by itself. One that was added twice acts twice, and has two keys."""
    found, copies = {}, Counter[str]()
    for fault in held:
        shared = {name: value for name, value in fault.items() if name not in ("id", "start_s")}
        digest = hashlib.sha256(json.dumps(shared, sort_keys=True).encode()).hexdigest()[:16]
        copies[digest] += 1
        found[f"{digest}-{copies[digest]}"] = fault
    return found


class Faults:
    """Each agent holds its own copy of a fault. A sweep asks only some agents: the *doubted*,
    whose faults have changed, and then those that were asked longest ago."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._ready: dict[str, Json] = {}
        self._held: dict[str, dict[str, Json]] = {}  # By agent, least fresh first; then by key.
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
        asked, known = {*urgent, *routine[:_ROUTINE_READS]}, dict(self._held)
        await asyncio.gather(*map(self._read, asked))
        if any(self._held.get(one, {}).keys() - known[one].keys() for one in asked & known.keys()):
            self._doubt(self._ready.keys() - asked)  # Someone else has added one, perhaps at all.

    def _doubt(self, agents: Iterable[str]) -> None:
        for agent in agents:
            self._doubted.add(agent)
            self._held.pop(agent, None)

    async def _read(self, agent: str) -> dict[str, Json]:
        self._doubted.discard(agent)
        try:
            held = _by_key((await self._client.command("GET", "/v1/faults", [agent]))[agent])
            self._off.discard(agent)
        except InputError as error:
            held = {}
            if _OFF in str(error):
                self._off.add(agent)
        self._held.pop(agent, None)
        self._held[agent] = held
        return held

    def shown(self) -> Json:
        """Each fault, with a `key`, the seconds to its start and end, and as `agents` those that
        really have it; and who refuses faults."""
        found: dict[str, Json] = {}
        for agent, held in self._held.items():
            for key, fault in held.items() if agent in self._ready else ():
                wait = fault["start_s"] - self._ready[agent]["seconds"]
                left = wait + fault["duration_s"] if fault["duration_s"] else None
                if left is None or left > 0:
                    times = {"starts_in_s": max(wait, 0.0), "ends_in_s": left}
                    found[key] = fault | times | {"key": key}
        placed = [fault | {"agents": self._places(fault)} for fault in found.values()]
        acting = (fault for fault in placed if fault["agents"] != [])
        return {
            "faults": sorted(acting, key=lambda fault: (fault["kind"], fault["key"])),
            "faults_off": [agent for agent in self._ready if agent in self._off],
            "faults_on": bool(self._held.keys() - self._off),
        }

    def _places(self, fault: Json) -> list[str] | None:
        """Where it acts; None for everywhere. Of an agent yet to be asked, its state must do."""

        def holds(agent: str) -> bool:
            if agent in self._held:
                return fault["key"] in self._held[agent]
            return bool(fault["starts_in_s"]) or fault["kind"] in self._ready[agent]["faults"]

        places = [a for a in fault["agents"] or self._ready if a in self._ready and holds(a)]
        return None if not fault["agents"] and len(places) == len(self._ready) else places

    def _takers(self) -> list[str]:
        if not self._ready:
            raise InputError("no agent answers")
        if takers := [agent for agent in self._ready if agent not in self._off]:
            return takers
        raise InputError(f"{_OFF}; start the agents with --allow-faults")

    def _silent(self) -> list[str]:
        """They are not asked, since each may take seconds to time out."""
        return [agent for agent in self._client.urls if agent not in self._ready]

    async def add(self, fault: Fault) -> str:
        """Where it could not be added, in words. Raises InputError if that is everywhere."""
        takers = fault.agents or self._takers()
        try:
            added = await self._client.inject(fault, takers)
        finally:
            self._doubt(takers)
        added.silent += [] if fault.agents else self._silent()
        late = added.shortfall()
        return late and f"Added at {named(added.given)} only. {late}"

    async def end(self, key: str | None) -> str:
        """End the fault that is shown with this key, or every fault, and return as `add` does."""
        takers = self._takers()
        try:
            ended = await (self._end_one(key, takers) if key else self._client.heal(takers))
        finally:
            self._doubt(takers)
        ended.silent += self._silent()
        late = ended.shortfall()
        return late and f"{late} Any fault there stays in force."

    async def _end_one(self, key: str, takers: list[str]) -> Replies:
        listed = await self._client.attempt("GET", "/v1/faults", takers)

        async def end_at(agent: str) -> None:
            if fault := _by_key(listed.given[agent]).get(key):
                try:
                    await self._client.command("DELETE", f"/v1/faults/{fault['id']}", [agent])
                except InputError as error:
                    if _ENDED not in str(error):
                        listed.silent.append(agent)

        await asyncio.gather(*map(end_at, listed.given))
        return listed
