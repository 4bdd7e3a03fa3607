"""One live agent: joins its turns to its connections, its disk and the routes."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import httpx
from fastapi import HTTPException

from agent_service.errors import BusyError
from agent_service.host import Host
from agent_service.problems.base import Source
from agent_service.service.access import Access
from agent_service.service.addresses import shown_address
from agent_service.service.contacts import Contacts
from agent_service.service.identity import Claim
from agent_service.service.lineage import lineage_of
from agent_service.service.serving import event
from agent_service.service.store import Saved, Store
from agent_service.service.transport import Channels
from agent_service.service.turns import Sent, Turns
from agent_service.settings import Json, shown_id

_T = TypeVar("_T")

_STALE_AFTER_S = 0.25  # How long a request for the state waits for a turn to end.


@dataclass(frozen=True)
class AgentConfig:
    """An agent's own settings, from its command line or environment."""

    url: str
    id: str | None = None
    index: int | None = None
    coordinator: str | None = None
    join: tuple[str, ...] = ()
    source: Source = field(default_factory=Source)
    state_dir: Path | None = None
    access: Access = field(default_factory=Access)
    allow_faults: bool = False
    streams: bool = True
    follows_coordinator: bool = False  # It goes on asking, since the scenario may change.
    replaces: bool = False  # It may take the id of an agent that does not answer.
    grouped: bool = False  # It shares its port, and has its routes under `/agents/ID`.


