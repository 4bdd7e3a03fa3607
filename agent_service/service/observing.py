"""The routes that show an agent's state, once or as it changes, and the settings of its run."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field

from agent_service.assignment import Stop
from agent_service.service import schemas
from agent_service.service.runner import Runner
from agent_service.service.runners import AnyRunner
from agent_service.service.serving import refusals
from agent_service.settings import Json, shown_id

router = APIRouter()

_KEEP_ALIVE_S = 15.0  # Proxies close a response that is silent for about a minute.
# A change in one of these, or in a link's health, is an event. Clocks and traffic never rest.
_WATCHED = {
    "run", "start", "status", "message", "updates", "x", "y", "z", "answer", "objective",
    "residual", "members", "missing", "removed", "faults", "warnings",
}  # fmt: skip


class Run(BaseModel):
    """The settings that this agent works under. They name no file and no code."""

    run: str
    lineage: list[str] = Field(description="As in the state.")
    route: str = Field(description="What messages give as their `run`. A restart changes it.")
    index: int = Field(description="This agent's place among the scenario's agents.")
    members: list[str] = Field(description="The agents with which it began.")
    problem: Json
    method: Json
    stop: Stop


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"


@router.get("/v1/state")
async def state(runner: AnyRunner, brief: bool = False) -> schemas.State:
    """This agent's iterate, status and links. With `brief`, the vectors are left empty."""
    if (host := runner.host) is None:
        agent = shown_id(runner.config.id or "")
        return schemas.State(id=agent, status="starting", message=runner.notice)
    shown = schemas.State(**await runner.state(brief), founders=host.assignment.founders)
    shown.has_other_parts = len(host.assignment.members) < shown.founders
    for link in shown.neighbors:
        known = host.agent.links.get(str(link.id))
        link.key = known.neighbor.key if known else ""
    return shown


@router.get("/v1/run", responses=refusals(409))
async def run(runner: AnyRunner) -> Run:
    """The problem, method and stopping rule of this run."""
    assignment = runner.at_work().assignment
    return Run(**dict(assignment), route=assignment.run_and_start)


@router.get("/v1/events", responses={200: {"content": {_EventStream.media_type: {}}}})
async def events(
    runner: AnyRunner,
    brief: bool = False,
    interval_ms: Annotated[int, Query(ge=10, le=10_000, description="Between looks.")] = 100,
    count: Annotated[int | None, Query(ge=1, description="End after this many events.")] = None,
) -> _EventStream:
    """The state now and whenever it has changed, as server-sent events. Follow with `curl -N`."""
    headers = {"cache-control": "no-store", "x-accel-buffering": "no"}
    return _EventStream(_changes(runner, brief, interval_ms / 1e3, count), headers=headers)


async def _changes(
    runner: Runner, brief: bool, interval_s: float, count: int | None
) -> AsyncIterator[str]:
    """Only the latest state is ever sent, so a slow reader costs no memory."""
    last, sent, sent_at, has_begun = None, 0, time.monotonic(), False
    while runner.host or not has_begun:  # Otherwise the run has ended.
        has_begun = runner.host is not None
        now = await state(runner, brief)
        links = [(link.id, link.health) for link in now.neighbors]
        if (mark := (now.model_dump_json(include=_WATCHED), links)) != last:
            last, sent, sent_at = mark, sent + 1, time.monotonic()
            yield f"data: {now.model_dump_json()}\n\n"
            if sent == count:
                return
        elif time.monotonic() > sent_at + _KEEP_ALIVE_S:
            sent_at = time.monotonic()
            yield ": no change\n\n"
        await asyncio.sleep(interval_s)
