"""`POST /v1/restart`: the same agents and data start over, perhaps with other settings.

The agent that is asked first passes a proposal through the network. Each agent that it reaches
checks the settings and readies its kernels, and one refusal ends the matter. Only then does the
first start over, and its greetings bring all others along, also those that were down.
"""

import asyncio
import logging
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import httpx
from fastapi import APIRouter
from pydantic import BaseModel, Field

from agent_service.assignment import Start, Stop
from agent_service.data.tables import forget_tables
from agent_service.errors import BusyError, InputError
from agent_service.host import Host
from agent_service.network.link import Link
from agent_service.problems.base import Site
from agent_service.service.failures import detail_of
from agent_service.service.runner import Runner
from agent_service.service.runners import Ready
from agent_service.service.schemas import Id
from agent_service.service.serving import event, refusals
from agent_service.service.starts import Restart, propose, restart_of, restarted
from agent_service.service.warm_up import ready_kernels
from agent_service.settings import Json, Settings, shown_id

router = APIRouter()

_LONGEST_CHECK_S = 300.0  # Kernels may have to be compiled, and a large file read.
_LOOK_S = 0.25  # Between looks at whether a neighbor that has yet to answer is still there.
_TICK_S = 1e-3
_ALIVE_S = 2.0  # For its health check, which needs no turn of the agent.


class Changes(Settings):
    """A request to start over."""

    set: dict[str, Any] = Field(
        {},
        description="Keys of `method` and `stop`, and `problem.start`. Null removes a key.",
        examples=[{"method.name": "next", "method.interval_ms": 200}],
    )
    dry_run: bool = Field(False, description="Only find out whether every agent would agree.")


class Restarted(BaseModel):
    """The settings of the new start, and who has taken them."""

    start: int = Field(description="What `start` in each agent's state will be.")
    method: Json
    stop: Stop
    agents: list[Id] = Field(description="Those that agreed. Others follow once they are back.")


class Proposal(Settings):
    """A restart that is yet to be agreed on."""

    run: str = Field(max_length=64)
    restart: Restart


@dataclass
class _Pending:
    """One agent's part in the restarts of one run."""

    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    proposed: set[str] = field(default_factory=set)  # The nonces of proposals that came by.
    latest: Start = field(default_factory=Start)  # That it has heard of, even if it refused it.
    # A start that is ready, the site that was in use at the time, and the one opened for it.
    prepared: tuple[Start, Site, Site] | None = None


_PENDING: WeakKeyDictionary[Host, _Pending] = WeakKeyDictionary()


def _pending(runner: Runner) -> _Pending:
    return _PENDING.setdefault(runner.at_work(), _Pending())


@router.post("/v1/restart", responses=refusals(409, 507))
async def restart(runner: Ready, changes: Changes | None = None) -> Restarted:
    """Have the whole network start over. If any agent refuses a setting, nothing changes."""
    assignment, changes = runner.at_work().assignment, changes or Changes()
    if not runner.at_work().agent.is_member:
        raise InputError(f"agent {assignment.id} has left the network. Ask one of its members.")
    latest = max(assignment.start, _pending(runner).latest, key=lambda start: start.order)
    number = 1 + max(assignment.start.number, latest.number)
    wanted = propose(assignment, changes.set, number, runner.now())
    agreed = await proposal(runner, Proposal(run=assignment.run, restart=wanted))
    if not changes.dry_run:
        await runner.keep()  # If the disk has failed, nothing is to change.
        # Whatever the clocks say, it is later than all that this agent has heard of.
        begun = wanted.start.model_copy(update={"at_s": max(runner.now(), latest.at_s + _TICK_S)})
        await _adopt(runner, wanted.model_copy(update={"start": begun}))
    return Restarted(start=number, method=wanted.method, stop=wanted.stop, agents=agreed)


