"""The routes by which an outbound-only agent is reached: the stream that it opens to a neighbor,
and that neighbor's `/through/ID`, under which all of its own routes appear."""

import asyncio
from urllib.parse import unquote

import httpx
from fastapi import APIRouter, HTTPException, Request, Response, WebSocket

from agent_service.service.addresses import THROUGH, is_outbound
from agent_service.service.calling import holding, line_to
from agent_service.service.frames import divert_binary_frames
from agent_service.service.lines import Back
from agent_service.service.runners import Ready, any_runner

router = APIRouter()

_LONGEST_REQUEST_S = 600.0  # Longer than any caller waits, for a restart or a reload.


@router.websocket("/v1/tunnel")
async def tunnel(socket: WebSocket, caller: str) -> None:
    """As `/v1/stream`, but it also carries all that is for the agent whose address is `caller`."""
    if not is_outbound(caller):
        return await socket.close()
    runner, line = await any_runner(socket), Back(socket)
    divert_binary_frames(socket, runner.turns.deliver)
    await socket.accept()
    with holding(caller, line):
        runner.contacts.greet_at.pop(caller, None)
        runner.contacts.news.set()
        await line.run(runner.turns.deliver)


@router.api_route(
    THROUGH + "{rest:path}", methods=["GET", "POST", "DELETE"], include_in_schema=False
)
async def through(runner: Ready, request: Request) -> Response:
    """Pass a request on to an outbound-only neighbor."""
    # In the decoded path, a slash within an id could not be told from the one after it.
    name, _, route = request.scope["raw_path"].decode().removeprefix(THROUGH).partition("/")
    link = runner.at_work().agent.links.get(agent := unquote(name))
    if not (link and is_outbound(link.neighbor.url)):
        raise HTTPException(404, f"agent {agent} is no outbound-only neighbor of this one")
    if route == "v1/events" and "count" not in request.query_params:
        raise HTTPException(422, "an outbound-only agent's events come all at once: give a `count`")
    target = f"/{route}?{request.scope['query_string'].decode()}"
    kind, body = request.headers.get("content-type", ""), await request.body()
    try:
        if line := line_to(link.neighbor.url):
            async with asyncio.timeout(_LONGEST_REQUEST_S):
                reply = await line.ask(request.method, target, kind, body)
            kind = reply.headers["content-type"]
            return Response(reply.content, reply.status_code, media_type=kind or None)
    except (httpx.HTTPError, TimeoutError):
        pass
    raise HTTPException(502, f"agent {agent} is outbound-only, and holds no stream open")
