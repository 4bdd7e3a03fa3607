"""What a run costs in messages, bytes and virtual time, beside the coordinated Newton method."""

from statistics import fmean

import numpy as np
import pytest
from pooled import pooled_optimum, relative_error

import peeropt
from peeropt.running.setup import prepare
from peeropt.running.simulator import Simulation

FEATURES = ["word_freq_make", "word_freq_address", "word_freq_all"]
LOSS = [{"kind": "loss", "probability": 0.3}]


@pytest.fixture
def spam(public_data):
    problem = {"kind": "logistic", "data": "spambase.csv", "target": "spam", "l2": 30.0}
    settings = {"seed": 1, "problem": problem, "network": {"agents": 30, "topology": "geometric"}}

    def scenario(method, faults=(), whole=False):
        keys = {"problem.deal": "in_order"} if whole else {"problem.features": FEATURES}
        keys |= {"method.name": method, "faults": list(faults)}
        return peeropt.Scenario(settings, public_data).replace(keys)

    return scenario


def mean_of(result, count):
    assert result.success, result.message
    return fmean(agent[count] for agent in result.agents)


@pytest.mark.parametrize(("method", "most"), [("auto", 30), ("nrc", 30), ("next", 60)])
def test_few_messages(spam, method, most):
    assert mean_of(peeropt.simulate(spam(method)), "messages_sent") < most
    assert mean_of(peeropt.simulate(spam(method, LOSS)), "messages_sent") < 4 * most


@pytest.mark.parametrize("whole", [False, True])
def test_auto_keeps_up_with_newton(spam, whole):
    auto, newton = (peeropt.simulate(spam(name, whole=whole)) for name in ("auto", "newton"))
    assert auto.details["solved_by"] == "nrc"
    assert auto.seconds <= 1.25 * newton.seconds
    assert mean_of(auto, "bytes_sent") <= 3 * mean_of(newton, "bytes_sent")


def test_a_straggler_holds_up_auto_no_more_than_newton(spam):
    slow = [{"kind": "slow", "factor": 100, "agents": [7]}]
    auto, newton = (peeropt.simulate(spam(name, slow)) for name in ("auto", "newton"))
    assert auto.success and auto.seconds <= newton.seconds


def test_agents_that_crash_in_turn_keep_all_the_data(spam, public_data):
    turns = [{"kind": "crash", "agents": [k], "start_s": 2 * k, "duration_s": 2} for k in range(14)]
    network = Simulation(prepare(spam("auto", turns)))
    table = np.loadtxt(public_data / "spambase.csv", delimiter=",", skiprows=1)[:, [0, 1, 2, -1]]
    expected = pooled_optimum("logistic", table, 30.0)
    for moment in np.arange(20.1, 28):
        network.advance(moment)
        live = [state["x"] for state in network.states().values() if state["status"] != "crashed"]
        assert len(live) == 29 and all(live)
        assert np.median([relative_error(x, expected) for x in live]) < 1e-6


def wide(method, variables, faults=()):
    problem = {"kind": "logistic", "variables": variables, "rows": 600, "l2": 1.0}
    settings = {"problem": problem, "network": {"agents": 2}, "method": {"name": method}}
    return peeropt.simulate(peeropt.Scenario(settings | {"faults": list(faults)}))


@pytest.mark.parametrize("method", ["auto", "nrc", "next"])
def test_a_slow_link_costs_time_and_hardly_any_bytes(method):
    fast, slow = wide(method, 250), wide(method, 250, [{"kind": "bandwidth", "kbit_s": 1000}])
    assert mean_of(slow, "bytes_sent") <= 1.1 * mean_of(fast, "bytes_sent")
    assert slow.seconds > 8 * max(agent["bytes_sent"] for agent in fast.agents) / 1e6


def test_next_sends_a_hessian_only_for_the_verdict():
    result, hessian = wide("next", 200), 8 * 200 * 201 / 2
    sums = 8 * 2 * 200 * mean_of(result, "updates")
    assert max(agent["bytes_sent"] for agent in result.agents) < 1.5 * sums + 1.5 * hessian


def test_next_has_a_stale_curvature_renewed_early(spam):
    ours, newton = (peeropt.simulate(spam(name, whole=True)) for name in ("next", "newton"))
    assert ours.success and ours.seconds <= 2.5 * newton.seconds
