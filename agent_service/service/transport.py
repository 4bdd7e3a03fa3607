"""Sending to neighbors: over a line that there is already, a WebSocket, or else by POST.

Whatever cannot be sent soon is dropped. The protocol repeats what matters, so nothing piles up.
"""

import asyncio
import logging
import secrets
import socket
import sys
import time
from collections import deque
from collections.abc import Mapping
from contextlib import suppress

import httpx
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidProxyStatus, InvalidStatus, WebSocketException
from websockets.protocol import OPEN

from agent_service.limits import MAX_BODY_BYTES
from agent_service.network.link import Link, Port
from agent_service.service.access import Access
from agent_service.service.addresses import is_outbound, through
from agent_service.service.calling import line_to, proxy_for, status_line
from agent_service.service.failures import why_refused
from agent_service.service.frames import binary_frame, draw_masks
from agent_service.service.lines import answer
from agent_service.service.serving import event

_BINARY = {"content-type": "application/octet-stream"}
_MOST_UNSENT_BYTES = 2**20
_MOST_WAITING = 8  # Messages, while there is no connection.
_OPENING_S = 6.0
_REDIAL_S = 3.0  # For which the link must be down, before its connection is taken to be half open.
# With few packets in flight, TCP then repeats a lost one without doubling its wait each time.
_TCP_THIN_LINEAR_TIMEOUTS = 16
_POSTING_S = 30.0  # Before a stream is tried again.
_SMALLEST_PART_BYTES = 1024
_PASSING = (403, 409)  # An agent's refusals while it, or the sender, is between runs.
_FAILURES = (OSError, EOFError, ValueError, WebSocketException, httpx.HTTPError)


class Channels:
    """The channels of the agent at `own_url`. Each is opened by the first message for its link."""

    def __init__(self, access: Access, streams: bool, own_url: str) -> None:
        self._access, self._streams = access, streams
        self._caller = own_url if is_outbound(own_url) else None
        self._open: dict[str, Channel] = {}

    def send(self, link: Link, data: bytes, port: Port) -> None:
        if line := line_to(link.neighbor.url):
            line.send(data)
        elif channel := self._channel(link, port):
            channel.watch(link.liveness.up, port.transfer_s)
            channel.send(data)

    def _channel(self, link: Link, port: Port) -> "Channel | None":
        channel, url = self._open.get(link.id), link.neighbor.url
        if channel and channel.url == url:
            return channel
        if channel:
            self._open.pop(link.id).close()
        if not url or is_outbound(url):
            return None
        # A neighbor passes on requests but no stream, and replies come through one as well.
        caller = None if url.endswith(through("", link.id)) else self._caller
        channel = Channel(url, self._access, self._streams, port.timeout_scale, caller)
        self._open[link.id] = channel
        return channel

    def follow(self, links: Mapping[str, Link], port: Port) -> None:
        """Close the channels of links that have been dropped. An outbound-only agent holds all
        others open, with or without a message to send, since nothing else can reach it."""
        for link in links.values() if self._caller else ():
            self._channel(link, port)
        if not self._open.keys() <= links.keys():
            for gone in self._open.keys() - links.keys():
                self._open.pop(gone).close()

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].close()

    def transport_to(self, neighbor: str, url: str) -> str:
        way = line_to(url) or self._open.get(neighbor)
        return way.transport if way else "connecting"

    def problem_with(self, neighbor: str) -> str:
        return self._open[neighbor].problem if neighbor in self._open else ""


class Channel:
    """The connection to one address, which it keeps open. `transport` says of what kind it is, and
    `problem` why messages are refused there. `caller` is an outbound-only agent's own address."""

    def __init__(
        self,
        url: str,
        access: Access,
        streams: bool,
        timeout_scale: float = 1.0,
        caller: str | None = None,
    ) -> None:
        self.url, self._access, self._streams, self._caller = url, access, streams, caller
        self.problem, self._logged = "", ""
        self._most_bytes = MAX_BODY_BYTES  # In one request, as far as is known.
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
                except (InvalidStatus, InvalidProxyStatus) as refusal:
                    await self._do_without_stream(refusal.response.status_code)
            except _FAILURES:
                pass  # The link's health, which the core keeps, tells the user.
            self.transport = "connecting"
            pause = min(0.02 + 2 * pause, 0.5) if time.monotonic() - began < 1 else 0.0
            await asyncio.sleep(pause)

    async def _do_without_stream(self, status: int) -> None:
        """Something answers there, but will not upgrade."""
        if self._caller is None:
            return await self._post()
        self.problem = (
            f"{self.url} answers {status_line(status)} to a WebSocket, which an outbound-only "
            "agent needs; a proxy on the way must let it upgrade"
        )

    async def _stream_until_closed(self) -> None:
        route = f"tunnel?caller={self._caller}" if self._caller else "stream"
        stream = await connect(
            f"ws{self.url.removeprefix('http')}/v1/{route}",
            additional_headers=self._access.headers,
            compression=None,
            proxy=proxy_for(self.url, self._access.proxies),
            max_size=MAX_BODY_BYTES,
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
            self._stream, self.transport, self.problem = stream, "stream", ""
            while self._waiting:
                self.send(self._waiting.popleft())
            me = line_to(self._caller or "")
            await (answer(stream, me) if me else stream.wait_closed())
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
                    await self._post_one(client, self._waiting.popleft())

    async def _post_one(self, client: httpx.AsyncClient, data: bytes) -> None:
        """What is refused as too large is sent again in parts, each time of half the size."""
        while not (reply := await self._post_parts(client, data)).is_success:
            self.problem = why_refused(self.url, reply)
            size = min(len(data), self._most_bytes)
            is_passing = reply.status_code in _PASSING and reply.content.startswith(b"{")
            if self.problem != self._logged and not is_passing:
                self._logged = self.problem
                event("message refused", logging.WARNING, bytes=size, problem=self.problem)
            if reply.status_code != 413 or size <= _SMALLEST_PART_BYTES:
                return
            self._most_bytes = max(size // 2, _SMALLEST_PART_BYTES)
        self.problem = ""

    async def _post_parts(self, client: httpx.AsyncClient, data: bytes) -> httpx.Response:
        """The reply to the last request that was made."""
        if len(data) <= (most := self._most_bytes):
            return await client.post(f"{self.url}/v1/messages", content=data, headers=_BINARY)
        whole = f"{self.url}/v1/parts?message={secrets.token_hex(8)}&size={len(data)}"
        for at in range(0, len(data), most):
            part = data[at : at + most]
            reply = await client.post(f"{whole}&at={at}", content=part, headers=_BINARY)
            if not reply.is_success:
                break
        return reply
