"""Sending to neighbors: over a WebSocket, or by POST where none can be had.

Whatever cannot be sent soon is dropped. The protocol repeats what matters, so nothing piles up.
"""

import asyncio
import socket
import sys
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.protocol import OPEN

from agent_service.network.link import Link, Port
from agent_service.service.access import Access
from agent_service.service.frames import binary_frame, draw_masks

_BINARY = {"content-type": "application/octet-stream"}
_MOST_UNSENT_BYTES = 2**20
_MOST_WAITING = 8  # Messages, while there is no connection.
_OPENING_S = 6.0
_REDIAL_S = 3.0  # For which the link must be down, before its connection is taken to be half open.
# With few packets in flight, TCP then repeats a lost one without doubling its wait each time.
_TCP_THIN_LINEAR_TIMEOUTS = 16
_POSTING_S = 30.0  # Before a stream is tried again.
_FAILURES = (OSError, EOFError, ValueError, WebSocketException, httpx.HTTPError)


class Channels:
    """An agent's channels. Each is opened by the first message for its link."""

    def __init__(self, access: Access, streams: bool) -> None:
        self._access, self._streams = access, streams
        self._open: dict[str, Channel] = {}

    def send(self, link: Link, data: bytes, port: Port) -> None:
        channel, url = self._open.get(link.id), link.neighbor.url
        if channel is None or channel.url != url:
            if channel:
                channel.close()
            channel = self._open[link.id] = Channel(
                url, self._access, self._streams, port.timeout_scale
            )
        channel.watch(link.liveness.up, port.transfer_s)
        channel.send(data)

    def keep_only(self, links: Mapping[str, Link]) -> None:
        """Close the channels of links that have been dropped."""
        if len(self._open) > len(links):
            for gone in self._open.keys() - links.keys():
                self._open.pop(gone).close()

    def transport_to(self, neighbor: str) -> str:
        return self._open[neighbor].transport if neighbor in self._open else "connecting"


class Channel:
    """The connection to one address, which it keeps open. `transport` says of what kind it is."""

    def __init__(self, url: str, access: Access, streams: bool, timeout_scale: float = 1.0) -> None:
        self.url, self._access, self._streams = url, access, streams
        self.transport, self._opening_s = "connecting", timeout_scale * _OPENING_S
        self._stream: ClientConnection | None = None
        self._waiting: deque[bytes] = deque(maxlen=_MOST_WAITING)
        self._trusted_at, self._redials = time.monotonic(), 0
        self._has_mail, self._masks = asyncio.Event(), draw_masks()
        self._task = asyncio.ensure_future(self._keep_open())

    def send(self, data: bytes) -> None:
        stream = self._stream
        if stream is None:
            self._waiting.append(data)
            self._has_mail.set()
            return
        wire = stream.transport
        is_open = stream.protocol.state is OPEN and not wire.is_closing()
        if is_open and wire.get_write_buffer_size() < _MOST_UNSENT_BYTES:
            wire.write(binary_frame(data, next(self._masks)))

    def watch(self, link_is_up: bool, transfer_s: float) -> None:
        """Dial again while the link is down, each time allowing longer for a message to pass."""
        now = time.monotonic()
        if link_is_up or self._stream is None:
            self._trusted_at, self._redials = now, 0 if link_is_up else self._redials
        elif now > self._trusted_at + _REDIAL_S + transfer_s * 2 ** min(self._redials, 6):
            self._trusted_at, self._redials = now, self._redials + 1
            self._stream.transport.abort()

    def close(self) -> None:
        self._task.cancel()

    async def _keep_open(self) -> None:
        pause = 0.0
        while True:
            began = time.monotonic()
            try:
                try:
                    await (self._stream_until_closed() if self._streams else self._post())
                except InvalidStatus:  # Something answers there, but will not upgrade.
                    await self._post()
            except _FAILURES:
                pass  # The link's health, which the core keeps, tells the user.
            self.transport = "connecting"
            pause = min(0.02 + 2 * pause, 0.5) if time.monotonic() - began < 1 else 0.0
            await asyncio.sleep(pause)

    async def _stream_until_closed(self) -> None:
        stream = await connect(
            f"ws{self.url.removeprefix('http')}/v1/stream",
            additional_headers=self._access.headers,
            compression=None,
            proxy=None,
            open_timeout=self._opening_s,
            ping_interval=None,  # A ping would queue behind a long message, and cut it off.
            close_timeout=0,
            ssl=self._access.tls if self.url.startswith("https") else None,
        )
        try:
            if sys.platform == "linux":
                sock = stream.transport.get_extra_info("socket")
                with suppress(OSError):
                    sock.setsockopt(socket.IPPROTO_TCP, _TCP_THIN_LINEAR_TIMEOUTS, 1)
            self._stream, self.transport = stream, "stream"
            while self._waiting:
                self.send(self._waiting.popleft())
            await stream.wait_closed()
        finally:
            self._stream = None
            stream.transport.abort()

    async def _post(self) -> None:
        async with self._access.client(self.url) as client:
            self.transport = "post"
            until = time.monotonic() + _POSTING_S
            while time.monotonic() < until:
                await self._has_mail.wait()
                self._has_mail.clear()
                while self._waiting:
                    data = self._waiting.popleft()
                    await client.post(f"{self.url}/v1/messages", content=data, headers=_BINARY)
