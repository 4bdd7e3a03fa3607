"""A running network as seen from outside, over the agents' REST routes."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import httpx

from agent_service.errors import InputError, listing, named
from agent_service.network.faults import Fault
from agent_service.service.access import Access, base_url
from agent_service.service.failures import detail_of, why_late, why_refused, why_unreached
from agent_service.settings import Json
from peeropt.running.advice import NO_ADDRESS
from peeropt.running.picture import Picture, States, count_unseen

_CHECKING_S = 330.0  # For a restart or a reload, which may compile kernels and read large files.
_QUIET_S = 5.0  # Once no agent has given its state for this long, the rest count as silent.
_LONGEST_READ_S = 60.0  # For one state, however many others come meanwhile.
_FOLLOWING_S = 10.0  # For the agents that agreed to a restart to begin it.
_MOST_REASONS = 4


def is_from(agent: str, state: Json | None, run: str | None) -> bool:
    """An address may have passed to another agent, another run or another program."""
    if not state or "status" not in state:
        return False
    is_named = str(state.get("id")) == agent and run in (None, state.get("run"))
    return is_named or state["status"] == "starting"


@dataclass
class Replies:
    """What came of one request to several agents. Each is in one of the three, by its id."""

    given: dict[str, Any] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)  # With the reason.
    silent: list[str] = field(default_factory=list)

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


class Client:
    """`urls` maps each known agent's id to its address. Use it with `async with`."""

    def __init__(self, url: str, access: Access, urls: Mapping[str, str] | None = None) -> None:
        self.url, self.urls = base_url(url), dict(urls or {})
        self._http, self._has_token = access.client(self.url), bool(access.token)
        self._failures: dict[str, str] = {}  # By address: why the last request got nowhere.
        self._locked: set[str] = set()  # The addresses among those that refused the token.
        self._roll: list[Json] = []  # The agents as the coordinator last listed them.
        self._outsiders: set[str] = set()  # Removed or left behind, so perhaps not in `urls`.

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *details: object) -> None:
        await self._http.aclose()

    async def _send(
        self, method: str, url: str, path: str, **options: Any
    ) -> httpx.Response | None:
        """None if nothing answers, or the token is refused: one agent may have the wrong one."""
        self._failures.pop(url, None)
        self._locked.discard(url)
        try:
            reply = await self._http.request(method, url + path, **options) if url else None
        except httpx.HTTPError as error:
            self._failures[url] = why_unreached(url, error)
            return None
        if reply is not None and reply.status_code == 401:
            self._failures[url] = why_refused(url, reply)
            self._locked.add(url)
            return None
        return reply

    async def _get(self, url: str, path: str, **options: Any) -> Json | None:
        reply = await self._send("GET", url, path, **options)
        try:
            found = reply.json() if reply is not None and reply.is_success else None
        except ValueError:
            return None
        return found if isinstance(found, dict) else None

    def _token_refused(self, url: str) -> InputError:
        if not self._has_token:
            return InputError(f"{url} wants the network's token: set PEEROPT_TOKEN")
        return InputError(
            f"{url} refuses this token. Set PEEROPT_TOKEN to the network's token; if other "
            "agents take it, then that service was started with a wrong one."
        )

    def troubles(self) -> dict[str, str]:
        """By agent, why it could not be read when that was last tried."""
        found = {
            agent: self._failures.get(url, "") if url else NO_ADDRESS
            for agent, url in self.urls.items()
        }
        for listed in self._roll:
            if listed.get("outdated"):
                found[str(listed["id"])] = "it has called as an older peeropt does; upgrade it"
            elif listed.get("problem"):
                found[str(listed["id"])] = listed["problem"].rstrip(".")
            elif not (listed["url"] or self.urls.get(str(listed["id"]))):
                found[str(listed["id"])] = "it has not registered with the coordinator"
        return found

    async def roll(self) -> Json | None:
        """The coordinator's list of agents, if `url` is a coordinator's and it answers."""
        return await self._get(self.url, "/v1/network")

    async def introduction(self) -> tuple[str, dict[str, str]] | None:
        """The run that the service at `url` is in, and the addresses that it gives of itself or,
        if it is a coordinator, of all agents. One that has not registered has an empty address.

        Raises InputError if it refuses the token."""
        if (roll := await self.roll()) and {"run", "agents"} <= roll.keys():
            self._roll = roll["agents"]
            return roll["run"], {str(agent["id"]): agent["url"] or "" for agent in roll["agents"]}
        state = await self._get(self.url, "/v1/state", params={"brief": True})
        if state and {"id", "run", "neighbors"} <= state.keys():
            return state["run"], {str(state["id"]): self.url}
        if self.url in self._locked:
            raise self._token_refused(self.url)
        return None

    async def discover(self, brief: bool = True) -> dict[str, Json | None]:
        """Find all agents, from the coordinator or from any one of them, and read their states.

        Raises InputError if none is known and nothing answers at `url`.
        """
        if not (self.urls and all(self.urls.values())) and (found := await self.introduction()):
            self.urls |= {agent: url or self.urls.get(agent, "") for agent, url in found[1].items()}
        if not self.urls:
            cause = f": {self._failures[self.url]}" if self.url in self._failures else ""
            raise InputError(f"no peeropt coordinator or agent answers at {self.url}{cause}")
        states = await self.walk(brief)
        return await self.walk(brief) if await self._ask_their_coordinator(states) else states

    async def _ask_their_coordinator(self, states: States) -> bool:
        """Look up agents to which no working link leads. True if any address was found."""
        theirs = (state.get("coordinator") for state in states.values() if state)
        knows_all = all(self.urls.values()) and not count_unseen(states)
        if knows_all or (url := next(filter(None, theirs), self.url)) == self.url:
            return False
        self._roll = (await self._get(url, "/v1/network") or {}).get("agents", [])
        listed = {str(one["id"]): one["url"] for one in self._roll if one["url"]}
        found = {agent: listed[agent] for agent in listed if not self.urls.get(agent)}
        self.urls |= found
        return bool(found)

    async def walk(
        self, brief: bool, skip: Iterable[str] = (), run: str | None = None
    ) -> dict[str, Json | None]:
        """Read the known agents, and those to which their links lead. An agent that is silent,
        but has a working link at another address, has moved there.

        Agents in `skip` count as silent where they are, and so do those in another `run`.
        Raises InputError if all that answer refuse the token.
        """
        states: dict[str, Json | None] = dict.fromkeys(skip)
        tried = {(agent, self.urls[agent]) for agent in states}
        while unread := [a for a, url in self.urls.items() if (a, url) not in tried]:
            tried |= {(agent, self.urls[agent]) for agent in unread}
            for agent, state in (await self.states(unread, brief)).items():
                states[agent] = state if is_from(agent, state, run) else None
            for link in (link for state in states.values() if state for link in state["neighbors"]):
                other, url = str(link["id"]), link["url"]
                silent = other in states and states[other] is None
                moved = silent and link["health"] == "up" and (other, url) not in tried
                if moved or not self.urls.get(other):
                    self.urls[other] = url
            self._note_unlinked([state for state in states.values() if state])
        if not any(states.values()) and (locked := self._locked & set(self.urls.values())):
            raise self._token_refused(min(locked))
        return {agent: states[agent] for agent in self.urls}

    def _note_unlinked(self, states: list[Json]) -> None:
        """Agents that are missed, though no link may lead to them."""
        for agent in {str(one) for state in states for one in state.get("missing", ())}:
            self.urls.setdefault(agent, "")
        lists = (state.get(key, ()) for state in states for key in ("left_behind", "removed"))
        self._outsiders = {str(one) for listed in lists for one in listed}

    async def state(self, agent: str, brief: bool = False, **options: Any) -> Json | None:
        return await self._get(self.urls[agent], "/v1/state", params={"brief": brief}, **options)

    async def states(
        self,
        agents: Iterable[str] | None = None,
        brief: bool = False,
        on_reply: Callable[[str, Json | None], None] = lambda agent, state: None,
    ) -> dict[str, Json | None]:
        """None stands for an agent that does not answer.

        Hundreds of agents may share a process, and then answer one after another. So the wait goes
        on for as long as replies keep coming.
        """
        found: dict[str, Json | None] = dict.fromkeys(self.urls if agents is None else agents)
        pending, clock = {agent: self.urls[agent] for agent in found}, asyncio.get_running_loop()

        async def read(agent: str) -> None:
            found[agent] = await self.state(agent, brief, timeout=_LONGEST_READ_S)
            del pending[agent]
            on_reply(agent, found[agent])
            with suppress(RuntimeError):  # The wait has just been given up.
                quiet.reschedule(clock.time() + _QUIET_S)

        with suppress(TimeoutError):
            async with asyncio.timeout(_QUIET_S) as quiet:
                await asyncio.gather(*map(read, found))
        self._failures |= {url: why_late(url) for url in pending.values()}
        return found

    async def history(self, agent: str, brief: bool = False, since: float = -1.0) -> Json:
        params = {"brief": brief, "since": since}
        found = await self._get(self.urls[agent], "/v1/history", params=params)
        return found or {"iterates": [], "surveys": []}

    async def attempt(
        self, method: str, path: str, agents: Iterable[str] | None = None, **options: Any
    ) -> Replies:
        """Send one request to each agent. Raises InputError if it is met by none."""
        asked, replies = self._known(agents), Replies()
        calls = (self._send(method, self.urls[agent], path, **options) for agent in asked)
        for agent, reply in zip(asked, await asyncio.gather(*calls), strict=True):
            if reply is None or reply.status_code == 409:
                replies.silent.append(agent)
            elif reply.is_success:
                replies.given[agent] = reply.json() if reply.content else None
            else:
                replies.refused[agent] = detail_of(reply)
        if asked and not replies.given:
            _raise_any_refusal(replies)
            raise self._no_answer(asked)
        return replies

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

    async def set_member(self, agent: str, present: bool) -> None:
        """All are told, since a dead agent may be what joined them. One that has lost its state
        may not know the agent, and hears of it from the rest."""
        self._known({agent} - self._outsiders)
        body = {"id": agent, "present": present}
        calls = (self.command("POST", "/v1/members", [one], json=body) for one in self.urls)
        replies = await asyncio.gather(*calls, return_exceptions=True)
        if all(errors := [r if isinstance(r, BaseException) else None for r in replies]):
            raise next(filter(None, errors))

    async def restart(self, changes: Mapping[str, Any]) -> Json:
        """Have all start over, with `changes` such as `{"method.name": "next"}`, and return the
        reply of `POST /v1/restart`. Raises InputError, and then nothing has changed."""
        picture = Picture(await self.states(brief=True))
        if not picture.present:
            raise InputError("no agent is at work, so there is nothing to start over")
        entries = [part[0] for part in picture.parts()]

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

    async def set_link(self, first: str, second: str, present: bool) -> None:
        self._known([first, second])
        for here, there in ((first, second), (second, first)):
            if present:
                body = {"id": there, "url": self.urls[there]}
                await self.command("POST", "/v1/links", [here], json=body)
            else:
                await self.command("DELETE", "/v1/links", [here], params={"neighbor": there})
