"""Links that are added and dropped in a running network, and newcomers that enter by them.

Two newcomers may ask different agents for one id at the same moment, before either is a member.
So each request is passed up the spanning tree. The two paths meet, at the root if not before, and
the agent there grants the id to the request that came first.
"""

import asyncio
from contextlib import suppress
from functools import partial
from weakref import WeakKeyDictionary

import httpx
from fastapi import APIRouter
from pydantic import Field

from agent_service.errors import BusyError, InputError
from agent_service.host import Host
from agent_service.network.neighbor import added_link
from agent_service.service import greetings, schemas
from agent_service.service.failures import detail_of
from agent_service.service.identity import Claim, is_at_work, settle
from agent_service.service.runner import Runner
from agent_service.service.runners import Ready
from agent_service.service.serving import refusals
from agent_service.settings import AgentId

router = APIRouter(responses=refusals(409, 507))

_PARENT_REPLY_S = 5.0  # A parent that takes longer is passed over, so that joining needs no root.
_LOOK_S = 0.5  # Between looks at a newcomer that has yet to arrive.

# The claims that each agent has granted, by id and `changes`.
_RESERVED: WeakKeyDictionary[Runner, dict[tuple[str, int], Claim]] = WeakKeyDictionary()


class Reservation(Claim):
    """A newcomer's claim to an id."""

    id: AgentId
    changes: int = Field(ge=0, description="How often that id has left or joined before.")
    via: list[AgentId] = Field([], description="The agents that have passed this on.")


@router.post("/v1/links")
async def add_link(runner: Ready, link: schemas.NewLink) -> schemas.Terms:
    """Add this end of a two-way link, or give a neighbor a new address."""
    url, contacts = runner.config.access.peer_url(link.url), runner.contacts
    if link.joins:
        url = await _admit(runner, link, url)

    def add(host: Host, now: float) -> schemas.Terms:
        host.agent.add_link(added_link(host.id, len(host.agent.links), link.id, url, link.key), now)
        contacts.dropped.discard(link.id)
        return schemas.Terms(
            assignment=host.terms(), changes=host.agent.roster.changes,
            key=contacts.key, issued_at=contacts.issued_at,
        )  # fmt: skip

    terms = await runner.use(add)
    if link.joins and not runner.at_work().agent.roster.knows(link.id):
        runner.expected[link.id] = link.process
        runner.spawn(_await_arrival(runner, link.id, url, link.process))
    else:
        await runner.keep()
    return terms


async def _await_arrival(runner: Runner, newcomer: str, url: str, process: str) -> None:
    """Take back the link to a newcomer that ends before it is a member, as over an unfit file. If
    it was only out of reach, its greeting brings the link back."""
    host, is_there = runner.at_work(), True
    while is_there:
        await asyncio.sleep(_LOOK_S)
        is_there = not host.agent.roster.knows(newcomer) and await is_at_work(
            runner.client, url, process
        )

    def take_back(host: Host, now: float) -> None:
        if runner.expected.get(newcomer) == process:  # Else it has been started again.
            del runner.expected[newcomer]
            if not host.agent.roster.knows(newcomer):
                host.agent.drop_link(newcomer, now)

    await runner.use(take_back)


@router.delete("/v1/links", status_code=204)
async def drop_link(runner: Ready, neighbor: str) -> None:
    """Drop this end of a link for good."""
    await runner.use(partial(greetings.drop_link, runner, neighbor))
    await runner.keep()


async def _admit(runner: Runner, link: schemas.NewLink, url: str) -> str:
    """The address of an agent that joins, if it may have its id. Raises what `settle` does."""
    agent = runner.at_work().agent
    if link.id not in agent.roster.members():
        changes = agent.roster.changes.get(link.id, 0)
        await reserve(runner, Reservation(**link.model_dump(exclude={"joins"}), changes=changes))
        return url
    if link.id not in agent.links:
        raise InputError(
            f"agent {link.id} is a member already; choose another id. To take the place of "
            "one that is gone, join through its neighbors, or first run `peeropt remove`."
        )
    known = agent.links[link.id].neighbor
    return await settle(runner.client, link.id, known.url, known.key, link, runner.lineage)


@router.post("/v1/reservations", status_code=204)
async def reserve(runner: Ready, claim: Reservation) -> None:
    """Between neighbors: hold an id for a newcomer, here and on the way to the tree's root."""
    claim = claim.model_copy(update={"url": runner.config.access.peer_url(claim.url)})
    reserved, place = _RESERVED.setdefault(runner, {}), (claim.id, claim.changes)
    holder = reserved.setdefault(place, claim)
    if holder.process != claim.process:
        await settle(runner.client, claim.id, holder.url, holder.key, claim, runner.lineage)
        reserved[place] = claim
    try:
        await _pass_up(runner, claim)
    except (InputError, BusyError):
        reserved.pop(place, None)
        raise


async def _pass_up(runner: Runner, claim: Reservation) -> None:
    agent = runner.at_work().agent
    parent = agent.tree.up.parent
    if not (parent and parent.up) or parent.id in claim.via:  # A tree being mended may loop.
        return
    body = claim.model_dump() | {"via": [*claim.via, agent.id]}
    with suppress(httpx.HTTPError):
        url = f"{parent.neighbor.url}/v1/reservations"
        reply = await runner.client.post(url, json=body, timeout=_PARENT_REPLY_S)
        if refusal := {409: BusyError, 422: InputError}.get(reply.status_code):
            raise refusal(detail_of(reply))
