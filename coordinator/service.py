"""The coordinator's HTTP service: agents register their addresses and get their assignments."""

import asyncio
import math
import socket
import time
from collections.abc import Mapping
from contextlib import suppress

import httpx
from pydantic import BaseModel, Field

from agent_service.assignment import Assignment
from agent_service.errors import BusyError, InputError, listing
from agent_service.service.access import Access, Guard
from agent_service.service.addresses import is_outbound
from agent_service.service.enrolment import Enrolment
from agent_service.service.identity import Claim, settle
from agent_service.service.index import add_index
from agent_service.service.lineage import Lineage, are_strangers
from agent_service.service.schemas import Health, Id
from agent_service.service.serving import event, new_app, own_url, refusals, serve
from agent_service.settings import AgentId, shown_id
from coordinator.reach import Reach
from coordinator.succession import Succession

# With no new registration for this long, the run begins without the rest. It is longer than the
# pause between the calls of agents that are at work, so that all of those move together.
GRACE_S = 5.0
_MOST_LOGGED = 50  # Of the agents that are absent then.


class Registration(Claim):
    """An agent says who it is by `id`, or else by its `index` among the scenario's agents."""

    id: AgentId | None = None
    index: int | None = Field(None, ge=0)
    run: str | None = Field(None, description="From an agent that is at work in that run already.")
    former: str | None = Field(None, description="Or else the run that it comes from, if any.")
    lineage: Lineage = Field([], description="Of either run.")
    started_at: float = Field(0.0, description="With `run`: when that run began.")
    wait_s: float = Field(10.0, ge=0, le=20, description="How long to wait for the other agents.")


class Member(BaseModel):
    """One of the scenario's agents. It has no `url` until it has registered."""

    id: Id
    url: str | None
    assigned: bool
    outdated: bool = Field(False, description="It has called as an older peeropt does.")
    problem: str = Field("", description="Why it cannot take part, where that is known.")


class Roll(BaseModel):
    """The current run, and its agents."""

    run: str
    lineage: list[str] = Field(description="As in an agent's state.")
    issued_at: float = Field(description="When this coordinator started, in Unix time.")
    ready: bool = Field(description="Every agent has been given its assignment.")
    agents: list[Member]


