"""Commands to a running network, over the agents' REST routes."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from agent_service.errors import InputError, listing, named
from agent_service.network.faults import Fault
from agent_service.network.members import Roster, next_stamp
from agent_service.service.failures import detail_of
from agent_service.settings import Json
from peeropt.running.picture import Picture
from peeropt.running.reader import Reader

_CHECKING_S = 330.0  # For a restart or a reload, which may compile kernels and read large files.
_FOLLOWING_S = 10.0  # For the agents that agreed to a restart to begin it.
_KEEPING_S = 30.0  # For a command that is written to disk before it is acknowledged.
_MOST_REASONS = 4


@dataclass
class Replies:
    """What came of one request to several agents. Each is in one of the three, by its id."""

    given: dict[str, Any] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)  # With the reason.
    silent: list[str] = field(default_factory=list)
    caveat: str = ""  # On what was done.

    def shortfall(self) -> str:
        """Sentences on the agents that did not do as asked; empty if all did."""
        by_reason: dict[str, list[str]] = {}
        for agent, reason in self.refused.items():
            by_reason.setdefault(reason.rstrip("."), []).append(agent)
        sentences = [f"Not done at {named(some)}: {why}." for why, some in by_reason.items()]
        late = [f"Not reached: {named(self.silent)}."] if self.silent else []
        return " ".join([*sentences[:_MOST_REASONS], *late])


def _raise_any_refusal(replies: Replies) -> None:
    for agent, reason in replies.refused.items():
        raise InputError(f"agent {agent} refused: {reason}")


class Client(Reader):
    """A `Reader` that can also change the network."""

    async def attempt(
        self, method: str, path: str, agents: Iterable[str] | None = None, **options: Any
    ) -> Replies:
        """Send one request to each agent. Raises InputError if it is met by none."""
        asked, replies = self._known(agents), Replies()
        await self._collect(replies, asked, method, path, **options)
        if asked and not replies.given:
            _raise_any_refusal(replies)
            raise self._no_answer(asked)
        return replies

    async def _collect(
        self, replies: Replies, agents: list[str], method: str, path: str, **options: Any
    ) -> None:
        urls = self.urls | dict.fromkeys(self._usurped(), "")
        calls = (self._send(method, urls[agent], path, **options) for agent in agents)
        for agent, reply in zip(agents, await asyncio.gather(*calls), strict=True):
            if reply is None or reply.status_code == 409:
                replies.silent.append(agent)
            elif reply.is_success:
                replies.given[agent] = reply.json() if reply.content else None
            else:
                replies.refused[agent] = detail_of(reply)

    async def command(
        self, method: str, path: str, agents: Iterable[str] | None = None, **options: Any
    ) -> dict[str, Any]:
        """The replies of the agents that answer. Raises InputError if one refuses, or none does."""
        _raise_any_refusal(replies := await self.attempt(method, path, agents, **options))
        return replies.given

    def _known(self, agents: Iterable[str] | None) -> list[str]:
        """These agents, or by default all. Raises InputError if there is no such agent."""
        asked = list(self.urls if agents is None else agents)
        if unknown := [agent for agent in asked if agent not in self.urls]:
            known = listing(self.urls)
            raise InputError(f"there is no agent {listing(unknown)}. The agents are {known}.")
        return asked

    def _no_answer(self, agents: list[str]) -> InputError:
        cause = self.troubles()[agents[0]]
        return InputError(f"no answer from agent {listing(agents)}{cause and f': {cause}'}")

    async def inject(self, fault: Fault, agents: Iterable[str] | None = None) -> Replies:
        """Schedule a fault at these agents; by default, wherever it acts."""
        if unknown := sorted(fault.named() - self.urls.keys()):
            raise InputError(f"there is no agent {listing(unknown)}")
        body = fault.model_dump(exclude_none=True)
        return await self.attempt("POST", "/v1/faults", agents or fault.agents, json=body)

    async def heal(self, agents: Iterable[str] | None = None) -> Replies:
        return await self.attempt("DELETE", "/v1/faults", agents)

    async def reload(self, agents: Iterable[str]) -> list[str]:
        """Have them read their data again, and return those that did. Raises InputError."""
        asked = self._known(agents)
        awake = [agent for agent, state in (await self.states(asked, brief=True)).items() if state]
        if not awake:
            raise self._no_answer(asked)
        return list(await self.command("POST", "/v1/reload", awake, timeout=_CHECKING_S))

    async def set_members(self, agents: Collection[str], present: bool) -> Replies:
        """All are told, since a dead agent may be what joined them. Raises InputError unless one
        that stays has it on disk. The replies leave out those whose word does not matter."""
        known, told = await self.attempt("GET", "/v1/members"), Replies()
        roster, heard_of = Roster([], {}), set(self._outsiders)
        for reply in known.given.values():
            roster.merge(reply["stamps"])
            heard_of.update(reply["members"], reply["stamps"])
        self._known(agent for agent in agents if agent not in heard_of)
        for agent in agents:
            stamp = next_stamp(roster.changes.get(agent, 0), present, time.time())
            body = {"id": agent, "present": present, "stamp": stamp}
            asked = [one for one in known.given if one not in told.silent]
            more = await self.attempt("POST", "/v1/members", asked, json=body, timeout=_KEEPING_S)
            # One that has lost its state may not know the agent, and hears of it from the rest.
            refused = {one: why for one, why in more.refused.items() if "no agent" not in why}
            told = Replies(more.given, told.refused | refused, told.silent + more.silent)
        silent = (*known.silent, *told.silent)
        told.silent = [one for one in silent if not (one in agents or roster.is_out(one))]
        keepers = [one for one in told.given if not (one in agents or roster.is_out(one))]
        if not (present or keepers) and (late := told.shortfall()):
            raise InputError(f"no member that stays has taken this, so repeat it later. {late}")
        if not any(known.given[one]["on_disk"] for one in keepers or told.given):
            told.caveat = "No agent has a --state-dir, so this lasts only while some agent runs."
        return told

    async def restart(self, changes: Mapping[str, Any]) -> Json:
        """Have all start over, with `changes` such as `{"method.name": "next"}`, and return the
        reply of `POST /v1/restart`. Raises InputError, and then nothing has changed."""
        picture = Picture(await self.walk(brief=True))
        if not picture.present:
            raise InputError("no agent is at work, so there is nothing to start over")
        unsaved = {agent: bool(state.get("unsaved")) for agent, state in picture.present.items()}
        entries = [min(part, key=unsaved.__getitem__) for part in picture.parts()]

        async def ask(agent: str, **more: bool) -> Json:
            options = {"json": {"set": dict(changes), **more}, "timeout": _CHECKING_S}
            return (await self.command("POST", "/v1/restart", [agent], **options))[agent]

        # With localized blocks no link may join two parts, so each must be asked, and all agree.
        for agent in entries[1:]:
            await ask(agent, dry_run=True)
        begun = [await ask(agent) for agent in entries]
        for part in begun:
            await self._await_start(list(map(str, part["agents"])), part["start"])
        return begun[0] | {"agents": [agent for part in begun for agent in part["agents"]]}

    async def _await_start(self, agents: list[str], start: int) -> None:
        until = time.monotonic() + _FOLLOWING_S
        while agents and time.monotonic() < until:
            states = await self.states((one for one in agents if one in self.urls), brief=True)
            agents = [one for one, state in states.items() if state and state["start"] < start]
            await asyncio.sleep(0.02 if agents else 0)

    async def set_link(self, first: str, second: str, present: bool) -> Replies:
        """Adding needs both ends. Dropping needs one, which tells the other when that is back."""
        ends = self._known([first, second])
        if present and (down := (await self.attempt("GET", "/v1/members", ends)).silent):
            raise self._no_answer(down)
        done = Replies()
        for here, there in (ends, ends[::-1]):
            if present:
                how: Json = {"method": "POST", "json": {"id": there, "url": self.urls[there]}}
            else:
                how = {"method": "DELETE", "params": {"neighbor": there}}
            await self._collect(done, [here], path="/v1/links", timeout=_KEEPING_S, **how)
            _raise_any_refusal(done)
        if not done.given:
            raise self._no_answer(ends)
        return done