class Runner:
    """It outlives runs. `host` is None before and between them, and `notice` then says why.

    `ending` gets the address from which a later run can be had, or the error that ends the process.
    """

    def __init__(self, config: AgentConfig, client: httpx.AsyncClient | None = None) -> None:
        self.config, self.client = config, client or config.access.client(config.url)
        self.process = secrets.token_hex(8)
        self.turns = Turns(self._pass_on, self._fail)
        self.contacts, self.notice = Contacts(), ""
        self.store: Store | None = None
        self.unsaved = ""  # Why the last save failed, if it did.
        self.expected: dict[str, str] = {}  # Newcomers that are no members yet: their processes.
        self.saving = asyncio.Lock()  # Held from a snapshot until it is on disk.
        self._chores: set[asyncio.Task[None]] = set()
        self._began = time.monotonic()
        self.channels = Channels(config.access, config.streams, config.url)
        self._status = ""
        self._last_states: dict[bool, Json] = {}  # By whether they are brief.
        self.ending: asyncio.Future[str] = asyncio.Future()

    @property
    def host(self) -> Host | None:
        return self.turns.host

    @property
    def lineage(self) -> list[str]:
        return lineage_of(self.host.assignment) if self.host else []

    def stall(self) -> str:
        """A sentence, if the agent's work hangs."""
        hung_s = self.turns.hung_s()
        return f"Its cost has not returned for {hung_s:.0f} s." if hung_s else ""

    def now(self) -> float:
        return self.turns.now()

    @property
    def uptime_s(self) -> float:
        return time.monotonic() - self._began

    def build(self, saved: Saved, as_of: float | None = None) -> Host:
        """Open the data. This may take a while, and can be done on a thread. `as_of` is when the
        agent began, on the run's clock, if that was before now."""
        assignment = saved.assignment
        if not self.config.allow_faults:
            assignment = assignment.model_copy(update={"faults": []})
        self.turns.clock_zero = time.monotonic() - max(time.time() - assignment.started_at, 0.0)
        incarnation = max(saved.incarnation + 1, time.time_ns() // 10**6)
        source, checkpoint = self.config.source, saved.bookmark
        began = self.now() if as_of is None else as_of
        return Host(assignment, source, began, incarnation, checkpoint, saved.changes)

    def start(self, host: Host, contacts: Contacts) -> None:
        self.turns.host, self.contacts, self.notice = host, contacts, ""
        self.ending = asyncio.Future()
        self.turns.wake()

    def close(self) -> None:
        self.turns.host, self._last_states, self.expected = None, {}, {}
        for chore in self._chores:
            chore.cancel()
        self.channels.close()

    def at_work(self) -> Host:
        """Raises BusyError if this agent is in no run."""
        if self.host is None:
            raise BusyError(f"this agent has no assignment yet. {self.notice}".strip())
        return self.host

    def claim(self) -> Claim:
        config, key = self.config, self.contacts.key
        return Claim(url=config.url, key=key, process=self.process, replaces=config.replaces)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Do something on the side, until the run ends. What it raises ends the process."""

        def end(chore: asyncio.Task[None]) -> None:
            self._chores.discard(chore)
            if not chore.cancelled() and (error := chore.exception()):
                self._fail(error)

        self._chores.add(chore := asyncio.ensure_future(work))
        chore.add_done_callback(end)

    def move_on(self, url: str) -> None:
        """Leave this run for the one that is served at `url`."""
        if not self.ending.done():
            self.ending.set_result(url)

    def announce(self) -> None:
        """The method has started over: forget what was shown, and tell the neighbors."""
        self._last_states, self.contacts.untold = {}, set(self.at_work().agent.links)
        self.contacts.greet_at.clear()
        self.contacts.news.set()

    async def snapshot(self) -> Saved:
        def read(host: Host, now: float) -> Saved:
            agent, contacts = host.agent, self.contacts
            terms, known = host.terms(), agent.roster.knows
            kept = [one for one in terms.neighbors if one.id not in self.expected or known(one.id)]
            return Saved(
                assignment=terms.model_copy(update={"neighbors": kept}),
                incarnation=agent.port.incarnation,
                changes=agent.roster.changes, bookmark=agent.work.checkpoint(), key=contacts.key,
                issued_at=contacts.issued_at, dropped=sorted(contacts.dropped),
                left_behind=contacts.left_behind, left_out=sorted(contacts.left_out),
                checksum=contacts.checksum,
            )  # fmt: skip

        return await self.use(read)

    async def save(self, saved: Saved) -> bool:
        """False if the disk has failed. The agent works on without it."""
        try:
            if self.store:
                await asyncio.to_thread(self.store.save, saved)
        except OSError as error:
            event("cannot save state", logging.WARNING, agent=saved.assignment.id, error=str(error))
            self.unsaved = error.strerror or str(error)
        else:
            self.unsaved = ""
        return not self.unsaved

    async def keep(self) -> None:
        """Put a command's effect on disk, before it is acknowledged. Raises HTTPException."""
        if self.store:
            async with self.saving:
                if not await self.save(await self.snapshot()):
                    why = f"it cannot save its state ({self.unsaved}), so a restart would undo this"
                    raise HTTPException(507, why)

    async def use(self, action: Callable[[Host, float], _T], slow: bool = False) -> _T:
        """Act on the host between its turns, and give it one afterwards."""
        return await self.turns.between(lambda: action(self.at_work(), self.now()), slow)

    async def state(self, brief: bool) -> Json:
        """During a long turn, the last state that was read, if that has all that is asked for."""
        while not (stall := self.stall()):
            with suppress(TimeoutError):
                async with asyncio.timeout(_STALE_AFTER_S):
                    state = await self.use(lambda host, now: self._describe(host, now, brief))
                self._last_states |= {brief: state}
                return state
            if last := self._last_states.get(brief):
                return last
        # The turn stands still, so the host can be read, but for what would call the cost.
        state = self._describe(self.at_work(), self.now(), brief=True)
        return state | {"status": "stalled", "message": stall}

    def _describe(self, host: Host, now: float, brief: bool) -> Json:
        state, contacts = host.state(now, brief), self.contacts
        for link in state["neighbors"]:
            link["transport"] = self.channels.transport_to(other := str(link["id"]), link["url"])
            link["url"] = shown_address(self.config.url, other, link["url"])
            link["problem"] = contacts.problems.get(other, "") if link["health"] == "down" else ""
        known = (
            {*host.assignment.members, *host.agent.roster.changes} if contacts.left_behind else ()
        )
        return state | {
            "message": f"{state['message']} {self.notice}".strip(),
            "coordinator": self.config.coordinator,
            "lineage": lineage_of(host.assignment),
            "issued_at": contacts.issued_at,
            "unsaved": self.unsaved,
            "left_behind": [shown_id(one) for one in contacts.left_behind if one not in known],
            "left_out": [shown_id(one) for one in sorted(contacts.left_out & contacts.dropped)],
        }

    def _pass_on(self, host: Host, sent: Sent) -> None:
        """After each turn: send its messages, and log any change of status."""
        agent, unconfirmed = host.agent, self.contacts.unconfirmed
        for recipient, data in sent:
            if recipient not in unconfirmed and (link := agent.links.get(recipient)):
                self.channels.send(link, data, agent.port)
        self.channels.follow(agent.links, agent.port)
        if (status := agent.status) != self._status:
            self._status = status
            event("status", agent=host.id, status=status, updates=agent.work.updates)

    def _fail(self, error: BaseException) -> None:
        """End the process. After a bug of ours, that lets its supervisor start a sound one."""
        if not self.ending.done():
            self.ending.set_exception(error)
