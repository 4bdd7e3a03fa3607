"""Neighbors trade cards, which say who each is, where, and in which run and start.

An agent greets a neighbor before it sends it anything, after a restart of the method, and while
their link is down. That is how a new address, a restart and a lost link spread with no
coordinator, how a twin is turned away, and how a wrong token or certificate gets a name.
"""

import asyncio
import logging
import time
from contextlib import suppress
from functools import partial
from typing import Literal

import httpx
from fastapi import APIRouter
from pydantic import BaseModel, Field

from agent_service.errors import BusyError, InputError
from agent_service.host import Host
from agent_service.network.link import Link
from agent_service.network.neighbor import added_link
from agent_service.service import restarting
from agent_service.service.addresses import GROUP, in_group, is_outbound
from agent_service.service.calling import line_to
from agent_service.service.failures import why_refused, why_unreached
from agent_service.service.identity import Claim, Identity, TwinError, settle
from agent_service.service.lineage import Lineage, are_strangers, replaces
from agent_service.service.runner import Runner
from agent_service.service.runners import AnyRunner, Ready
from agent_service.service.serving import event, refusals
from agent_service.service.starts import Restart, restart_of
from agent_service.settings import AgentId

router = APIRouter()

_LOOK_S = 0.5  # Between looks at the links' health.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.1, 2.0  # Between greetings to one address.
_REPLY_S = 5.0  # The neighbor may first have to try this agent's former address.
_LATELY_S = 10.0  # An agent whose link is down greets more often than this.
_NAT_HINT = "; yet it calls, so correct its --url or, behind NAT, start it with --outbound-only"

Reception = Literal["welcome", "twin", "unlinked", "not now"]


class Card(Claim):
    """An agent as it presents itself to a neighbor."""

    id: AgentId
    to: AgentId | None = Field(None, description="The agent for which it is meant, if known.")
    run: str = Field(max_length=64)
    lineage: Lineage = Field([], description="As in the state.")
    issued_at: float = Field(0.0, description="Likewise.")
    restart: Restart | None = Field(None, description="The latest, if there has been one.")
    complaint: str = Field("", max_length=4096, description="Why it cannot reach the recipient.")


class Reply(BaseModel):
    """What a neighbor makes of a card, and its own."""

    reception: Reception
    detail: str = ""
    card: Card


@router.get("/v1/identity", response_model_exclude_defaults=True)
async def identity(runner: AnyRunner) -> Identity:
    """Which agent, and which process, answers at this address."""
    agent = runner.host.id if runner.host else runner.config.id
    return Identity(id=agent or "", process=runner.process, lineage=runner.lineage)


@router.post("/v1/greetings", responses=refusals(409))
async def greeting(runner: Ready, card: Card) -> Reply:
    """Take a neighbor's card, with its address and its latest restart, and give this agent's."""
    card = card.model_copy(update={"url": runner.config.access.peer_url(card.url)})
    reception, detail = await _receive(runner, card)
    if reception == "welcome":
        runner.contacts.called_at[card.id] = time.monotonic()
    if reception == "welcome" and card.id in runner.contacts.unconfirmed:
        runner.contacts.greet_at.clear()  # It is there now, so there is no more need to wait.
        runner.contacts.news.set()
    return Reply(reception=reception, detail=detail, card=_own_card(runner, card.id))


def _own_card(runner: Runner, to: str | None) -> Card:
    assignment, contacts = runner.at_work().assignment, runner.contacts
    return Card(
        **dict(runner.claim()), id=assignment.id, to=to, run=assignment.run,
        lineage=runner.lineage, issued_at=contacts.issued_at, restart=restart_of(assignment),
        complaint=contacts.problems.get(to or "", "")[:4096],
    )  # fmt: skip


async def _receive(runner: Runner, card: Card) -> tuple[Reception, str]:
    """Act on a card that came as a greeting, or as the reply to one."""
    host, contacts = runner.at_work(), runner.contacts
    if card.to not in (None, host.id):
        return "not now", f"agent {host.id} is at that address now"
    if not _is_in_this_run(runner, card):
        return "not now", _meet_other_run(runner, host, card)
    if card.id in contacts.dropped:
        return "unlinked", f"agent {host.id} has dropped the link"
    try:
        await _locate(runner, host, card)
    except TwinError as error:
        return "twin", str(error)
    except (BusyError, InputError) as error:
        return "not now", str(error)
    contacts.issued_at = max(contacts.issued_at, card.issued_at)
    # This end would not learn of these by itself, as of a handshake that its caller gives up.
    if any(word in card.complaint for word in ("TLS", "WebSocket", _NAT_HINT)):
        contacts.note_complaint(card.id, card.complaint)
    if card.restart:
        restarting.hear_of(runner, card.restart)
    return "welcome", ""


