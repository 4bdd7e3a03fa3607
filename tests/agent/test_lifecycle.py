"""An agent's statuses, and what it does while others are absent."""

import numpy as np
import pytest
from chaos import conservation_errors
from networks import simulation
from pooled import Sites, relative_error

import peeropt
from agent_service.host import Host
from agent_service.network.faults import Fault
from agent_service.stopping import StoppingTest


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    return Sites.draw(tmp_path_factory.mktemp("sites"), 6, l2=0.5)


def statuses(network, at):
    network.advance(at)
    return " ".join(state["status"][:4] for state in network.states(brief=True).values())


def test_the_statuses_through_a_crash_a_check_and_a_departure(sites):
    faults = [
        {"kind": "crash", "agents": [5], "start_s": 1, "duration_s": 9},
        {"kind": "leave", "agents": [2], "start_s": 12},
    ]
    network = simulation(sites, "complete", faults=faults)
    assert statuses(network, 0.005) == "runn runn runn runn runn runn"
    assert statuses(network, 0.9) == "conv conv conv conv conv conv"
    assert statuses(network, 9) == "part part part part part cras"
    assert statuses(network, 11) == "conv conv conv conv conv conv"
    network.hosts["3"].agent.recheck()
    network.wake("3")
    assert statuses(network, 11) == "conv conv conv runn conv conv"
    assert statuses(network, 11.5) == "conv conv conv conv conv conv"
    assert statuses(network, 13) == "conv conv left conv conv conv"


@pytest.mark.parametrize("method", ["auto", "nrc", "next", "newton"])
@pytest.mark.parametrize("dead", [0, 3])
def test_with_a_member_dead_from_the_start_the_rest_reach_their_own_optimum(sites, method, dead):
    result = simulation(sites, "ring", method, [{"kind": "crash", "agents": [dead]}]).run()
    rest = [k for k in range(6) if k != dead]
    assert (result.status, result.members) == ("stopped", rest)
    assert f"No word from agent {dead}" in result.message
    for x in (result.x, *(result.agents[k]["x"] for k in rest)):
        assert relative_error(x, sites.optimum(rest)) < 1e-7


def test_a_latecomer_is_folded_in_without_a_new_start(sites):
    network = simulation(sites, faults=[{"kind": "crash", "agents": [3], "duration_s": 5}])
    network.advance(4.9)
    before = network.hosts["0"].agent.work.solver.schedule
    assert network.states()["0"]["members"] == [0, 1, 2, 4, 5]
    assert relative_error(network.run().x, sites.optimum()) < 1e-7
    assert network.hosts["0"].agent.work.solver.schedule is before


def test_auto_goes_on_relaying_through_many_changes_of_data(tmp_path):
    sites = Sites.draw(tmp_path, 3)
    network = simulation(sites)
    for change in range(20):
        sites.write(change % 3, sites.tables[change % 3][:-1])
        network.hosts[str(change % 3)].reload(network.now)
        network.wake(str(change % 3))
        assert network.run().details["solved_by"] == "nrc"
    assert relative_error(network.run().x, sites.optimum()) < 1e-7


def test_each_side_of_a_split_names_its_own_members(sites):
    network = simulation(sites, faults=[{"kind": "partition", "groups": [[0, 1]], "start_s": 1}])
    assert network.run().members == [2, 3, 4, 5]
    for state in network.states().values():
        assert state["members"] == ([0, 1] if state["id"] < 2 else [2, 3, 4, 5])
        assert relative_error(state["x"], sites.optimum(state["members"])) < 1e-7
        assert state["answer"] is None


@pytest.mark.parametrize("method", ["auto", "nrc", "next", "newton"])
def test_y_and_z_are_there_again_after_a_crash(sites, method):
    crash = {"kind": "crash", "agents": [2], "start_s": 1, "duration_s": 0.5}
    network = simulation(sites, method=method, faults=[crash])
    network.advance(1.6)
    assert all(state["y"] and state["z"] for state in network.states().values())
    if method in ("auto", "nrc"):
        work, state = network.hosts["2"].agent.work, network.states()["2"]
        found = work.model.to_user(np.linalg.solve(state["z"], state["y"]))
        assert relative_error(found, sites.optimum()) < 1e-7


