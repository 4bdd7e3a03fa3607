"""One link: delivery of our latest word to whichever life of the neighbor is at the other end.

Everything that agents say is state, not an event. `post` replaces whatever was last posted of the
same kind, and the link repeats it until it is acknowledged. So nothing queues, and loss,
duplicates and reordering are dealt with here, once.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from agent_service.network import wire
from agent_service.network.acks import WINDOW, Receipts, RoundTrip, covers
from agent_service.network.liveness import DOWN_PROBE_S, Liveness
from agent_service.network.neighbor import Neighbor
from agent_service.network.wire import Envelope, Payload
from agent_service.settings import Json, shown_id

HEARTBEAT_S = 1.0
# A reply usually comes sooner than this and carries the acknowledgement, which halves the
# messages. For a while after any loss there is no such wait, so that repeats can come sooner.
_ACK_DELAY_S = 0.05
_LOSSY_S = 5.0
_WARY_S = 60.0  # For so long after any trouble, a silent link is probed often.
# Loss is not congestion here, so the wait before a repeat grows late, and gently.
_PROMPT_TRIES, _RETRY_GROWTH, _SLOWEST_RETRY_S = 8, 1.25, 0.25
_BEHIND_TRIES = 3  # After more than these, the status says that this agent waits for the neighbor.
# A message above this size may be slow rather than lost. It is never repeated on a timer, and no
# other such is sent behind it, until a later packet has overtaken it.
_BULKY_BYTES = 2048
_BULK_PROBES = 4  # For each doubling of the time that it has been under way.

_LAZY_BEATS = (
    2.5  # How long a lazy message waits for a heartbeat, and then for its acknowledgement.
)

_BEAT, _PROBE = Payload(wire.BEAT), Payload(wire.PROBE)


@dataclass
class Port:
    """What an agent's links share: its identity, and the messages waiting to go."""

    run: str
    id: str
    incarnation: int
    # The method's messages are repeated no sooner than its updates come. A run that is slowed for
    # watching then pays for a loss as one at full speed does, with about one update's time.
    interval_s: float = 0.0
    timeout_scale: float = 1.0  # Of heartbeats, probes and timeouts. Both ends must have the same.
    outbox: list[tuple[str, bytes]] = field(default_factory=list)
    touched: dict["Link", None] = field(default_factory=dict)  # Links that need a `poll`.
    repeats: int = 0
    packets: int = 0  # On all links, so that one that is dropped and added again numbers on.
    lossy_until: float = -math.inf
    troubled_at: float = -math.inf  # When a message was last lost, or a turn came late.
    pulse: float = -1.0  # See `tree`.
    transfer_s: float = 0.0  # How long the largest message may take, in which a link is silent.


@dataclass(slots=True)
class _Flight:
    """A payload that has not been acknowledged."""

    payload: Payload
    bulky: bool
    packets: list[int]  # That have carried it.
    due: float = -math.inf
    lazy: bool = False


def slot_of(payload: Payload) -> int:
    """Payloads with one slot replace each other. Two rounds can be under way, so they have two."""
    return payload.kind + (payload.count % 2 if payload.kind == wire.ROUND else 0)


def _is_bulky(payload: Payload) -> bool:
    return 8 * len(payload.numbers) + len(payload.note) > _BULKY_BYTES


