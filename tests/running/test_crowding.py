"""Many agents and links on one machine."""

import pytest
from networks import scenario, worst_error
from pooled import Sites

import peeropt
from agent_service.network.liveness import TIMEOUT_S
from peeropt.running.local import crowding
from peeropt.running.local.order import Order
from peeropt.running.setup import prepare
from peeropt.running.simulator import Simulation


def setup_of(agents, *faults):
    network = {"agents": agents, "topology": "complete"}
    sections = {"problem": {"kind": "least_squares"}, "network": network, "faults": list(faults)}
    return prepare(peeropt.Scenario(sections))


def order_of(setup, processes=None):
    method = setup.choice.method
    return Order(setup.assignments, setup.sources, processes, False, [], setup.folder, method)


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(crowding, "allow_many_files", lambda: 1024)
    monkeypatch.setattr(crowding.os, "cpu_count", lambda: 2)


def test_there_are_as_many_processes_as_the_sockets_need(small_machine):
    assert list(map(len, crowding.share_out(order_of(setup_of(10)), True))) == [5, 5]
    # Each of 40 agents has 79 sockets, so 11 agents fit in a process.
    assert list(map(len, crowding.share_out(order_of(setup_of(40)), True))) == [10] * 4


def test_too_few_processes_for_the_sockets_are_refused(small_machine):
    with pytest.raises(peeropt.InputError, match=r"1,708 sockets.*allows 1,024"):
        crowding.share_out(order_of(setup_of(40), processes=2), True)


def test_heartbeats_slow_down_only_on_a_crowded_machine(small_machine):

    def scale(order, processes):
        return crowding.slowed(order.assignments, processes)["0"].timeout_scale

    assert scale(order_of(setup_of(30)), 2) == 1
    crowd = order_of(setup_of(60))
    assert scale(crowd, 64) == pytest.approx(60 * 59 / 900)
    assert scale(crowd, 1) == pytest.approx(60 * 59 / 450)


def test_scaled_timeouts_save_heartbeats_and_still_notice_a_dead_agent():
    setup = setup_of(4, {"kind": "pause", "agents": [3], "start_s": 42})
    setup.assignments = {
        agent: one.model_copy(update={"timeout_scale": 4})
        for agent, one in setup.assignments.items()
    }
    network = Simulation(setup)
    network.advance(1)
    host, counts = network.hosts["0"], network.hosts["0"].counters
    before = counts.messages_sent
    network.advance(41)
    assert counts.messages_sent - before == pytest.approx(3 * 40 / 4, abs=3)
    network.advance(42 + 2 * TIMEOUT_S)
    assert host.agent.status == "converged"
    network.advance(42 + 4 * TIMEOUT_S + 1)
    assert host.agent.status == "partitioned"


def test_a_crowd_of_live_agents_reaches_the_pooled_optimum(tmp_path):
    sites = Sites.draw(tmp_path, 48, "logistic")
    result = peeropt.run(scenario(sites, "complete"), processes=2)
    assert result.success, result.message
    assert worst_error(result, sites.optimum()) < 1e-7