def test_gossip_with_a_given_step_goes_on_while_the_tree_is_broken(sites):
    network = simulation(sites, "complete", "nrc", method__step_size=0.01)
    network.advance(0.05)
    root = network.hosts["0"].agent.tree.id[1]
    network.hosts[root].add_fault(Fault(kind="crash"), network.now)
    other = network.hosts["1" if root == "0" else "0"].agent.work
    before = other.updates
    network.advance(0.5)
    assert other.updates > before + 50


def test_after_a_long_pause_a_dead_neighbor_is_soon_missed(sites):
    faults = [
        {"kind": "pause", "agents": [1], "start_s": 1, "duration_s": 600},
        {"kind": "crash", "agents": [2], "start_s": 601.5},
    ]
    network = simulation(sites, "ring", faults=faults)
    network.advance(611)
    health = {link["id"]: link["health"] for link in network.states()["1"]["neighbors"]}
    assert health == {0: "up", 2: "down"}


def test_a_bug_of_ours_is_not_called_divergence(sites, monkeypatch):
    monkeypatch.setattr(StoppingTest, "confirm", None)
    result = simulation(sites).run()
    assert result.status == "stopped"
    assert "a bug in peeropt itself" in result.message


@pytest.mark.parametrize("method", ["auto", "next"])
def test_the_stopping_test_moves_no_iterate(sites, method):
    """So the iterates are the same, however many looks a tolerance makes the root take."""

    def iterates(tolerance):
        network = simulation(sites, method=method, stop__tolerance=tolerance)
        network.run()
        return [one["x"] for one in network.hosts["4"].agent.work.history.iterates()]

    few, many = iterates(1e-3), iterates(1e-12)
    assert len(few) < len(many)
    assert few == many[: len(few)]


@pytest.mark.parametrize("method", [{}, {"name": "newton"}, {"mixing": "gossip"}])
def test_an_interval_slows_the_updates(sites, method):
    network = simulation(sites, method=method.get("name", "nrc"), method__interval_ms=100,
                         method__mixing=method.get("mixing"))  # fmt: skip
    network.advance(0.35)
    assert {state["updates"] for state in network.states().values()} <= {3, 4}


@pytest.mark.parametrize(
    ("changes", "solved_by", "mixing"),
    [
        ({}, "nrc", "relay"),
        ({"method.shortcuts": True}, "newton", None),
        ({"method.step_size": 0.5}, "nrc", "gossip"),
        ({"method.step_size": 0.5, "method.mixing": "relay"}, "nrc", "relay"),
        ({"network.directed": True}, "newton", None),
        ({"method.name": "next"}, "next", "relay"),
        ({"method.name": "next", "network.weights": "metropolis"}, "next", "gossip"),
        ({"method.name": "nrc", "network.phases": 2}, "nrc", "gossip"),
    ],
    ids=str,
)
def test_the_result_says_which_method_did_the_work(sites, changes, solved_by, mixing):
    result = simulation(sites, **changes).run()
    assert (result.details["solved_by"], result.details["mixing"]) == (solved_by, mixing)
    assert relative_error(result.x, sites.optimum()) < 1e-7


@pytest.mark.parametrize("variables", [3, 300])
def test_auto_honors_a_step_size(variables):
    cost = peeropt.Cost(
        lambda x: (x - 1) @ (x - 1), lambda x: 2 * (x - 1), lambda x: 2 * np.eye(len(x))
    )
    options = {"step_size": 0.25, "mixing": "relay"}
    result = peeropt.solve([cost] * 2, np.zeros(variables), options=options, updates=3, check=False)
    assert result.agents[0]["x"] == pytest.approx([1 - 0.75**3] * variables)