class Link:
    """This agent's end of the link to one neighbor.

    `heard` and `told` are for the layers above: by slot, the last that came and the last that
    was posted. When the neighbor restarts, `told` is emptied, so that all is said again.
    """

    def __init__(self, port: Port, neighbor: Neighbor, now: float, cycle_s: float = 0.0) -> None:
        """On a time-varying graph, the link may not exist for up to `cycle_s`."""
        self.neighbor, self.id = neighbor, neighbor.id
        self.gives, self.takes = any(neighbor.gives), any(neighbor.takes)
        self.liveness = Liveness(now, cycle_s, port.transfer_s, port.timeout_scale)
        self.dormant = False  # One end is no member: nothing is sent unprompted.
        self.outdated = False  # The neighbor speaks an earlier version.
        self.due = now
        self.incarnation = 0
        self.pulse = -1.0  # The neighbor's.
        self.heard: dict[int, Any] = {}
        self.told: dict[int, Any] = {}
        self.messages_sent = self.bytes_sent = 0
        self._port, self._route = port, (port.run, port.id, neighbor.id)
        self._sent_at, self._beat_s = now, port.timeout_scale * HEARTBEAT_S
        self.round_trip = RoundTrip(port.timeout_scale)
        self._bulk_at = self._bulk_s = 0.0  # When the last bulky packet left, and what one took.
        self._packet = port.packets
        self._ack_due = math.inf
        self._flights: dict[int, _Flight] = {}
        self._begin_afresh()

    @property
    def up(self) -> bool:
        return self.liveness.up

    def _begin_afresh(self) -> None:
        for flight in self._flights.values():
            flight.packets, flight.due = [], -math.inf
        self.pulse = -1.0
        self._bulk = 0  # The bulky packet that may still be on its way.
        self._bulk_due = math.inf  # When to probe for it.
        self._receipts = Receipts()

    def is_stale(self, envelope: Envelope) -> bool:
        """Whether the message is from, or for, an incarnation that has ended."""
        for_another = envelope.addressee not in (0, self._port.incarnation)
        return for_another or envelope.incarnation < self.incarnation

    def is_news(self, envelope: Envelope, slot: int) -> bool:
        """Whether the message is later than any that was taken in its slot."""
        is_reborn = envelope.incarnation > self.incarnation
        return is_reborn or self._receipts.is_news(envelope.packet, slot)

    def hear(self, envelope: Envelope, slot: int, now: float) -> bool:
        """Take a current message's envelope. True if the neighbor has started again."""
        hearing, urgent, incarnation, addressee, packet, ack, bits, stamp, echo, pulse, lazy = (
            envelope
        )
        restarted = 0 < self.incarnation < incarnation
        if restarted:
            self.told.clear()
            self._begin_afresh()
            self.liveness.heard_at = -math.inf
        self.incarnation, self.outdated = incarnation, False
        if self.liveness.hear(hearing, now, self._port.transfer_s):
            for flight in self._flights.values():
                flight.due = now
        if packet > self._receipts.highest:
            self.pulse = pulse
        if self._receipts.take(packet, slot, stamp - now):
            self._port.lossy_until, self._port.troubled_at = now + _LOSSY_S, now
        if slot != wire.BEAT and not lazy and (urgent or self._ack_due == math.inf):
            self._ack_due = now if urgent else now + _ACK_DELAY_S
        if addressee:
            if 0 <= echo <= now:
                self.round_trip.take(now - echo)
            self._settle(ack, bits, now)
        self._port.touched[self] = None
        return restarted

    def _settle(self, ack: int, bits: int, now: float) -> None:
        """Drop the flights that have arrived."""
        if bits & 0b111 != 0b111 and ack > 2:  # One of our last three packets is missing.
            self._port.lossy_until, self._port.troubled_at = now + _LOSSY_S, now
        if 0 < self._bulk <= ack:
            self._bulk, self._bulk_due, self._bulk_s = 0, math.inf, now - self._bulk_at
        for slot, flight in tuple(self._flights.items()):
            for packet in flight.packets:
                if covers(ack, bits, packet):
                    del self._flights[slot]
                    break

    def exchange_s(self, now: float) -> float:
        """How long a reply takes if both ways are as bulky as the last, which may be under way."""
        bulk_s = max(self._bulk_s, now - self._bulk_at) if self._bulk else self._bulk_s
        return self.round_trip.reply_s + 2 * bulk_s

    def _retry_after(self, tries: int) -> float:
        wait, scale = self.round_trip.reply_s, self._port.timeout_scale
        if not self.liveness.up:
            return max(wait, scale * DOWN_PROBE_S)
        if tries <= _PROMPT_TRIES:
            return wait
        grown = wait * _RETRY_GROWTH ** (tries - _PROMPT_TRIES)
        return max(wait, min(grown, scale * _SLOWEST_RETRY_S))

    def post(self, payload: Payload) -> None:
        """Replace what the neighbor is to have in this slot. The next `poll` sends it."""
        self._flights[slot_of(payload)] = _Flight(payload, _is_bulky(payload), [])
        self._port.touched[self] = None

    def post_lazily(self, payload: Payload, now: float) -> None:
        """The same, but in place of the next heartbeat, so that it costs no message."""
        earlier = self._flights.get(payload.kind)
        if earlier and not earlier.lazy:
            return self.post(payload)
        due = earlier.due if earlier and not earlier.packets else now + _LAZY_BEATS * self._beat_s
        self._flights[payload.kind] = _Flight(payload, False, [], due, True)
        self._port.touched[self] = None

    def is_delivered(self, slot: int) -> bool:
        return slot not in self._flights

    @property
    def is_behind(self) -> bool:
        """Whether something has been repeated several times in vain."""
        return any(len(flight.packets) > _BEHIND_TRIES for flight in self._flights.values())

    def prompt(self) -> None:
        """Have the next `poll` send something, to tell the neighbor who is here."""
        self._ack_due = -math.inf
        self._port.touched[self] = None

    def set_dormant(self, dormant: bool, now: float) -> None:
        if self.dormant and not dormant:
            self.liveness.up = True
            self.liveness.renew(now, self._port.transfer_s)
        self.dormant, self.due = dormant, now

    def poll(self, now: float) -> None:
        """Send what is due, and set `due`."""
        due, up = math.inf, self.liveness.up
        # A departed neighbor is told once, and again only while it shows life.
        repeats = up or not self.dormant or self._ack_due < math.inf
        for flight in self._flights.values():
            if flight.lazy and not up:
                continue
            if not ((flight.bulky and self._bulk) or (flight.packets and not repeats)):
                if now >= flight.due:
                    self._fly(flight, now)
                if flight.due < due and not flight.bulky:
                    due = flight.due
        beat_due = self._sent_at + self._beat_s
        if up and not (self._bulk or self.dormant) and now < beat_due < self.liveness.suspect_at:
            chores_due = beat_due  # The usual case: neither a probe nor the timeout can be next.
        else:
            chores_due = self._do_chores(repeats, now)
        if now >= self._ack_due:
            self._send(_BEAT, False, now)
        self.due = min(due, chores_due, self._ack_due)

    def _do_chores(self, repeats: bool, now: float) -> float:
        """Send a probe or a heartbeat if one is due, and return when to look again."""
        probe_due, beat_due = self._bulk_due if repeats else math.inf, math.inf
        if not self.dormant:
            probe_due = min(
                probe_due, self.liveness.probe_due(now < self._port.troubled_at + _WARY_S)
            )
            beat_due = self._sent_at + self._beat_s
        if now >= probe_due:
            self._probe(now)
        elif now >= beat_due:
            self._beat(now)
        else:
            return min(probe_due, beat_due, self.liveness.down_at if self.up else math.inf)
        return self._do_chores(repeats, now)

    def _beat(self, now: float) -> None:
        for flight in self._flights.values():
            if flight.lazy and not flight.packets and self.up:
                return self._fly(flight, now)
        self._send(_BEAT, False, now)

    def _fly(self, flight: _Flight, now: float) -> None:
        if flight.lazy and not flight.packets:  # A repeat is not lazy.
            self._send(flight.payload, False, now, lazy=True)
            flight.packets, flight.due = [self._packet], now + _LAZY_BEATS * self._beat_s
            return
        if flight.lazy:
            flight.lazy, flight.bulky = False, _is_bulky(flight.payload)
        urgent = flight.bulky or bool(flight.packets) or now < self._port.lossy_until
        self._port.repeats += bool(flight.packets)
        self._send(flight.payload, urgent, now)
        flight.packets = [*flight.packets[1 - WINDOW :], self._packet]
        wait = self._retry_after(len(flight.packets))
        if flight.payload.kind >= wire.SUMS and not flight.bulky:
            wait = max(wait, self._port.interval_s)
        if flight.bulky:
            self._bulk_at = now
            # Under loss a probe follows at once, so that its reply shows whether this has arrived.
            self._bulk = self._packet
            self._bulk_due = now if now < self._port.lossy_until else now + wait
        else:
            flight.due = now + wait + (0.0 if urgent else _ACK_DELAY_S)

    def _probe(self, now: float) -> None:
        self._send(_PROBE, True, now)
        self.liveness.probed_at = now
        if self._bulk:
            self._bulk_due = now + max(
                self.round_trip.reply_s / 2, (now - self._bulk_at) / _BULK_PROBES
            )

    def _send(self, payload: Payload, urgent: bool, now: float, lazy: bool = False) -> None:
        port = self._port
        port.packets += 1
        self._packet += 1
        hearing = self.liveness.hears(now, port.transfer_s)
        had = self._receipts
        echo = now + had.clock_gap if had.highest else -1.0
        envelope = (
            hearing, urgent, port.incarnation, self.incarnation, self._packet,
            had.highest, had.bits, now, echo, port.pulse, lazy,
        )  # fmt: skip
        data = wire.encode(self._route, envelope, payload)
        port.outbox.append((self.id, data))
        self.messages_sent += 1
        self.bytes_sent += len(data)
        self._sent_at, self._ack_due = now, math.inf

    def health(self, now: float) -> Json:
        heard_at = self.liveness.heard_at
        return {
            "id": shown_id(self.id),
            "url": self.neighbor.url,
            "health": "unused" if self.dormant else "up" if self.up else "down",
            "sends": self.gives,
            "receives": self.takes,
            "silent_s": now - heard_at if heard_at > -math.inf else None,
            "round_trip_ms": 1e3 * self.round_trip.seconds if self.round_trip.is_measured else None,
            "messages_sent": self.messages_sent,
            "bytes_sent": self.bytes_sent,
            "outdated": self.outdated,
        }
