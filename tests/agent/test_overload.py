"""An agent whose turns come late does not take that for its neighbors' silence."""

import gc

import pytest

import peeropt
from agent_service.network.liveness import TIMEOUT_S
from peeropt.running.setup import prepare
from peeropt.running.simulator import Simulation

PAIR = peeropt.Scenario({"problem": {"kind": "least_squares"}, "network": {"agents": 2}})


@pytest.fixture
def pair():
    """Two hosts that have converged, and the time."""
    network = Simulation(prepare(PAIR))
    network.advance(1.5)
    return network.hosts["0"], network.hosts["1"], network.now


def down_after(host, since, late_s):
    """Give the host turns, each that late, and nothing to hear, until its link is down."""
    now = since
    while host.agent.links["1"].up:
        host.poll(now := max(host.deadline, now) + late_s)
    return now - since


def test_prompt_turns_keep_to_the_timeout(pair):
    assert TIMEOUT_S - 1 < down_after(pair[0], pair[2], 0.001) < TIMEOUT_S


def test_late_turns_stretch_the_timeout_but_a_dead_neighbor_is_still_noticed(pair):
    assert 4 * TIMEOUT_S < down_after(pair[0], pair[2], 0.3) < 10 * TIMEOUT_S


def test_a_long_sleep_buys_a_dead_neighbor_one_timeout_at_most(pair):
    sleeper, neighbor, now = pair
    for _, data in neighbor.poll(now + 1):  # Its last words wait in the socket.
        sleeper.receive(data, now + 600)
    sleeper.poll(now + 600)
    assert down_after(sleeper, now + 600, 0.001) == pytest.approx(TIMEOUT_S, abs=0.1)


def test_a_run_leaves_the_programs_garbage_collection_as_it_was():
    usual = gc.get_threshold()
    gc.set_threshold(500, 7, 9)
    try:
        peeropt.simulate(PAIR)
        assert gc.get_threshold() == (500, 7, 9)
    finally:
        gc.set_threshold(*usual)