def test_a_users_own_method_is_relayed():
    class Halving(peeropt.TrackingMethod):
        name = "halving"

        def signal(self, x):
            return self.cost.gradient(x)

        def step(self, x, tracked):
            return x - tracked / 4

    costs = [
        peeropt.Cost(lambda x, c=c: (x[0] - c) ** 2, lambda x, c=c: 2 * (x - c)) for c in (1, 2, 9)
    ]
    result = peeropt.solve(costs, [0.0], "path", Halving, updates=3)
    assert result.details["mixing"] == "relay"
    assert [agent["x"] for agent in result.agents] == [[pytest.approx(4 - 4 / 2**3)]] * 3


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"method.mixing": "relay", "network.directed": True}, "cannot handle one-way links"),
        ({"method.mixing": "relay", "method.schedule": "rounds"}, "weights do the mixing"),
        ({"method.mixing": "gossip", "method.name": "newton"}, "mixes nothing"),
        ({"method.mixing": "rely"}, "'relay' or 'gossip'"),
        ({"method.step_size": 0.5, "method.name": "newton"}, "has no key 'step_size'"),
    ],
)
def test_a_way_of_mixing_that_cannot_work_is_refused(sites, changes, complaint):
    with pytest.raises(peeropt.InputError, match=complaint):
        simulation(sites, **changes)


@pytest.mark.parametrize("seed", range(6))
def test_a_member_that_left_and_returned_while_down_is_planned_for(sites, seed):
    faults = [
        {"kind": "crash", "agents": [1], "start_s": 0.001, "duration_s": 1.5},
        {"kind": "leave", "agents": [1], "start_s": 0.01, "duration_s": 0.05},
        {"kind": "delay", "ms": 100, "jitter_ms": 100, "start_s": 0.07, "duration_s": 3 + seed},
    ]
    result = simulation(sites, "star", "newton", faults, seed=seed).run()
    assert result.success, result.message
    assert relative_error(result.x, sites.optimum()) < 1e-7


def test_gossip_never_goes_on_in_an_epoch_that_an_agent_had_left(tmp_path):
    """Each side of a long split starts its own. The trackers of the first are then gone."""
    sites, errors = Sites.draw(tmp_path, 2), []
    split = {"kind": "partition", "groups": [[1]], "start_s": 0.02, "duration_s": 9.8}
    network = simulation(
        sites, "path", "next", [split], method__mixing="gossip",
        observer=lambda network: errors.extend(conservation_errors(network)),
    )  # fmt: skip
    network.advance(0.7)
    sites.write(0, sites.tables[0][:-3])
    network.hosts["0"].reload(network.now)
    network.wake("0")
    assert relative_error(network.run().x, sites.optimum()) < 1e-7
    assert max(errors) < 1e-9


def test_a_run_waits_for_the_news_that_an_agent_has_left(sites):
    cut = {"kind": "partition", "groups": [[5]], "start_s": 0.002, "duration_s": 2}
    lossy = {"kind": "loss", "probability": 0.9, "agents": [5]}
    leave = {"kind": "leave", "agents": [5], "start_s": 0.005}
    result = simulation(sites, "star", faults=[cut, lossy, leave]).run()
    assert (result.status, result.members) == ("converged", [0, 1, 2, 3, 4])


@pytest.mark.parametrize("seed", [3, 155])
def test_agents_that_return_one_by_one_with_old_places_all_converge(tmp_path, seed):
    """A plan that is handed over may be an earlier root's, and must not outrank a new one."""
    rng, shape = np.random.default_rng(seed), ["ring", "star", "path", "random"][seed % 4]
    network = simulation(Sites.draw(tmp_path, 6, "logistic", 2, 0), shape, seed=seed)
    network.advance(2)
    for _ in range(2):
        killed = [network.hosts[str(k)] for k in rng.permutation(6)[: rng.integers(1, 6)]]
        disks = [(host.terms(), host.agent.work.checkpoint()) for host in killed]
        for host in killed:
            host.add_fault(Fault(kind="pause"), network.now)
        network.advance(network.now + rng.choice([0.3, 3, 3.5, 4, 5, 6, 9]))
        for host, (terms, checkpoint) in zip(killed, disks, strict=True):
            source, life = network.setup.sources[host.id], host.agent.port.incarnation + 1
            network.hosts[host.id] = Host(terms, source, network.now, life, checkpoint)
            network.wake(host.id)
            network.advance(network.now + rng.choice([0, 0.01, 0.3, 1]))
        network.advance(network.now + 15)
        assert {host.agent.status for host in network.hosts.values()} == {"converged"}
