"""What each fault does, what the network makes of it, and what it then says."""

import numpy as np
import pytest
from networks import scenario, simulation, worst_error
from pooled import Sites, relative_error

import peeropt


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    return Sites.draw(tmp_path_factory.mktemp("sites"), 6, l2=0.5)


@pytest.mark.parametrize("method", ["auto", "nrc"])
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "loss", "probability": 0.5},
        {"kind": "reorder", "probability": 0.5},
        {"kind": "corrupt", "probability": 0.3},
        {"kind": "delay", "ms": 20, "jitter_ms": 20},
        {"kind": "slow", "factor": 20, "agents": [2]},
        {"kind": "partition", "groups": [[0, 1], [2, 3, 4, 5]], "duration_s": 4},
        {"kind": "pause", "agents": [0], "duration_s": 0.5},
        {"kind": "crash", "agents": [0, 1], "start_s": 0.02, "duration_s": 0.1},
        {"kind": "leave", "agents": [3], "start_s": 0.02, "duration_s": 0.5},
        {"kind": "loss", "probability": 1, "agents": [0], "to": [1], "start_s": 0.02},
    ],
    ids=lambda fault: fault["kind"],
)
def test_a_fault_costs_time_and_never_accuracy(sites, method, fault):
    clean = simulation(sites, method=method).run()
    result = simulation(sites, method=method, faults=[fault]).run()
    assert result.status == "converged"
    assert worst_error(result, sites.optimum()) < 1e-7
    assert result.seconds > clean.seconds


def test_duplicates_arrive_twice_and_count_once(sites):
    network = simulation(sites, method="nrc", faults=[{"kind": "duplicate", "probability": 1}])
    assert worst_error(network.run(), sites.optimum()) < 1e-7
    network.advance(network.now + 0.2)
    counters = [host.counters for host in network.hosts.values()]
    received = sum(each.messages_received for each in counters)
    assert received == pytest.approx(2 * sum(each.messages_sent for each in counters), rel=0.05)


def test_one_seed_gives_one_trace(sites):
    faults = [{"kind": "loss", "probability": 0.3}]
    first, again, other = (
        simulation(sites, faults=faults, seed=seed).run().to_dict() for seed in (1, 1, 2)
    )
    assert first == again
    assert first["agents"] != other["agents"]


@pytest.mark.parametrize("start_s", [0, 0.015, 2])
@pytest.mark.parametrize("directed", [False, True])
def test_a_lasting_split_is_reported_with_its_groups(sites, start_s, directed):
    split = {"kind": "partition", "groups": [[0, 1, 2], [3, 4, 5]], "start_s": start_s}
    result = simulation(sites, faults=[split], network__directed=directed).run()
    assert result.status == "partitioned"
    groups = [[k] for k in range(6)] if directed else split["groups"]
    assert result.details["groups"] == groups
    assert {agent["status"] for agent in result.agents} == {"partitioned"}


def test_a_quiet_network_notices_a_split_by_itself_and_recovers(sites):
    split = {"kind": "partition", "groups": [[0, 1]], "start_s": 1, "duration_s": 6}
    network = simulation(sites, faults=[split])
    for moment, expected in ((0.9, "converged"), (6, "partitioned"), (9, "converged")):
        network.advance(moment)
        assert {host.agent.status for host in network.hosts.values()} == {expected}


@pytest.mark.parametrize("kind", ["crash", "pause"])
@pytest.mark.parametrize("start_s", [0, 1])
def test_an_agent_that_stays_away_is_named(sites, kind, start_s):
    result = simulation(sites, faults=[{"kind": kind, "agents": [4], "start_s": start_s}]).run()
    assert result.status == "stopped"
    assert "No word from agent 4" in result.message


@pytest.mark.parametrize("method", ["auto", "next"])
def test_a_dead_agent_is_removed_after_a_timeout(sites, method):
    crash = {"kind": "crash", "agents": [0], "start_s": 0.02}
    result = simulation(sites, "grid", method, [crash], stop__remove_after_s=1).run()
    assert (result.status, result.members) == ("converged", [1, 2, 3, 4, 5])
    assert "leaves out agent 0" in result.message
    assert worst_error(result, sites.optimum(range(1, 6))) < 1e-7


def test_half_of_a_network_never_removes_the_other_half(sites):
    split = {"kind": "partition", "groups": [[0, 1, 2]]}
    result = simulation(sites, faults=[split], stop__remove_after_s=1).run()
    assert result.status == "partitioned"
    assert {agent["status"] for agent in result.agents} == {"partitioned"}


def test_when_the_hub_leaves_the_rest_are_partitioned(sites):
    result = simulation(
        sites, "star", faults=[{"kind": "leave", "agents": [0], "start_s": 1}]
    ).run()
    assert (result.status, len(result.details["groups"])) == ("partitioned", 5)


