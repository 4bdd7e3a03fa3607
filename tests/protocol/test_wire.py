import json
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import simulation
from pooled import Sites

from agent_service.errors import MessageError, StrangerError
from agent_service.network import wire
from agent_service.service.json_messages import from_json

ROUTE = ("r", "a", "b")
ENVELOPE = wire.Envelope(True, False, 1, 2, 3, 4, 5, 6.0, 7.0)
PAYLOAD = wire.Payload(wire.SUMS, 8, 9, 10, 1, 1, np.ones(3))


def resealed(data):
    return bytes(data[:-4]) + zlib.crc32(data[:-4]).to_bytes(4, "little")


@given(st.text(max_size=64), st.binary(max_size=50), st.lists(st.floats(-1e299, 1e299), min_size=2))
def test_a_message_comes_back_as_it_went(sender, note, numbers):
    payload = PAYLOAD._replace(note=note, numbers=np.array(numbers))
    back = wire.decode(wire.encode(("r", sender, "b"), ENVELOPE, payload))
    assert (back.route, back.envelope) == (("r", sender, "b"), ENVELOPE)
    assert back.payload._replace(numbers=None) == payload._replace(numbers=None)
    assert back.payload.numbers.tolist() == numbers


def test_every_damaged_byte_and_every_cut_is_noticed():
    data = wire.encode(ROUTE, ENVELOPE, PAYLOAD)
    for at in range(len(data)):
        for broken in (data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]):
            with pytest.raises(MessageError):
                wire.decode(broken)


@pytest.mark.parametrize("number", [np.nan, np.inf, -np.inf])
def test_numbers_must_be_finite(number):
    for envelope, payload in (
        (ENVELOPE, PAYLOAD._replace(numbers=np.full(2, number))),
        (ENVELOPE._replace(stamp=number), PAYLOAD),
    ):
        with pytest.raises(MessageError, match="not finite"):
            wire.decode(wire.encode(ROUTE, envelope, payload))


def test_a_later_version_is_named():
    with pytest.raises(MessageError, match="version 3, not 4"):
        wire.decode(resealed(b"\4" + wire.encode(ROUTE, ENVELOPE, PAYLOAD)[1:]))


def test_the_json_form_names_y_and_z():
    named = {"version": 3, "run": "r", "sender": "a", "recipient": "b", "incarnation": 1}
    named |= {"kind": "sums", "packet": 1, "y": [1, 2], "z": [3], "numbers": [4]}
    payload = wire.decode(from_json(json.dumps(named))).payload
    assert (payload.y_size, payload.z_size, payload.numbers.tolist()) == (2, 1, [1, 2, 3, 4])


def test_an_agent_of_the_first_release_is_named(tmp_path):
    crash = {"kind": "crash", "agents": [2]}
    network = simulation(Sites.draw(tmp_path, 3), faults=[crash])
    route = json.dumps([network.hosts["1"].assignment.run, "2", "1"]).encode()
    offer = struct.pack("<BHIB?QQIIQdd", 1, len(route), 0, 3, True, 5, 0, 0, 1, 9, 0.5, -1.0)
    network.hosts["1"].receive(resealed(offer + route + struct.pack("<d", 0.5) + bytes(4)), 0.0)
    assert "An older peeropt runs at agent 2" in network.run().message
    assert "An older peeropt runs at agent 2" in network.states()["1"]["message"]


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    """A way to get an agent in mid-run, and all that was sent to it."""
    sites = Sites.draw(tmp_path_factory.mktemp("sites"), 3)

    def midway(mixing):
        network, heard = simulation(sites, method="nrc", method__mixing=mixing), []
        host = network.hosts["1"]
        host.receive = lambda data, now: (heard.append(data), type(host).receive(host, data, now))
        network.advance(0.012)
        del host.receive
        return host, heard

    return midway


@pytest.mark.parametrize("mixing", ["relay", "gossip"])
@given(edits=st.lists(st.tuples(st.integers(0), st.integers(0), st.integers(0, 255)), max_size=20))
def test_messages_with_a_sound_checksum_are_taken_or_refused(traffic, mixing, edits):
    host, heard = traffic(mixing)
    for which, at, byte in edits:
        data = bytearray(heard[which % len(heard)])
        data[at % len(data)] = byte
        before = host.counters.messages_received + host.counters.messages_refused
        try:  # noqa: SIM105
            host.receive(resealed(data), 0.012)
        except MessageError:
            pass
        assert host.counters.messages_received + host.counters.messages_refused == before + 1
        host.poll(0.012)


@pytest.mark.parametrize("mixing", ["relay", "gossip"])
@pytest.mark.parametrize(
    ("route", "change", "error"),
    [
        ({0: "other"}, {}, StrangerError),
        ({1: "7"}, {}, StrangerError),
        ({2: "2"}, {}, StrangerError),
        ({}, {"y_size": 0, "z_size": 0, "numbers": np.ones(2)}, MessageError),
        ({}, {"kind": wire.ROUND}, MessageError),
        ({}, {"kind": wire.PLACE, "note": b'{"tree": 3}'}, MessageError),
    ],
)
def test_a_refused_message_changes_nothing(traffic, mixing, route, change, error):
    host, heard = traffic(mixing)
    last = [m for m in map(wire.decode, heard) if m.payload.kind >= wire.SUMS][-1]
    state, changed = host.state(1.0), tuple(route.get(k, part) for k, part in enumerate(last.route))
    envelope = last.envelope._replace(packet=last.envelope.packet + 9)
    with pytest.raises(error):
        host.receive(wire.encode(changed, envelope, last.payload._replace(**change)), 0.5)
    assert host.state(1.0) == state | {"messages_refused": 1}
