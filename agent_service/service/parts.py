"""A neighbor's message that comes in several requests, since a proxy limits the size of each."""

from typing import Annotated
from weakref import WeakKeyDictionary

from fastapi import APIRouter, Query, Request

from agent_service.errors import MessageError
from agent_service.limits import MAX_BODY_BYTES
from agent_service.service.runner import Runner
from agent_service.service.runners import Ready
from agent_service.service.serving import refusals

router = APIRouter()

_MOST_HELD_BYTES = 8 * MAX_BODY_BYTES  # Past these the oldest is lost, and its sender repeats it.
_MOST_HELD = 1024
_BEGUN: WeakKeyDictionary[Runner, dict[str, bytearray]] = WeakKeyDictionary()
_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}


@router.post(
    "/v1/parts",
    status_code=204,
    responses=refusals(409),
    openapi_extra={"requestBody": {"required": True, "content": _BYTES}},
)
async def part(
    runner: Ready,
    request: Request,
    message: Annotated[str, Query(max_length=64, description="Any name, the same for all parts.")],
    at: Annotated[int, Query(ge=0, description="How many bytes of the message have gone before.")],
    size: Annotated[int, Query(ge=1, le=MAX_BODY_BYTES, description="Of the whole message.")],
) -> None:
    """Take the next part of a binary message that is too large for a proxy on the way."""
    body, begun = await request.body(), _BEGUN.setdefault(runner, {})
    data = begun.pop(message, bytearray())
    if at == 0:
        data.clear()
    if at != len(data) or at + len(body) > size:
        raise MessageError("this part does not follow the last one: begin the message again")
    data.extend(body)
    if len(data) == size:
        return await runner.use(lambda host, now: host.receive(bytes(data), now))
    begun[message] = data
    while len(begun) > _MOST_HELD or sum(map(len, begun.values())) > _MOST_HELD_BYTES:
        del begun[next(iter(begun))]
