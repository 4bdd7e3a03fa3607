"""Messages between neighbors, and their binary form.

    header | route | note | numbers | CRC-32 of all before it

The header is `_HEADER`, the route is the run, sender and recipient as a JSON list, the note is
JSON, and the numbers are float64. All is little-endian.
"""

import json
import struct
from functools import lru_cache
from typing import NamedTuple
from zlib import crc32

import numpy as np

from agent_service.errors import MessageError
from agent_service.limits import MAX_BODY_BYTES
from agent_service.numerics.arrays import NOTHING, Vector, all_finite

VERSION = 3

KINDS = (
    "beat", "probe", "hello", "place",  # Of a link, and of the tree.
    "census", "plan", "call", "report", "notice", "deposit", "refund",  # See `agent.messages`.
    "sums", "share", "holdings", "holders", "front", "values", "round",  # Of the exchanges.
)  # fmt: skip
BEAT, PROBE, HELLO, PLACE, CENSUS, PLAN, CALL, REPORT, NOTICE, DEPOSIT, REFUND = range(11)
SUMS, SHARE, HOLDINGS, HOLDERS, FRONT, VALUES, ROUND = range(11, len(KINDS))

Route = tuple[str, str, str]  # run, sender, recipient


class Payload(NamedTuple):
    """What a message says. `numbers` holds `y`, then `z`, then any others."""

    kind: int
    tag: int = 0  # The tree, or the start of the method, to which it belongs.
    # The number of agents in a sum, and which they are; or the number of a share or a round.
    count: int = 0  # type: ignore[assignment]
    digest: int = 0
    y_size: int = 0
    z_size: int = 0
    numbers: Vector = NOTHING
    note: bytes = b""


class Envelope(NamedTuple):
    """What a link adds to a payload."""

    hearing: bool  # The sender has lately heard the recipient.
    urgent: bool  # It wants an acknowledgement at once.
    incarnation: int  # Grows each time that the sender starts.
    addressee: int  # The recipient's incarnation, as far as the sender knows; else 0.
    packet: int  # Grows with each message on this link.
    ack: int  # The highest packet that the sender has had.
    ack_bits: int  # Bit k is set if it has had packet `ack - k`.
    stamp: float  # The sender's clock.
    echo: float  # The stamp of packet `ack`, plus the time since it came; -1 for none.
    pulse: float = -1.0  # The root's clock, as it has last come down the tree to the sender.
    lazy: bool = False  # The acknowledgement can wait for the next heartbeat.


class Message(NamedTuple):
    """Of a message in an earlier version only the route and the incarnation are read."""

    route: Route
    envelope: Envelope
    payload: Payload
    version: int = VERSION


# The version and the lengths of route and note; the envelope; the payload up to `z_size`.
_HEADER = struct.Struct("<BHI" + "??QQQQIddd?" + "BQQQII")
_ENVELOPE, _PAYLOAD = slice(3, 14), slice(14, None)
# Of each earlier version's header: the route's length and the incarnation.
_EARLIER = {1: struct.Struct("<BH6xQ40x"), 2: struct.Struct("<BH6xQ77x")}
_FLOAT = np.dtype("<f8")
_CRC_OF_SOUND_MESSAGE = 0x2144DF1C  # What CRC-32 gives for any bytes followed by their own CRC.
_LONGEST_ROUTE = 4096
_MOST = 2**62  # Of any counter, so that adding to it cannot overflow the header.
_new = tuple.__new__  # A named tuple's own constructor costs as much as all the rest of decoding.


@lru_cache(maxsize=2**16)
def _pack_route(route: Route) -> bytes:
    return json.dumps(route, separators=(",", ":")).encode()


@lru_cache(maxsize=2**16)
def _unpack_route(packed: bytes) -> Route:
    try:
        match json.loads(packed):
            case [str(run), str(sender), str(recipient)]:
                return run, sender, recipient
    except (ValueError, RecursionError):
        pass
    raise MessageError("the route is not a list of run, sender and recipient")


def encode(route: Route, envelope: tuple, payload: Payload) -> bytes:
    """`envelope` is an Envelope, or a plain tuple of its fields."""
    kind, tag, count, digest, y_size, z_size, numbers, note = payload
    packed = _pack_route(route)
    header = _HEADER.pack(
        VERSION, len(packed), len(note), *envelope, kind, tag, count, digest, y_size, z_size
    )
    return _sealed(b"".join((header, packed, note, numbers.astype(_FLOAT, copy=False).tobytes())))


def encode_earlier(version: int, route: Route, incarnation: int) -> bytes:
    """A beat of an earlier version, which is all that any of its messages now amounts to."""
    packed = _pack_route(route)
    return _sealed(_EARLIER[version].pack(version, len(packed), incarnation) + packed)


def _sealed(body: bytes) -> bytes:
    return body + crc32(body).to_bytes(4, "little")


def decode(data: bytes) -> Message:
    """Raises MessageError, and nothing else, on any bytes that are not a sound message."""
    if not _EARLIER[1].size + 4 <= len(data) <= MAX_BODY_BYTES:
        raise MessageError(f"a message cannot be {len(data)} bytes long")
    if crc32(data) != _CRC_OF_SOUND_MESSAGE:
        raise MessageError("the checksum does not match")
    if data[0] != VERSION:
        return _decode_earlier(data)
    if len(data) < _HEADER.size + 4:
        raise MessageError("the header is cut short")
    fields = _HEADER.unpack_from(data)
    route_size, note_size = fields[1], fields[2]
    note_at = _HEADER.size + route_size
    numbers_at = note_at + note_size
    size, spare = divmod(len(data) - 4 - numbers_at, 8)
    _, _, incarnation, addressee, packet, _, _, stamp, echo, pulse, _ = envelope = fields[_ENVELOPE]
    kind, _, count, _, y_size, z_size = payload = fields[_PAYLOAD]
    if size < y_size + z_size or spare or route_size > _LONGEST_ROUTE:
        raise MessageError("the lengths in the header do not add up")
    if kind >= len(KINDS) or not incarnation or incarnation | addressee | packet | count >= _MOST:
        raise MessageError("the kind, an incarnation or a count is out of range")
    numbers = np.frombuffer(data, _FLOAT, size, numbers_at).astype(float) if size else NOTHING
    if not (abs(stamp) + abs(echo) + abs(pulse) < 1e18 and (not size or all_finite(numbers))):
        raise MessageError("a number is not finite")
    route_of = _unpack_route(data[_HEADER.size : note_at])
    whole = _new(Payload, (*payload, numbers, data[note_at:numbers_at]))
    return _new(Message, (route_of, _new(Envelope, envelope), whole, VERSION))


def _decode_earlier(data: bytes) -> Message:
    if (header := _EARLIER.get(data[0])) is None:
        raise MessageError(f"this agent speaks version {VERSION}, not {data[0]}")
    if len(data) < header.size + 4:
        raise MessageError("the header is cut short")
    version, route_size, incarnation = header.unpack_from(data)
    route = data[header.size :][: min(route_size, _LONGEST_ROUTE)]
    bare = Envelope(False, False, incarnation, 0, 0, 0, 0, 0.0, -1.0)
    return Message(_unpack_route(route), bare, Payload(BEAT), version)