def test_rounds_name_the_link_that_they_wait_for(sites):
    cut = {"kind": "loss", "probability": 1, "agents": [2], "to": [3], "start_s": 0.03}
    network = simulation(sites, "ring", "nrc", [cut], method__schedule="rounds", stop__seconds=9)
    result = network.run()
    assert result.status == "stopped"
    assert "3 waits for 2" in result.message


@pytest.mark.parametrize("method", ["auto", "nrc", "next"])
@pytest.mark.parametrize("start_s", [0.03, 0.1, 2])
def test_a_restart_hardly_disturbs_the_others(sites, method, start_s):
    expected, errors = sites.optimum(), []

    def note_worst(network):
        if network.now >= start_s - 0.002:
            works = [host.agent.work for name, host in network.hosts.items() if name != "2"]
            errors.append(max(relative_error(w.model.to_user(w.x), expected) for w in works))

    crash = {"kind": "crash", "agents": [2], "start_s": start_s, "duration_s": 0.05}
    result = simulation(sites, "grid", method, [crash], observer=note_worst).run()
    assert result.success
    assert max(errors) < 10 * max(errors[0], 1e-14)


def test_a_converged_network_only_keeps_its_heartbeat(sites):
    network = simulation(sites, method="nrc")
    before = network.run().agents
    network.advance(network.now + 100)
    for agent, state in zip(before, network.states().values(), strict=True):
        assert (state["status"], state["updates"]) == ("converged", agent["updates"])
        assert state["messages_sent"] - agent["messages_sent"] <= 2 * 102


def test_a_step_that_is_too_long_diverges_and_names_an_agent(tmp_path):
    sites = Sites.draw(tmp_path, 4, "least_squares")
    result = simulation(sites, method="next", method__step_size=1, method__tau=1e-3).run()
    assert result.status == "diverged"
    assert result.message.startswith("Agent ")
    assert np.isfinite([agent["x"] for agent in result.agents]).all()


@pytest.mark.parametrize("method", ["auto", "nrc", "next"])
def test_a_cost_that_is_not_finite_is_blamed_and_does_not_spread(sites, method):
    network = simulation(sites, method=method)
    network.advance(0.02)
    cost = network.hosts["3"].agent.work.model.cost
    cost.expand = lambda x: (np.nan, np.full(3, np.nan), np.full((3, 3), np.nan))
    cost.gradient = lambda x: np.full(3, np.nan)
    cost.slope = lambda x: cost.expand(x)[:2]
    result = network.run()
    assert result.status == "diverged"
    assert result.message.startswith("Agent 3 ")
    assert np.isfinite([agent["x"] for agent in result.agents]).all()


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [
        ({"kind": "los"}, "Did you mean 'loss'"),
        ({"kind": "loss"}, "needs `probability`"),
        ({"kind": "loss", "probability": 1.5}, "less than or equal to 1"),
        ({"kind": "pause", "ms": 3}, "takes no `ms`"),
        ({"kind": "pause", "agents": [9]}, "no agent 9"),
        ({"kind": "partition", "groups": [[0, 1], [1]]}, "two groups"),
    ],
)
def test_a_bad_fault_is_refused(sites, fault, complaint):
    with pytest.raises(peeropt.InputError, match=complaint):
        peeropt.simulate(scenario(sites, faults=[fault]))


def test_one_end_of_a_link_may_be_dropped_and_added_again(sites):
    network = simulation(sites, "path")
    assert network.run().success
    agent = network.hosts["2"].agent
    neighbor = agent.links["3"].neighbor
    agent.drop_link("3", network.now)
    agent.add_link(neighbor, network.now)
    network.wake("2")
    assert network.run().success


@pytest.mark.parametrize("dead", range(4))
def test_the_rest_take_full_steps_after_a_member_is_dropped(dead):
    """They compare their mean cost from step to step, so each must know how many they now are."""
    centers = np.array([[k, k * k] for k in range(1, 5)])
    costs = [
        peeropt.Cost(
            lambda x, c=c: np.cosh((x - c) / 4).sum(), lambda x, c=c: np.sinh((x - c) / 4) / 4
        )
        for c in centers
    ]
    fault = {"kind": "crash", "agents": [dead], "start_s": 1}
    result = peeropt.solve(costs, [0, 0], "complete", faults=[fault])
    rest = np.delete(centers, dead, axis=0) / 4
    best = 2 * np.log(np.exp(rest).sum(axis=0) / np.exp(-rest).sum(axis=0))
    assert relative_error(result.x, best) < 1e-7
    assert result.details["solved_by"] == "nrc"
    assert max(agent["updates"] for agent in result.agents) < 20
