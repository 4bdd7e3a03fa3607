"""One link, alone."""

import numpy as np
import pytest
from bench import Bench, Node, neighbors_of

from agent_service.network import wire
from agent_service.network.liveness import TIMEOUT_S


@pytest.fixture
def pair():
    return Bench(Node(name, neighbors_of(name, "ab")) for name in "ab")


def say(pair, count, size=1):
    pair["a"].links["b"].post(wire.Payload(wire.SUMS, count=count, numbers=np.zeros(size)))


def counts(pair):
    return [payload.count for payload in pair["b"].taken]


def test_a_word_is_sent_once_and_acknowledged(pair):
    say(pair, 1)
    pair.run(0.5)
    assert counts(pair) == [1]
    assert [wire.KINDS[payload.kind] for _, _, payload in pair.log] == ["sums", "beat"]
    assert pair["a"].links["b"].is_delivered(wire.SUMS)


def test_a_reply_carries_the_acknowledgement(pair):
    say(pair, 1)
    pair.run(0.01)
    pair["b"].links["a"].post(wire.Payload(wire.SUMS))
    pair.run(0.01)
    assert pair["a"].links["b"].is_delivered(wire.SUMS)
    assert not pair.sent(wire.BEAT)


def test_a_lost_word_is_repeated_unless_a_newer_has_replaced_it(pair):
    pair.passes = lambda *_: False
    say(pair, 1)
    pair.run(0.3)
    say(pair, 2)
    pair.run(0.3)
    pair.passes = lambda *_: True
    pair.run(0.5)
    assert counts(pair) == [2]


def test_a_word_that_was_overtaken_is_no_news(pair):
    packets = []
    for count in (1, 2):
        say(pair, count)
        packets += pair["a"].poll(0.0)
    for _, data in [*reversed(packets), *packets]:
        pair["b"].receive(data, 0.001)
    assert counts(pair) == [2]


def test_a_bulky_word_is_not_repeated_while_it_may_be_queued(pair):
    pair.passes = lambda *_: False
    say(pair, 1, size=9999)
    pair.run(1)
    say(pair, 2, size=9999)
    say(pair, 3, size=9999)
    pair.run(1)
    assert [payload.count for _, _, payload in pair.sent(wire.SUMS)] == [1]
    pair.passes = lambda *_: True  # A probe overtakes it, which shows that it was lost.
    pair.run(1)
    assert counts(pair) == [3]


def test_a_link_is_down_at_both_ends_once_one_direction_fails(pair):
    pair.run(2, 0.01)
    pair.passes = lambda sender, *_: sender == "a"
    pair.run(TIMEOUT_S - 1.1, 0.01)
    assert pair["a"].links["b"].up
    pair.run(TIMEOUT_S + 1.2, 0.01)
    assert not (pair["a"].links["b"].up or pair["b"].links["a"].up)
    pair.passes = lambda *_: True
    pair.run(1, 0.01)
    assert pair["a"].links["b"].up and pair["b"].links["a"].up


def test_a_restart_is_noticed_and_the_old_life_is_ignored(pair):
    link = pair["a"].links["b"]
    pair["b"].links["a"].post(wire.Payload(wire.SUMS, count=1))
    ((_, from_the_old_life),) = pair["b"].poll(0.0)
    pair.run(1.1, 0.01)
    link.told[wire.SUMS], pair["a"].taken = "something", []
    pair.nodes["b"] = Node("b", neighbors_of("b", "ab"), pair.now, incarnation=2)
    pair.run(1.1, 0.01)
    pair["a"].receive(from_the_old_life, pair.now)
    assert (link.incarnation, link.told, pair["a"].taken) == (2, {}, [])


def test_the_round_trip_leaves_out_the_wait_for_a_reply(pair):
    say(pair, 1)
    pair.run(0.2)
    assert pair["a"].links["b"].round_trip.seconds == pytest.approx(0.002)


def test_a_word_lost_before_the_neighbor_was_ever_heard_is_not_taken_for_delivered(pair):
    pair.passes = lambda *_: False
    say(pair, 1)
    pair.run(9, 0.01)
    pair.passes = lambda _, __, payload: payload.kind != wire.SUMS
    pair.run(2, 0.01)
    assert not pair["a"].links["b"].is_delivered(wire.SUMS)