@router.post("/v1/proposals", responses=refusals(409))
async def proposal(runner: Ready, proposed: Proposal) -> list[Id]:
    """Between neighbors: check a restart here and further on, and list the agents that agree."""
    host, pending, nonce = runner.at_work(), _pending(runner), proposed.restart.start.nonce
    if proposed.run != host.assignment.run or nonce in pending.proposed:
        return []
    pending.proposed.add(nonce)
    restarted(await runner.use(lambda host, now: host.terms()), proposed.restart)
    links = [link for link in list(host.agent.links.values()) if not link.dormant]
    asked = (_ask(runner, link, proposed) for link in links if link.neighbor.url)
    _, others = await asyncio.gather(_prepare(runner, proposed.restart), asyncio.gather(*asked))
    return [shown_id(host.id), *(agent for group in others for agent in group)]


async def _ask(runner: Runner, link: Link, proposed: Proposal) -> list[Id]:
    """Raises InputError if an agent refuses. One that is down has no say."""
    url, body = f"{link.neighbor.url}/v1/proposals", proposed.model_dump(mode="json")
    asking = asyncio.ensure_future(runner.client.post(url, json=body, timeout=_LONGEST_CHECK_S))
    try:
        while not (await asyncio.wait([asking], timeout=_LOOK_S))[0]:
            if not (link.up or await _is_alive(runner, link)):
                return []
        reply = asking.result()
    except httpx.HTTPError:
        return []
    finally:
        asking.cancel()
    if reply.status_code == 422:
        raise InputError(detail_of(reply))
    return reply.json() if reply.is_success else []


async def _is_alive(runner: Runner, link: Link) -> bool:
    """An injected fault takes a link down, but leaves the service at its end able to answer."""
    try:
        reply = await runner.client.get(f"{link.neighbor.url}/healthz", timeout=_ALIVE_S)
        return reply.is_success
    except httpx.HTTPError:
        return False


async def _prepare(runner: Runner, restart: Restart) -> Site:
    """Open the data and ready the kernels, while the agent works on. Raises InputError."""
    host, pending = runner.at_work(), _pending(runner)
    in_use = host.agent.work.site
    if pending.prepared:
        start, used, site = pending.prepared
        if start.nonce == restart.start.nonce and used is in_use:
            return site
    assignment = restarted(host.assignment, restart)
    forget_tables()
    try:
        site = await asyncio.to_thread(host.open_site, assignment)
    except InputError as error:
        raise InputError(f"at agent {host.id}: {error}") from None
    await ready_kernels(assignment)
    pending.prepared = restart.start, in_use, site
    return site


def hear_of(runner: Runner, restart: Restart) -> None:
    """Follow a neighbor into its start, if that is a later one."""
    pending = _pending(runner)
    if restart.start.order > max(pending.latest.order, runner.at_work().assignment.start.order):
        pending.latest = restart.start
        runner.spawn(_follow(runner, restart))


async def _follow(runner: Runner, restart: Restart) -> None:
    try:
        await _adopt(runner, restart)
    except BusyError:
        pass  # This agent is leaving the run.
    except InputError as error:
        runner.notice = f"It refuses the latest settings: {error}"
        event("restart refused", logging.WARNING, start=restart.start.number, error=str(error))


async def _adopt(runner: Runner, restart: Restart) -> None:
    host, pending = runner.at_work(), _pending(runner)
    async with pending.lock:
        present = restart_of(host.assignment)
        if present and present.start.order >= restart.start.order:
            return
        before = host.assignment.start
        if restart.start.number < before.number:  # Its sender had missed some restarts.
            start = restart.start.model_copy(update={"number": before.number + 1})
            restart = restart.model_copy(update={"start": start})
        site = await _prepare(runner, restart)
        async with runner.saving:  # The disk goes first, so that what was shown is never undone.
            saved = await runner.snapshot()
            assignment = restarted(saved.assignment, restart)
            await runner.save(saved.model_copy(update={"assignment": assignment, "bookmark": None}))
            await runner.use(
                lambda host, now: host.start_over(restarted(host.terms(), restart), site, now)
            )
        pending.prepared, runner.notice = None, ""
        runner.announce()
    event("restarted", agent=host.id, start=restart.start.number, method=restart.method["name"])
