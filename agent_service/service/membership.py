"""The routes by which members are removed and readmitted."""

import time

from fastapi import APIRouter
from pydantic import BaseModel, Field

from agent_service.errors import InputError
from agent_service.host import Host
from agent_service.network.members import next_stamp
from agent_service.service.runners import Ready
from agent_service.service.serving import refusals
from agent_service.settings import AgentId, Settings

router = APIRouter(responses=refusals(409))


class Members(BaseModel):
    members: list[str]
    stamps: dict[str, int] = Field(description="By id: odd is out, even is in. The greatest holds.")
    on_disk: bool = Field(description="This agent has a state folder, in which it keeps them.")


class Membership(Settings):
    id: AgentId
    present: bool
    stamp: int | None = Field(
        None, ge=1, lt=2**52, description="For one command to several agents. Default: a new one."
    )


@router.get("/v1/members")
async def members(runner: Ready) -> Members:
    """The members, and each agent's latest departure or arrival, as far as this one knows."""
    roster = runner.at_work().agent.roster
    return Members(members=roster.members(), stamps=roster.changes, on_disk=bool(runner.store))


@router.post("/v1/members", status_code=204, responses=refusals(507))
async def set_member(runner: Ready, change: Membership) -> None:
    """Remove any member, or readmit one that was removed. The news is on this agent's disk before
    the reply, and spreads from here."""
    if change.stamp and change.stamp % 2 == change.present:
        raise InputError("the stamp of a removal is odd, and that of a readmission even")

    def apply(host: Host, now: float) -> None:
        agent = host.agent
        is_awaited = change.id in agent.links or change.id in runner.contacts.left_behind
        if not (agent.roster.knows(change.id) or (is_awaited and not change.present)):
            raise InputError(f"there is no agent {change.id}")
        known = agent.roster.changes.get(change.id, 0)
        stamp = change.stamp or next_stamp(known, change.present, time.time())
        if agent.roster.merge({change.id: stamp}):
            agent.neighborhood.follow_roster(now)
            agent.recheck()

    await runner.use(apply)
    await runner.keep()