class Registry:
    """Who holds each id, and where. Agents at work call again, so nothing need be kept on disk."""

    def __init__(
        self,
        assignments: dict[str, Assignment],
        access: Access,
        client: httpx.AsyncClient,
        grace_s: float,
        checksums: Mapping[str, str],
        tag: str,
    ) -> None:
        self._checksums, self._reach = checksums, Reach(assignments)
        self._assignments, self._access, self._client = assignments, access, client
        self._run, self._issued_at = next(iter(assignments.values())).run, time.time()
        self._succession = Succession(tag)
        self._holders: dict[str, Registration] = {}
        self._introduced: dict[str, str] = {}  # The processes with which the run began here.
        self._assigned: set[str] = set()
        self._begun, self._started_at = asyncio.Event(), 0.0
        self._grace_s, self._grace_ends = grace_s, math.inf
        self.all_assigned = asyncio.Event()

    async def register(self, registration: Registration) -> Enrolment:
        """Register an agent's address. The assignment comes once all have registered, or no more
        do. An agent that is in another run is only told which is the current one."""
        agent = self._identify(registration)
        await self._admit(agent, registration)
        self._learn_from(registration)
        lineage = self._succession.lineage
        reply = Enrolment(
            assignment=None, run=self._run, tag=lineage[-1], issued_at=self._issued_at
        )
        reply.checksum = self._checksums.get(agent, "")
        is_here = registration.run == self._run and registration.lineage[-1:] in ([], lineage[-1:])
        if registration.run and not is_here:
            return reply
        if registration.run:  # The run is under way, and this coordinator has restarted.
            self._begin(registration.started_at or time.time(), [])
        elif self._reach.split and not self._begun.is_set():
            raise BusyError(self._reach.split)
        elif len(self._holders) == len(self._assignments) or time.monotonic() > self._grace_ends:
            self._begin(time.time(), list(self._holders))
        with suppress(TimeoutError):
            await asyncio.wait_for(self._begun.wait(), registration.wait_s)
        if self._begun.is_set():
            reply.assignment = self._assign(agent)
            reply.introduced = self._introduced.pop(agent, None) == registration.process
        return reply

    def _learn_from(self, agent: Registration) -> None:
        has_this_scenario = (agent.run or agent.former) == self._run
        if agent.lineage and self._succession.hear(agent.lineage, has_this_scenario):
            for undone in (self._begun, self._assigned, self.all_assigned):
                undone.clear()

    async def _admit(self, agent: str, claim: Registration) -> None:
        """Raises what `settle` does, if another process holds the id."""
        url, holder = self._access.peer_url(claim.url), self._holders.get(agent)
        if holder and holder.url == url and not claim.process:
            return
        if holder and (holder.process, holder.url) != (claim.process, url):
            # An agent need not be within the coordinator's reach, and its neighbors check again.
            key = claim.key if holder.url == url else holder.key
            ours = self._succession.lineage
            await settle(self._client, agent, holder.url, key, claim, ours)
            if holder.key != claim.key and are_strangers(ours, claim.lineage):
                raise InputError(f"this coordinator has an agent {agent} of another network")
        self._holders[agent] = claim.model_copy(update={"url": url})
        self._reach.note(agent, url)
        if holder is None:
            self._grace_ends = time.monotonic() + self._grace_s

    def _begin(self, started_at: float, agents: list[str]) -> None:
        if not self._begun.is_set():
            self._started_at = started_at
            self._introduced = {agent: self._holders[agent].process for agent in agents}
            self._begun.set()
            absent = [shown_id(one) for one in self._assignments if one not in self._holders]
            event("run begun", registered=len(self._holders), absent=absent[:_MOST_LOGGED])

    def _assign(self, agent: str) -> Assignment:
        """A neighbor that has not registered has no address. It will bring that itself."""
        assignment = self._assignments[agent]
        neighbors = [
            one.model_copy(update={"url": holder.url, "key": holder.key})
            if (holder := self._holders.get(one.id))
            else one
            for one in assignment.neighbors
        ]
        self._assigned.add(agent)
        if len(self._assigned) == len(self._assignments):
            self.all_assigned.set()
        run = {"started_at": self._started_at, "lineage": self._succession.give_out()}
        return assignment.model_copy(update={"neighbors": neighbors, **run})

    def _identify(self, registration: Registration) -> str:
        ids, index = list(self._assignments), registration.index
        agent = ids[index] if index is not None and index < len(ids) else None
        agent = registration.id or agent
        if agent is None or agent not in self._assignments:
            asked = registration.id or f"at index {index}"
            raise InputError(f"this run has no agent {asked}. Its agents are {listing(ids)}.")
        return agent

    async def roll(self) -> Roll:
        """The agents, and where those that have registered can be reached."""
        agents = [self._member(agent) for agent in self._assignments]
        return Roll(
            run=self._run, lineage=self._succession.lineage, issued_at=self._issued_at,
            ready=self.all_assigned.is_set(), agents=agents,
        )  # fmt: skip

    def _member(self, agent: str) -> Member:
        holder = self._holders.get(agent)
        return Member(
            id=shown_id(agent), url=self._reach.url_of(agent),
            problem=self._reach.split if holder and is_outbound(holder.url) else "",
            assigned=agent in self._assigned, outdated=bool(holder and not holder.process),
        )  # fmt: skip


async def _health() -> Health:
    """The process is alive, and takes registrations."""
    return Health(status="ok")


async def serve_coordinator(
    assignments: dict[str, Assignment],
    sock: socket.socket,
    access: Access,
    leaves: bool = False,
    grace_s: float = math.inf,
    checksums: Mapping[str, str] | None = None,
    tag: str = "",
) -> None:
    """Serve until cancelled; with `leaves`, only until every agent has its assignment. The run
    gets a random tag, unless the caller has one that no other network has."""
    app = new_app("peeropt coordinator", "Introduces the agents. It sees no data and no iterate.")
    async with access.client(own_url(sock, access)) as client:
        registry = Registry(assignments, access, client, grace_s, checksums or {}, tag)
        add_index(app)
        app.get("/healthz")(_health)
        app.get("/readyz")(_health)
        app.post("/v1/registrations", responses=refusals(409))(registry.register)
        app.get("/v1/network")(registry.roll)
        until = registry.all_assigned if leaves else asyncio.Event()
        await serve(Guard(app, access), [sock], access, until.wait())
