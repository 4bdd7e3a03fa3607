"""Getting into a run: from the coordinator, or through agents that are in it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import httpx
from pydantic import BaseModel, Field

from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.network.members import Roster, next_stamp
from agent_service.network.neighbor import added_link
from agent_service.service.checksums import why_not_own
from agent_service.service.failures import detail_of, why_refused, why_unreached
from agent_service.service.lineage import lineage_of, replaces
from agent_service.service.runner import Runner
from agent_service.service.schemas import Terms
from agent_service.service.serving import event
from agent_service.service.store import Saved
from agent_service.settings import Json, parse

_ASKING_S = 2.0  # Between an agent's calls to the coordinator, once it is at work.
_CALLS_A_SECOND = 50  # In a large network the pause is longer, so that all together make so many.
_REPLY_S = 2.5  # The coordinator may first have to try this agent's former address.
_HELD_S = 2  # How long the coordinator may hold a call back while it waits for other agents.
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.02, 0.5  # Between calls to a service that is not there yet.
_UNROUTED_S = 60.0  # For so long a 404 may be from a proxy that has yet to learn of the service.
_NOT_YET = (408, 409, 429)


class Enrolment(BaseModel):
    """The coordinator's reply to a registration."""

    assignment: Assignment | None = Field(description="Null until the run begins: ask again.")
    run: str = ""
    tag: str = Field("", description="The last in that run's `lineage`.")
    issued_at: float = Field(0.0, description="When this coordinator started, in Unix time.")
    introduced: bool = Field(
        False, description="Neighbors whose addresses are given here are given this agent's."
    )
    checksum: str = Field("", description="The SHA-256 of its data, if the scenario gives one.")

    def supersedes(self, assignment: Assignment) -> bool:
        has_other_tag = self.tag not in ("", lineage_of(assignment)[-1])
        return has_other_tag or self.run not in ("", assignment.run)


async def register(runner: Runner, agent: str | None, old: Saved | None) -> tuple[Saved, bool]:
    """This agent's part in the coordinator's run, and whether its neighbors expect it."""
    config = runner.config
    if config.coordinator is None:
        raise InputError("an agent needs --coordinator, --join, or a --state-dir that it has used")
    # The first call must not wait: other agents of this process may be queued behind it.
    request = {"id": agent, "index": config.index, "wait_s": 0, **dict(runner.claim())}
    if old:
        request |= {"former": old.assignment.run, "lineage": lineage_of(old.assignment)}
    while True:
        reply = await _call(runner, config.coordinator, "/v1/registrations", request)
        given = parse(Enrolment, reply, "the coordinator's reply")
        if terms := given.assignment:
            saved = Saved(assignment=terms, issued_at=given.issued_at, checksum=given.checksum)
            if await has_own_data(runner, saved):
                return saved, given.introduced
            continue
        runner.notice = "It has registered, and waits for the other agents."
        await asyncio.sleep(_FIRST_PAUSE_S if request["wait_s"] else 0)
        request["wait_s"] = _HELD_S


async def has_own_data(runner: Runner, saved: Saved) -> bool:
    """Whether its file is the one for that run. If not, it says so, and pauses."""
    config = runner.config
    if problem := await why_not_own(config.source.path, saved.assignment.id, saved.checksum):
        if problem != runner.notice:
            event("waiting", logging.WARNING, url=config.coordinator, problem=problem)
        runner.notice = problem
        await asyncio.sleep(_ASKING_S)
    return not problem


async def ask_coordinator(runner: Runner, assignment: Assignment) -> Enrolment | None:
    """Tell the coordinator, if there is one, that this agent is at work, and hear of its run."""
    url = runner.config.coordinator
    request = {"id": assignment.id, "wait_s": 0, **dict(runner.claim())}
    request |= {"run": assignment.run, "started_at": assignment.started_at}
    request["lineage"] = lineage_of(assignment)
    try:
        reply = await runner.client.post(f"{url}/v1/registrations", json=request, timeout=_REPLY_S)
        if reply.is_success:
            return Enrolment.model_validate_json(reply.content)
        # It may serve a scenario in which this agent has no place. Registering will say so.
        with suppress(LookupError, TypeError):
            roll = (await runner.client.get(f"{url}/v1/network", timeout=_REPLY_S)).json()
            if roll["run"] != assignment.run and roll["issued_at"]:
                return Enrolment(assignment=None, run=roll["run"])
    except (httpx.HTTPError, ValueError):
        pass  # A network needs no coordinator, and the neighbors judge this agent for themselves.
    return None


async def served_run(runner: Runner, wait_s: float) -> str | None:
    """The run of the coordinator that this agent follows. One that is starting is slow to say."""
    if runner.config.coordinator and runner.config.follows_coordinator:
        with suppress(httpx.HTTPError, ValueError, LookupError, TypeError):
            url, limits = (
                f"{runner.config.coordinator}/v1/network",
                httpx.Timeout(wait_s, connect=1),
            )
            return str((await runner.client.get(url, timeout=limits)).json()["run"])
    return None


