"""The two lines to an agent that need no connection to its port: within its own process, and back
along a stream that it has opened.

On such a stream a binary frame is a neighbor's message, in either direction. Text frames carry
HTTP requests to the agent and its replies, each as a `_Piece` or several.
"""

import asyncio
import base64
import itertools
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

import httpx
from pydantic import BaseModel, Field
from starlette.types import ASGIApp
from starlette.websockets import WebSocket, WebSocketDisconnect
from websockets.asyncio.client import ClientConnection
from websockets.exceptions import WebSocketException

from agent_service.limits import MAX_BODY_BYTES
from agent_service.service.calling import Line

_PIECE_BYTES = 2**18  # So that a long body fits in frames, and messages can pass between them.
_MOST_HELD_BYTES = 8 * MAX_BODY_BYTES  # Of bodies that have yet to come whole.
_MOST_UNSENT_BYTES = 2**20
_CLOSED = (OSError, RuntimeError, WebSocketDisconnect, WebSocketException)


class Inside:
    """To an agent of this process. `app` serves its routes, and `headers` admit a request."""

    transport = "local"

    def __init__(
        self, app: ASGIApp, headers: Mapping[str, str], deliver: Callable[[bytes], None]
    ) -> None:
        self._app = httpx.ASGITransport(app, raise_app_exceptions=False)
        self._headers, self._deliver = headers, deliver

    def send(self, data: bytes) -> None:
        self._deliver(data)

    async def ask(self, method: str, target: str, kind: str, body: bytes) -> httpx.Response:
        headers = {**self._headers, "content-type": kind}
        request = httpx.Request(method, f"http://localhost{target}", headers=headers, content=body)
        reply = await self._app.handle_async_request(request)
        return _reply(reply.status_code, reply.headers.get("content-type", ""), await reply.aread())


def _reply(status: int, kind: str, body: bytes) -> httpx.Response:
    return httpx.Response(status, headers={"content-type": kind}, content=body)


class _Piece(BaseModel):
    """Part of a request, which has a `method` and a `target`, or of its reply, with a `status`."""

    number: int
    method: str = ""
    target: str = Field("/", pattern=r"^/[!-~]*$")
    status: int = 0
    kind: str = Field("", pattern=r"^[ -~]*$")
    body: str = Field("", description="In base 64.")
    more: bool = False


class _Pieces:
    """Cuts bodies into text frames, and joins those of the other end."""

    def __init__(self, write: Callable[[str], Awaitable[None]]) -> None:
        self._write = write
        self._held: dict[int, bytearray] = {}

    async def write(self, head: _Piece, body: bytes) -> None:
        for at in range(0, len(body) or 1, _PIECE_BYTES):
            text = base64.b64encode(body[at : at + _PIECE_BYTES]).decode()
            piece = head.model_copy(update={"body": text, "more": at + _PIECE_BYTES < len(body)})
            await self._write(piece.model_dump_json())

    def read(self, text: str) -> tuple[_Piece, bytes] | None:
        """The last piece and the whole body, once that has come. Raises ValueError."""
        piece = _Piece.model_validate_json(text)
        self._held.setdefault(piece.number, bytearray()).extend(base64.b64decode(piece.body))
        if sum(map(len, self._held.values())) > _MOST_HELD_BYTES:
            raise ValueError("too much has come in pieces")
        return None if piece.more else (piece, bytes(self._held.pop(piece.number)))


class Back:
    """To an outbound-only agent, which has opened `socket`."""

    transport = "stream"

    def __init__(self, socket: WebSocket) -> None:
        self._socket, self._pieces = socket, _Pieces(socket.send_text)
        self._unsent: asyncio.Queue[bytes] = asyncio.Queue()
        self._unsent_bytes, self._numbers = 0, itertools.count()
        self._replies: dict[int, asyncio.Future[httpx.Response | None]] = {}

    def send(self, data: bytes) -> None:
        if self._unsent_bytes < _MOST_UNSENT_BYTES:
            self._unsent_bytes += len(data)
            self._unsent.put_nowait(data)

    async def ask(self, method: str, target: str, kind: str, body: bytes) -> httpx.Response:
        head = _Piece(number=next(self._numbers), method=method, target=target, kind=kind)
        self._replies[head.number] = coming = asyncio.Future[httpx.Response | None]()
        try:
            with suppress(*_CLOSED):
                await self._pieces.write(head, body)
                if reply := await coming:
                    return reply
            raise httpx.ConnectError("its stream has closed")
        finally:
            del self._replies[head.number]

    async def run(self, deliver: Callable[[bytes], None]) -> None:
        """Carry both directions, until the stream closes or brings nonsense."""
        writing = asyncio.ensure_future(self._write())
        try:
            with suppress(ValueError):
                while (frame := await self._socket.receive())["type"] == "websocket.receive":
                    if (data := frame.get("bytes")) is not None:
                        deliver(data)
                    elif whole := self._pieces.read(frame["text"]):
                        head, body = whole
                        self._settle(head.number, _reply(head.status, head.kind, body))
        finally:
            writing.cancel()
            for number in self._replies:
                self._settle(number, None)

    def _settle(self, number: int, reply: httpx.Response | None) -> None:
        if (coming := self._replies.get(number)) and not coming.done():
            coming.set_result(reply)

    async def _write(self) -> None:
        with suppress(*_CLOSED):
            while True:
                data = await self._unsent.get()
                self._unsent_bytes -= len(data)
                await self._socket.send_bytes(data)


async def answer(stream: ClientConnection, me: Line) -> None:
    """The outbound-only agent's end: take all that comes back on `stream`, until it closes."""
    pieces, under_way = _Pieces(stream.send), set()

    async def reply_to(head: _Piece, body: bytes) -> None:
        reply = await me.ask(head.method, head.target, head.kind, body)
        kind = reply.headers["content-type"]
        with suppress(*_CLOSED):
            own = _Piece(number=head.number, status=reply.status_code, kind=kind)
            await pieces.write(own, reply.content)

    async for frame in stream:
        if isinstance(frame, bytes):
            me.send(frame)
        elif whole := pieces.read(frame):
            under_way.add(task := asyncio.ensure_future(reply_to(*whole)))
            task.add_done_callback(under_way.discard)
