"""An agent's HTTP routes."""

import asyncio
import json
import logging
from typing import Annotated

from fastapi import Body, Depends, HTTPException, Query, Request, Response, WebSocket
from fastapi.responses import PlainTextResponse
from starlette.requests import ClientDisconnect

from agent_service.data.tables import forget_tables
from agent_service.errors import BusyError, InputError, MessageError, listing
from agent_service.host import Host
from agent_service.network.faults import Fault
from agent_service.service import (
    enrolment,
    fault_scope,
    greetings,
    joining,
    membership,
    observing,
    parts,
    restarting,
    rows,
    schemas,
    tunnels,
)
from agent_service.service.checksums import why_not_own
from agent_service.service.frames import divert_binary_frames
from agent_service.service.index import add_index
from agent_service.service.json_messages import JsonMessage, JsonMessage1, from_json
from agent_service.service.runner import Runner
from agent_service.service.runners import AnyRunner, Ready, any_runner, ready_runner
from agent_service.service.serving import event, new_app, refusals

app = new_app(
    "peeropt agent",
    "One site of a peeropt network. Neighbors send the messages of `POST /v1/messages` "
    "as frames on the WebSocket `/v1/stream` where they can.",
)


add_index(app)
app.include_router(observing.router)
app.include_router(rows.router)
app.include_router(restarting.router)
app.include_router(greetings.router)
app.include_router(joining.router)
app.include_router(membership.router)
app.include_router(parts.router)
app.include_router(tunnels.router)


@app.exception_handler(ClientDisconnect)
async def _hung_up(request: Request, error: ClientDisconnect) -> Response:
    """A sender that dies halfway through a body is no error of ours, and is not logged as one."""
    return Response(status_code=400)


async def _faulty_runner(runner: Ready) -> Runner:
    if not runner.config.allow_faults:
        raise HTTPException(403, "faults are off; start the agent with --allow-faults")
    return runner


Faulty = Annotated[Runner, Depends(_faulty_runner)]
_NOT_READY = refusals(409)


@app.get("/healthz", responses=refusals(503))
async def health(runner: AnyRunner) -> schemas.Health:
    """The process is alive, and the agent's work does not hang."""
    if stall := runner.stall():
        raise HTTPException(503, stall)
    return schemas.Health(status="ok")


@app.get("/readyz", responses=refusals(503))
async def readiness(runner: AnyRunner) -> schemas.Health:
    """The agent has its assignment, its data and its kernels."""
    if runner.host is None or runner.stall():
        raise HTTPException(503, runner.stall() or "starting")
    return schemas.Health(status="ready")


@app.get("/v1/history", responses=_NOT_READY)
async def history(runner: Ready, brief: bool = False, since: float = -1.0) -> schemas.History:
    """The latest iterates, from after the time `since`, unless `brief`; and as `surveys`, the
    network's progress over the whole run."""

    def read(host: Host, now: float) -> schemas.History:
        past = host.agent.work.history
        found = {"iterates": [] if brief else past.iterates(since), "surveys": past.progress()}
        return schemas.History.model_validate(found)

    return await runner.use(read)


@app.get("/metrics", response_class=PlainTextResponse)
async def metrics(runner: AnyRunner) -> Response:
    """Counts and gauges, in Prometheus's text format."""
    from agent_service.service.metrics import render, seconds_spent

    text = render(await observing.state(runner, brief=True), *await seconds_spent(runner))
    return Response(text, media_type="text/plain; version=0.0.4")


_MESSAGE_BODY = {
    "required": True,
    "content": {
        "application/json": {
            "schema": {"oneOf": [form.model_json_schema() for form in (JsonMessage, JsonMessage1)]}
        },
        "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
    },
}


@app.post(
    "/v1/messages",
    status_code=204,
    responses=_NOT_READY,
    openapi_extra={"requestBody": _MESSAGE_BODY},
)
async def message(runner: Ready, request: Request) -> None:
    """Take one message from a neighbor. Any reply goes to that neighbor's own address."""
    data = await request.body()
    if "json" in request.headers.get("content-type", "") or data.startswith(b"{"):
        data = from_json(data)
    await runner.use(lambda host, now: host.receive(data, now))