async def later_runs(runner: Runner, assignment: Assignment) -> list[str]:
    """For an agent that cannot work in its run, and so greets nobody: the addresses of its former
    neighbors that are in a later one, in which it has a place."""

    async def is_ahead(url: str) -> bool:
        with suppress(httpx.HTTPError, ValueError, LookupError, TypeError):
            run = (await runner.client.get(f"{url}/v1/run", timeout=_REPLY_S)).json()
            has_place = assignment.id in run["members"] or not assignment.is_founder
            return has_place and replaces(run["lineage"], lineage_of(assignment))
        return False

    urls = [neighbor.url for neighbor in assignment.neighbors if neighbor.url]
    found = await asyncio.gather(*map(is_ahead, urls))
    return [url for url, ahead in zip(urls, found, strict=True) if ahead]


async def follow_coordinator(runner: Runner) -> None:
    """Move to the coordinator's run if that is another, and take up its news of addresses."""
    host, contacts = runner.at_work(), runner.contacts
    while True:
        await asyncio.sleep(max(_ASKING_S, host.assignment.founders / _CALLS_A_SECOND))
        given = await ask_coordinator(runner, host.assignment)
        if given and given.supersedes(host.assignment):
            return runner.move_on(runner.config.coordinator or "")
        contacts.issued_at = max(contacts.issued_at, given.issued_at if given else 0.0)
        for neighbor in given.assignment.neighbors if given and given.assignment else ():
            link = host.agent.links.get(neighbor.id)
            if link and not link.up and neighbor.url not in ("", link.neighbor.url):
                contacts.leads[neighbor.id] = neighbor.url
            else:
                contacts.leads.pop(neighbor.id, None)


async def join(
    runner: Runner, agent: str | None, urls: tuple[str, ...], old: Saved | None
) -> Saved:
    """Enter a running network through some of its agents, which hand over the run's terms. One
    that comes from an `old` run of that network stays out if it has been removed."""
    if agent is None:
        raise InputError("an agent that joins needs an --id")
    request = {"id": agent, "joins": True, **dict(runner.claim())}
    replies = [
        parse(Terms, await _call(runner, url, "/v1/links", request), f"the reply of {url}")
        for url in urls
    ]
    if len({lineage_of(reply.assignment)[-1] for reply in replies}) > 1:
        raise InputError("the agents given to --join belong to different runs")
    terms = replies[0].assignment
    roster = Roster(terms.members, {})
    for reply in replies:
        roster.merge(reply.changes)
    if old is None:
        roster.merge({agent: next_stamp(roster.changes.get(agent, 0), True, time.time())})
    elif agent in old.changes:
        roster.merge({agent: old.changes[agent]})
    neighbors = [
        added_link(agent, len(urls), reply.assignment.id, url, reply.key)
        for reply, url in zip(replies, urls, strict=True)
    ]
    if agent in terms.members:
        index = runner.config.index or terms.members.index(agent)
    else:
        index = runner.config.index or terms.founders + list(roster.changes).index(agent)
    assignment = terms.for_newcomer(agent, index, neighbors)
    return Saved(assignment=assignment, changes=roster.changes, issued_at=replies[0].issued_at)


async def _call(runner: Runner, url: str, path: str, body: Json) -> Json:
    def tell(problem: str) -> None:
        runner.notice = f"It cannot enter the run: {problem}"

    return await insist(lambda: runner.client.post(url + path, json=body), url, tell)


async def insist(
    request: Callable[[], Awaitable[httpx.Response]], url: str, tell: Callable[[str], object]
) -> Json:
    """Ask until the service at `url` answers, since services may start in any order. `tell` hears
    why it does not. Raises InputError if it refuses."""
    pause, said, routed_at = _FIRST_PAUSE_S, "", time.monotonic()
    while True:
        try:
            reply = await request()
        except httpx.HTTPError as error:
            problem, routed_at = why_unreached(url, error), time.monotonic()
        else:
            if reply.is_success:
                return reply.json()
            problem = why_refused(url, reply)
            if reply.status_code != 404:
                routed_at = time.monotonic()
                if reply.is_client_error and reply.status_code not in _NOT_YET:
                    raise InputError(_refusal(url, reply))
            elif time.monotonic() > routed_at + _UNROUTED_S:
                raise InputError(
                    f"{problem}, and has for {_UNROUTED_S:.0f} s. Check the address, and the "
                    "routes of any proxy in front of it."
                )
        tell(problem)
        if pause == _LONGEST_PAUSE_S and problem != said:  # A short wait is no news.
            event("waiting", logging.WARNING, url=url, problem=(said := problem))
        await asyncio.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_S)


def _refusal(url: str, reply: httpx.Response) -> str:
    if reply.status_code == 401:
        return f"{url} refused this agent's token: give both the same PEEROPT_TOKEN"
    if "unknown key" in (detail := detail_of(reply)):
        return f"{url} runs an older peeropt: upgrade it and restart it"
    return f"{url} refused this agent: {detail}"