def _is_in_this_run(runner: Runner, card: Card) -> bool:
    has_this_tag = card.lineage[-1:] in ([], runner.lineage[-1:])
    return has_this_tag and card.run == runner.at_work().assignment.run


def _meet_other_run(runner: Runner, host: Host, card: Card) -> str:
    """An agent that joined has no coordinator, and follows its neighbors into a later run."""
    link, ours = host.agent.links.get(card.id), runner.lineage
    known = link.neighbor if link and link.neighbor.key == card.key else None
    # An earlier release kept no lineage, so the neighbors may not remember the run of this agent.
    is_behind = replaces(card.lineage, ours) or bool(
        known and card.lineage[1:] and not host.assignment.lineage
    )
    if is_behind and not host.assignment.is_founder:
        runner.move_on(known.url if known else card.url)
    if not is_behind and are_strangers(ours, card.lineage):
        return f"the agent at {card.url} belongs to another network"
    return f"agent {host.id if is_behind else card.id} is still in an earlier run"


async def _locate(runner: Runner, host: Host, card: Card) -> None:
    """Point the link at the card's sender. If there is none, this agent has lost it with its
    state, or with a change of scenario. Raises what `settle` and `add_link` do."""
    url, contacts = card.url, runner.contacts
    if link := host.agent.links.get(card.id):
        if card.process and contacts.processes.get(card.id) == card.process:
            return
        url = await settle(
            runner.client, card.id, link.neighbor.url, link.neighbor.key, card, runner.lineage
        )
        if is_outbound(card.url) and not is_outbound(runner.config.url):
            url = card.url  # It may have been known by the way through another neighbor.
    neighbor = added_link(host.id, len(host.agent.links), card.id, url, card.key)
    await runner.use(lambda host, now: host.agent.add_link(neighbor, now))
    contacts.processes[card.id] = card.process


async def keep_in_touch(runner: Runner) -> None:
    """Greet whoever needs it, each on the side, since a dead one takes seconds to fail."""
    contacts, scale = runner.contacts, runner.at_work().assignment.timeout_scale
    pauses: dict[str, float] = {}
    under_way: set[str] = set()

    async def visit(agent: str | None, url: str) -> None:
        with suppress(BusyError):  # This agent is leaving the run.
            await _greet(runner, agent, url)
        pauses[url] = min(2 * pauses.get(url, _FIRST_PAUSE_S / 2), _LONGEST_PAUSE_S)
        contacts.greet_at[url] = time.monotonic() + scale * pauses[url]
        under_way.discard(url)

    while True:
        contacts.news.clear()
        if is_outbound(runner.config.url):
            await _leave_out_unreachable(runner)
        wanted = _to_greet(runner)
        for url in pauses.keys() - wanted.keys():
            del pauses[url]
        for url, agent in wanted.items():
            if url not in under_way and time.monotonic() >= contacts.greet_at.get(url, 0.0):
                under_way.add(url)
                runner.spawn(visit(agent, url))
        with suppress(TimeoutError):
            async with asyncio.timeout(scale * (_FIRST_PAUSE_S if wanted else _LOOK_S)):
                await contacts.news.wait()


async def _leave_out_unreachable(runner: Runner) -> None:
    """At an outbound-only agent: drop the links to others of its kind, as those do too."""
    contacts = runner.contacts
    for link in list(runner.at_work().agent.links.values()):
        if not is_outbound(contacts.leads.get(link.id) or link.neighbor.url):
            continue
        contacts.leads.pop(link.id, None)
        try:
            await runner.use(partial(drop_link, runner, link.id))
        except InputError:
            contacts.note(link.id, "both are outbound-only, and the method needs every link")
        else:
            contacts.left_out.add(link.id)
            event("link left out", logging.WARNING, agent=runner.at_work().id, neighbor=link.id)


