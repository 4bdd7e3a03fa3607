"""A running network as seen from outside, over the agents' REST routes."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, Self

import httpx

from agent_service.errors import InputError
from agent_service.service.access import Access, base_url
from agent_service.service.failures import why_late, why_refused, why_unreached
from agent_service.service.lineage import are_strangers
from agent_service.settings import Json
from peeropt.running.advice import NO_ADDRESS, STRANGER
from peeropt.running.picture import States, count_unseen, current_lineage

_QUIET_S = 5.0  # Once no agent has given its state for this long, the rest count as silent.
_LONGEST_READ_S = 60.0  # For one state, however many others come meanwhile.


def is_from(agent: str, state: Json | None, run: str | None) -> bool:
    """An address may have passed to another agent, another run or another program."""
    if not state or "status" not in state:
        return False
    is_named = str(state.get("id")) == agent and run in (None, state.get("run"))
    return is_named or state["status"] == "starting"


class Reader:
    """`urls` maps each known agent's id to its address. Use it with `async with`."""

    def __init__(self, url: str, access: Access, urls: Mapping[str, str] | None = None) -> None:
        self.url, self.urls = base_url(url), dict(urls or {})
        self._http, self._has_token = access.client(self.url), bool(access.token)
        self._failures: dict[str, str] = {}  # By address: why the last request got nowhere.
        self._locked: set[str] = set()  # The addresses among those that refused the token.
        self._roll: list[Json] = []  # The agents as the coordinator last listed them.
        self._outsiders: set[str] = set()  # Removed or left behind, so perhaps not in `urls`.
        self._lineage: list[str] = []  # Of the service at `url`: it says which network is meant.
        self._strangers: dict[str, str] = {}  # By agent: an address at which another answered.
        self._served: str | None = None  # The run of the coordinator, if `url` is a coordinator's.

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
        found |= {agent: f"{STRANGER} {url}" for agent, url in self._usurped().items()}
        for listed in self._roll:
            if listed.get("outdated"):
                found[str(listed["id"])] = "it has called as an older peeropt does; upgrade it"
            elif listed.get("problem"):
                found[str(listed["id"])] = listed["problem"].rstrip(".")
            elif not (listed["url"] or self.urls.get(str(listed["id"]))):
                found[str(listed["id"])] = "it has not registered with the coordinator"
        return found

    def _usurped(self) -> dict[str, str]:
        return {agent: url for agent, url in self._strangers.items() if self.urls.get(agent) == url}

    async def roll(self) -> Json | None:
        """The coordinator's list of agents, if `url` is a coordinator's and it answers."""
        return await self._get(self.url, "/v1/network")

    async def introduction(self) -> tuple[str, dict[str, str]] | None:
        """The run that the service at `url` is in, and the addresses that it gives of itself or,
        if it is a coordinator, of all agents. One that has not registered has an empty address.

        Raises InputError if it refuses the token."""
        if (roll := await self.roll()) and {"run", "agents"} <= roll.keys():
            self._roll, self._lineage = roll["agents"], roll.get("lineage", [])
            self._served = roll["run"] if "issued_at" in roll else None
            return roll["run"], {str(agent["id"]): agent["url"] or "" for agent in roll["agents"]}
        state = await self._get(self.url, "/v1/state", params={"brief": True})
        if state and {"id", "run", "neighbors"} <= state.keys():
            self._lineage = state.get("lineage", [])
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
        roll = await self._get(url, "/v1/network") or {}
        if not are_strangers(current_lineage(states), roll.get("lineage", ())):
            self._roll = roll.get("agents", [])
        listed = {str(one["id"]): one["url"] for one in self._roll if one["url"]}
        found = {agent: listed[agent] for agent in listed if not self.urls.get(agent)}
        self.urls |= found
        return bool(found)

    async def walk(
        self, brief: bool, skip: Iterable[str] = (), run: str | None = None
    ) -> dict[str, Json | None]:
        """Read the known agents, and those to which their links lead. An agent that is silent,
        but has a working link at another address, has moved there.

        Agents in `skip` count as silent where they are, and so do those in another `run` or
        another network. Raises InputError if all that answer refuse the token.
        """
        states: dict[str, Json | None] = dict.fromkeys(skip)
        tried = {(agent, self.urls[agent]) for agent in states}
        while unread := [a for a, url in self.urls.items() if (a, url) not in tried]:
            tried |= {(agent, self.urls[agent]) for agent in unread}
            read = await self.states(unread, brief)
            ours = self._lineage or current_lineage(states) or current_lineage(read)
            for agent, state in read.items():
                is_kin = not (state and are_strangers(ours, state.get("lineage", ())))
                states[agent] = state if is_kin and is_from(agent, state, run) else None
                self._strangers.pop(agent, None)
                if state and not (is_kin and is_from(agent, state, None)):
                    self._strangers[agent] = self.urls[agent]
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

    async def served_run(self, states: States, wait_s: float) -> str | None:
        """The run that the agents' coordinator serves now, if it is up. They are about to move to
        it if it is not theirs. One of them asks, since its address may work only from there."""
        askers = (agent for agent, state in states.items() if state and state.get("coordinator"))
        if self._served or (agent := next(askers, None)) is None:
            return self._served
        options = {"params": {"wait_s": wait_s}, "timeout": wait_s + _QUIET_S}
        return (await self._get(self.urls[agent], "/v1/coordinator", **options) or {}).get("run")

    async def history(self, agent: str, brief: bool = False, since: float = -1.0) -> Json:
        params = {"brief": brief, "since": since}
        found = await self._get(self.urls[agent], "/v1/history", params=params)
        return found or {"iterates": [], "surveys": []}
