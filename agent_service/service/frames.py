"""A short way between an agent and its WebSockets.

The library parses each frame through several generators. ASGI then queues it, stops the socket's
reading, and wakes a task that starts it again. That costs more than the agent's own work on the
message.
"""

import os
from collections.abc import Callable, Iterator

from starlette.websockets import WebSocket
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import Frame, apply_mask

_TAKER = "peeropt.binary_frames"
# RFC 6455, section 5.2: the first byte of an unfragmented binary frame; the bit of the second that
# announces a mask; and the values of its other bits for which the length follows, in so many bytes.
_WHOLE_BINARY, _MASKED, _LENGTH_BYTES = 0x82, 0x80, {126: 2, 127: 8}


def draw_masks() -> Iterator[bytes]:
    """They must not be foreseeable, and a system call for each would cost more than the frame."""
    while True:
        drawn = os.urandom(128)
        for at in range(0, len(drawn), 4):
            yield drawn[at : at + 4]


def binary_frame(data: bytes, mask: bytes) -> bytes:
    """A message as a client puts it on the wire."""
    size = len(data)
    code = size if size < 126 else 126 if size < 2**16 else 127
    length = size.to_bytes(_LENGTH_BYTES[code]) if code in _LENGTH_BYTES else b""
    return b"".join((bytes((_WHOLE_BINARY, _MASKED | code)), length, mask, apply_mask(data, mask)))


def divert_binary_frames(socket: WebSocket, take: Callable[[bytes], None]) -> None:
    """From now on, call `take` with each. Fragmented messages still come from `socket.receive`."""
    socket.scope.setdefault("state", {})[_TAKER] = take


class DivertingProtocol(WebSocketsSansIOProtocol):
    """uvicorn's WebSocket server, which honors `divert_binary_frames`. It reads a binary frame that
    has come in one piece itself, and leaves every other frame to the library."""

    _take: Callable[[bytes], None] | None = None
    _header = b""  # As much as has come of the next frame's.
    _owed = 0  # Bytes that the library needs to end its frame.

    def data_received(self, data: bytes) -> None:
        if self._take is None and self.handshake_complete:
            self._take = self.scope["state"].get(_TAKER)
        if self._take is None:
            return super().data_received(data)
        data, at, self._header = self._header + data, 0, b""
        while at < len(data):
            if self._owed:
                piece = data[at : at + self._owed]
                at, self._owed = at + len(piece), self._owed - len(piece)
                super().data_received(piece)
            elif (span := _payload_span(data, at)) is None:
                self._header = data[at:]
                return
            elif data[at] == _WHOLE_BINARY and data[at + 1] & _MASKED and span[1] <= len(data):
                start, at = span
                self._take(apply_mask(data[start:at], data[start - 4 : start]))
            else:
                self._owed = span[1] - at

    def handle_bytes(self, event: Frame) -> None:
        if event.fin and self._take:
            self._take(bytes(event.data))
        else:
            super().handle_bytes(event)


def _payload_span(data: bytes, at: int) -> tuple[int, int] | None:
    """Where the payload of the frame at `at` begins and ends. None until its length has come."""
    if (start := at + 2) > len(data):
        return None
    size = data[at + 1] & ~_MASKED
    if more := _LENGTH_BYTES.get(size):
        if (start := start + more) > len(data):
            return None
        size = int.from_bytes(data[start - more : start])
    start += 4 if data[at + 1] & _MASKED else 0
    return start, start + size