@app.websocket("/v1/stream")
async def stream(socket: WebSocket) -> None:
    """Binary frames get no reply. A JSON frame gets `{"detail": ...}` if it is refused."""
    runner = await any_runner(socket)
    divert_binary_frames(socket, runner.turns.deliver)
    await socket.accept()
    while (frame := await socket.receive())["type"] == "websocket.receive":
        if (data := frame.get("bytes")) is not None:
            runner.turns.deliver(data)
            continue
        try:
            await _take_text(await ready_runner(runner), frame["text"])
        except (MessageError, BusyError) as error:
            await socket.send_text(json.dumps({"detail": str(error)}))


async def _take_text(runner: Runner, text: str) -> None:
    data = from_json(text)
    await runner.use(lambda host, now: host.receive(data, now))


def _scheduled(host: Host, number: int) -> schemas.ScheduledFault:
    return schemas.ScheduledFault.model_construct(id=number, **vars(host.faults[number]))


@app.get("/v1/faults", responses=_NOT_READY)
async def faults(runner: Faulty) -> list[schemas.ScheduledFault]:
    """The faults that act now or will."""
    return await runner.use(lambda host, now: [_scheduled(host, n) for n in host.faults])


_LOSS = {"kind": "loss", "probability": 0.3, "duration_s": 10}


@app.post("/v1/faults", status_code=201, responses=_NOT_READY)
async def add_fault(
    runner: Faulty, fault: Annotated[Fault, Body(openapi_examples={"simple": {"value": _LOSS}})]
) -> fault_scope.PartlyScheduledFault | schemas.ScheduledFault:
    """Schedule a fault at this agent alone, `start_s` from now."""

    def add(host: Host, now: float) -> schemas.ScheduledFault:
        known = {*host.assignment.members, *host.agent.roster.changes}
        # With localized blocks there may be other groups, whose members are not known here.
        if (strangers := fault.named() - known) and not host.assignment.holders:
            raise InputError(f"there is no agent {listing(sorted(strangers))}")
        others = fault_scope.others_concerned(fault, host.state(now, brief=True))
        return fault_scope.receipt(_scheduled(host, host.add_fault(fault, now)), others)

    return await runner.use(add)


@app.delete("/v1/faults", status_code=204, responses=_NOT_READY)
async def remove_faults(runner: Faulty) -> None:
    """End every fault at this agent."""
    await runner.use(lambda host, now: [host.remove_fault(n) for n in list(host.faults)])


@app.delete("/v1/faults/{number}", status_code=204, responses=refusals(404, 409))
async def remove_fault(runner: Faulty, number: int) -> None:
    """End the fault with this `id`."""
    if not await runner.use(lambda host, now: host.remove_fault(number)):
        raise HTTPException(404, f"there is no fault {number}")


@app.post("/v1/check", status_code=204, responses=_NOT_READY)
async def check(runner: Ready) -> None:
    """Repeat the stopping test, so that the next verdict is from after this request."""
    await runner.use(lambda host, now: host.agent.recheck())


@app.post("/v1/reload", status_code=204, responses=_NOT_READY)
async def reload(runner: Ready) -> None:
    """Read this agent's own data again. If it cannot be read, the old data stays."""
    host, opened_for = runner.at_work(), None
    if problem := await why_not_own(runner.config.source.path, host.id, runner.contacts.checksum):
        raise InputError(problem)
    forget_tables()
    while opened_for != host.assignment.start:  # A restart meanwhile may need another kind of site.
        opened_for = host.assignment.start
        site = await asyncio.to_thread(host.read_data)  # Its turns go on, and its links stay up.
    await runner.use(lambda _, now: host.reload(now, site), slow=True)
    event("rows replaced", logging.WARNING, agent=host.id, by="reload", report=site.report())


@app.get("/v1/coordinator")
async def served(
    runner: AnyRunner, wait_s: Annotated[float, Query(gt=0, le=30)] = 2.0
) -> schemas.Served:
    """The run that this agent's coordinator serves now. If that is another, the agent will move."""
    return schemas.Served(run=await enrolment.served_run(runner, wait_s))