def _to_greet(runner: Runner) -> dict[str, str | None]:
    """Addresses, each with the agent that should be there."""
    host, contacts = runner.at_work(), runner.contacts
    links, owed = list(host.agent.links.values()), contacts.unconfirmed | contacts.untold
    silent = [link for link in links if link.id in owed or not (link.up or link.dormant)]
    wanted: dict[str, str | None] = {url: agent for agent, url in contacts.leads.items()}
    if any(not link.up for link in silent):  # The operator may have given a sponsor's new address.
        wanted |= dict.fromkeys(set(runner.config.join) - {link.neighbor.url for link in links})
    wanted |= {url: link.id for link in silent if (url := _address_of(runner, link))}
    calls_only = is_outbound(runner.config.url)
    return {url: one for url, one in wanted.items() if not (calls_only and is_outbound(url))}


def _address_of(runner: Runner, link: Link) -> str:
    """The agents of a group move together, so none of them could tell another where it went."""
    if runner.config.grouped:
        beside = in_group(runner.config.url.rpartition(GROUP)[0], link.id)
        if line_to(beside):
            return beside
    return link.neighbor.url


async def _greet(runner: Runner, agent: str | None, url: str) -> None:
    contacts, card = runner.contacts, _own_card(runner, agent)
    timeout = _REPLY_S * runner.at_work().assignment.timeout_scale
    try:
        response = await runner.client.post(
            f"{url}/v1/greetings", json=card.model_dump(mode="json"), timeout=timeout
        )
        reply = Reply.model_validate_json(response.content)
    except httpx.HTTPError as error:
        problem = _why_unreached(runner, agent or "", url, error)
    except ValueError:
        is_starting = response.status_code == 409
        problem = "" if is_starting else why_refused(url, response)
        if "unknown key" in problem:
            problem = f"an older peeropt runs at {url}: upgrade it and restart it"
        if response.status_code == 404:  # It may still understand messages, or tell by them.
            problem = f"an older peeropt, or another program, runs at {url}"
            contacts.unconfirmed.discard(agent or "")
    else:
        problem = await _take_reply(runner, card, reply, url)
    link = runner.at_work().agent.links.get(agent or "")
    if link and link.neighbor.url == url:
        contacts.note(link.id, problem or runner.channels.problem_with(link.id))


def _why_unreached(runner: Runner, agent: str, url: str, error: httpx.HTTPError) -> str:
    contacts = runner.contacts
    calls = agent in contacts.called_at and time.monotonic() < contacts.called_at[agent] + _LATELY_S
    if is_outbound(url):
        said = contacts.complaints.get(agent, "") if calls else ""
        return said if "WebSocket" in said else "it is outbound-only, and does not call"
    problem = why_unreached(url, error)
    is_walled = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
    return problem + _NAT_HINT * (calls and is_walled and "TLS" not in problem)


async def _take_reply(runner: Runner, sent: Card, reply: Reply, url: str) -> str:
    """What is wrong, if anything. Raises InputError if this agent must give up its id."""
    contacts, other = runner.contacts, reply.card.id
    if reply.reception == "twin":
        raise InputError(f"agent {other} refused this agent: {reply.detail}")
    if reply.reception == "unlinked":
        contacts.leads.pop(other, None)
        if other in contacts.unconfirmed:  # This agent has forgotten that the link was dropped.
            with suppress(InputError):
                await runner.use(partial(drop_link, runner, other))
        return reply.detail
    in_another_run = sent.to in (None, other) and not _is_in_this_run(runner, reply.card)
    if reply.reception != "welcome" and not in_another_run:  # That run may be one to move to.
        return reply.detail
    reception, detail = await _receive(runner, reply.card.model_copy(update={"url": url}))
    if reception == "welcome":
        contacts.unconfirmed.discard(other)
        contacts.leads.pop(other, None)
        if sent.restart == restart_of(runner.at_work().assignment):
            contacts.untold.discard(other)
    return detail


def drop_link(runner: Runner, neighbor: str, host: Host, now: float) -> None:
    """Drop this end of a link, so that no greeting brings it back. Raises InputError."""
    linked = {neighbor} & host.agent.links.keys()
    host.agent.drop_link(neighbor, now)
    runner.contacts.dropped |= linked
