"""Moving targets, in virtual time."""

import numpy as np
import pytest
from scipy.optimize import minimize

import peeropt
from agent_service.network import wire
from agent_service.problems.tracking.scene import Scene
from peeropt.running.setup import prepare
from peeropt.running.simulator import Simulation

TRACKING = peeropt.Scenario.load("tracking")
WEST = [1, 2, 5, 6, 9, 10]
STRIDE = 0.01  # How far a target moves between two scans.


def simulation(*faults, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return Simulation(prepare(TRACKING.replace({"faults": list(faults), **changes})))


def optimum(setup, seconds, sensors=range(12), near=(0.5,) * 6):
    """By Nelder and Mead, from the ranges that those sensors hold at that time. Sensors on one
    side of a target leave a second minimum, its mirror image, so it matters where this begins."""
    scene = Scene(setup.problem, setup.seed)
    scan = scene.scan_at(seconds)
    places = np.array([scene.sensor(k) for k in sensors])

    def fix(ranges, start):
        def cost(point):
            return ((ranges**2 - ((point - places) ** 2).sum(axis=1)) ** 2).sum()

        return minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-8}).x

    ranges = np.array([scene.ranges(k, scan) for k in sensors]).T
    return np.concatenate(list(map(fix, ranges, np.reshape(near, (-1, 2)))))


def distance(network, agents, expected):
    """Root mean square, over those agents and the targets."""
    states = network.states()
    return np.sqrt(2 * np.mean((np.array([states[str(k)]["x"] for k in agents]) - expected) ** 2))


def mean_error(network, times):
    errors = []
    for time in times:
        network.advance(time)
        errors.append(distance(network, range(12), optimum(network.setup, time)))
    return np.mean(errors)


def test_a_run_stops_at_its_limit_and_reports_the_error_of_that_moment():
    network = simulation(stop__seconds=2.05)
    result = network.run()
    assert (result.status, result.success) == ("stopped", False)
    assert "never converge" in result.message
    expected = optimum(network.setup, 2.05)
    assert result.details["optimum"] == pytest.approx(expected, abs=1e-6)
    error = distance(network, range(12), expected)
    assert result.details["tracking_error"] == pytest.approx(error, abs=1e-6)
    assert 0 < error < 2 * STRIDE


def test_targets_that_stand_still_are_found_exactly_and_still_nothing_converges():
    network = simulation(problem__speed=0, problem__noise=0, stop__seconds=6)
    result = network.run()
    assert {agent["status"] for agent in result.agents} == {"running"}
    assert result.details["solved_by"] == "nrc"
    assert distance(network, range(12), optimum(network.setup, 6)) < 1e-6


def test_new_ranges_cause_no_census_and_no_plan(monkeypatch):
    network, kinds, encode = simulation(), [], wire.encode
    network.advance(1)
    monkeypatch.setattr(wire, "encode", lambda *m: kinds.append(m[2].kind) or encode(*m))
    network.advance(4)
    assert not {wire.CENSUS, wire.PLAN} & set(kinds)
    assert 0 < kinds.count(wire.CALL) < kinds.count(wire.SUMS) / 5


def test_more_loss_means_more_lag():
    times = np.arange(6.1, 12, 1)
    faults = [[], *([{"kind": "loss", "probability": p}] for p in (0.3, 0.6))]
    clean, lossy, worse = (mean_error(simulation(*some), times) for some in faults)
    assert clean < 1.5 * STRIDE
    assert 2 * clean < lossy < worse


def test_the_sides_of_each_split_follow_their_own_optima_and_join_again():
    east = sorted(set(range(12)) - set(WEST))
    splits = [
        {"kind": "partition", "groups": [WEST], "start_s": start, "duration_s": 6}
        for start in (1, 9)
    ]
    network = simulation(*splits)
    for start in (1, 9):
        network.advance(time := start + 5.55)
        nears = [network.states()[str(side[0])]["x"] for side in (WEST, east)]
        optima = [
            optimum(network.setup, time, *pair) for pair in zip((WEST, east), nears, strict=True)
        ]
        for side, own, other in ((WEST, *optima), (east, *optima[::-1])):
            assert distance(network, side, own) < 2 * STRIDE
            assert distance(network, side, other) > 6 * STRIDE
        assert mean_error(network, [start + 7.95]) < 2 * STRIDE


@pytest.mark.parametrize(
    "changes", [{"method__name": "next"}, {"method__mixing": "gossip"}], ids=["next", "gossip"]
)
def test_other_methods_follow_too_and_after_a_crash(changes):
    crash = {"kind": "crash", "agents": [0], "start_s": 1, "duration_s": 1}
    assert mean_error(simulation(crash, **changes), [10.1, 11.1]) < 6 * STRIDE


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"method__name": "newton"}, "keeps changing"),
        ({"method__schedule": "rounds"}, "keeps changing"),
        ({"network__agents": 2}, "at least 3"),
        ({"problem__data": "ranges.csv"}, "reads no data"),
    ],
)
def test_what_cannot_follow_is_refused(changes, cause):
    with pytest.raises(peeropt.InputError, match=cause):
        simulation(**changes)
