"""`Cost(bounds=, constraints=, prox=)` and `allocate`, against the mathematics."""

import runpy
from pathlib import Path

import daqp
import numpy as np
import pytest
from limit_verdicts import distance_cost
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import peeropt
from agent_service.network import wire
from peeropt import Cost, InputError, Scenario
from peeropt.running.setup import prepare
from peeropt.running.simulator import Simulation


def near(point, **limits):
    point = np.array(point, float)
    return Cost(lambda x: np.sum((x - point) ** 2), lambda x: 2 * (x - point), **limits)


def linear(slope, **limits):
    return Cost(lambda x: np.dot(slope, x), lambda x: np.array(slope, float), **limits)


def test_private_and_shared_limits_hold_together():
    disk = {"type": "ineq", "fun": lambda x: 25 - x @ x}
    costs = [near([9, 9, 9]), near([9, 9], variables=[2, 1], constraints=disk)]
    costs.append(near([9], variables=[2], bounds=(None, 3)))
    result = peeropt.solve(costs, [0, 0, 0], bounds=(-7, 7))
    assert result.success and result.details["violation"] < 1e-9
    assert_allclose(result.x, [7, 4, 3], rtol=1e-8)
    assert result.fun == pytest.approx(4 + 2 * 25 + 3 * 36, rel=1e-9)


def test_a_conflict_names_its_agents_and_ends_when_one_leaves():
    costs = {"a": near([0], bounds=(2, 9)), "b": near([0], bounds=(-9, 9))}
    costs |= {"c": near([0], bounds=(-9, 1)), "d": near([0])}
    result = peeropt.solve(costs, [0], "complete")
    assert result.status == "stopped" and result.details["violation"] > 0.1
    assert "no common point: those of agents a, c cannot" in result.message
    leave = {"kind": "leave", "agents": ["c"], "start_s": 1}
    result = peeropt.solve(costs, [0], "complete", faults=[leave])
    assert result.success and result.x == pytest.approx([2], rel=1e-8)


def test_an_unbounded_program_says_so():
    result = peeropt.solve([linear([1, -1], bounds=(0, None)), linear([1, 0])], [0, 0])
    assert result.status == "diverged" and "no finite optimum" in result.message


@pytest.mark.parametrize("radius", [1e-5, 1, 1e12])
def test_a_linear_cost_from_the_center_of_a_ball(radius):
    ball = {"type": "ineq", "fun": lambda x: radius**2 - x @ x, "jac": lambda x: -2 * x}
    result = peeropt.solve([linear([3, 0], constraints=ball), linear([0, 4])], [0, 0])
    assert result.success, result.message
    assert_allclose(result.x, [-0.6 * radius, -0.8 * radius], rtol=1e-7)


def test_private_bounds_hold_a_concave_cost():
    hill = Cost(lambda x: -5 * x @ x, lambda x: -10 * x)
    result = peeropt.solve([hill, near([1], bounds=(1, 3))], [2.0])
    assert result.success and result.x == pytest.approx([3], rel=1e-8)


def test_absolute_values_give_the_median():
    points = np.random.default_rng(0).normal(size=(5, 3)) * 1e3
    result = peeropt.solve([distance_cost(point, 1.0, True) for point in points], np.zeros(3))
    assert result.success
    assert_allclose(result.x, np.median(points, axis=0), rtol=1e-8)


def test_a_factory_keeps_its_limits_off_the_wire(tmp_path, monkeypatch):
    (tmp_path / "secretive.py").write_text(
        "import peeropt\n"
        "def cost(index):\n"
        "    limits = (None, 2.718281 * index**4) if index else None\n"
        "    return peeropt.Cost(lambda x: -x[0], lambda x: [-1.0], bounds=limits)\n"
    )
    sections = {"problem": {"kind": "custom", "start": [0], "cost": "secretive:cost"}}
    sent, decode = [], wire.decode
    monkeypatch.setattr(wire, "decode", lambda data: sent.append(data) or decode(data))
    result = Simulation(prepare(Scenario(sections, tmp_path))).run()
    assert result.success and result.x == pytest.approx([2.718281], rel=1e-9)
    # The limit that holds x is the answer. One that no trial point crosses is never disclosed.
    heard, idle = b"".join(sent), 2.718281 * 3**4
    assert heard and b"220.18" not in heard and np.float64(idle).tobytes() not in heard


@pytest.mark.parametrize(
    ("cost", "keywords", "words"),
    [
        (near([0, 0], bounds=(1, 0)), {}, "agent 0: bounds: no number"),
        (near([0, 0], constraints=LinearConstraint([1, 1, 1], 0)), {}, "has 3 variables"),
        (Cost(lambda x: abs(x).sum(), prox=lambda v, step: v / 2), {}, "prox does not match"),
        (near([0, 0], bounds=(0, 1)), {"method": "next"}, "need the method 'auto'"),
    ],
)
def test_bad_limits_are_refused(cost, keywords, words):
    with pytest.raises(InputError, match=words):
        peeropt.solve([cost, near([1, 1])], [0, 0], **keywords)


def test_allocation_of_bandwidth_is_proportional_to_weights():
    def user(weight):
        return Cost(lambda x: -weight * np.log(x[0]), lambda x: -weight / x, bounds=(1e-9, None))

    costs = {name: user(weight) for name, weight in zip("abc", (1, 2, 5), strict=True)}
    result = peeropt.allocate(costs, dict.fromkeys(costs, 1), upper=16)
    assert result.success and result.details["prices"] == pytest.approx([0.5], rel=1e-8)
    assert_allclose([result.details["plans"][name] for name in "abc"], [[2], [4], [10]], rtol=1e-8)


@pytest.mark.parametrize("far", [1e6, 1e20])
def test_a_bound_that_stands_for_none_does_not_spoil_an_allocation(far):
    costs = [near([c, c], bounds=[(0, 10), (-far, far)]) for c in (1, 2, 6)]
    result = peeropt.allocate(costs, [[1, 0]] * 3, upper=7.5)
    assert result.success
    assert_allclose(result.x, [0.5, 1, 1.5, 2, 5.5, 6], rtol=1e-7)


@pytest.mark.parametrize(
    ("usage", "keywords", "words"),
    [
        ([[1], [1]], {"lower": 3}, "allow at most 2, and its lower limit is 3"),
        ([[1], [1]], {}, "give `lower`, `upper` or both"),
        ([[1]], {"upper": 1}, "one entry for each of the 2 agents"),
        ([[[1], [1]], [1]], {"upper": 1}, "agent 0 has 2 and agent 1 has 1"),
        ([[1], [np.nan]], {"upper": 1}, "finite numbers"),
    ],
)
def test_bad_allocations_are_refused(usage, keywords, words):
    with pytest.raises(InputError, match=words):
        peeropt.allocate([near([0], bounds=(0, 1))] * 2, usage, **keywords)


def test_a_concave_cost_cannot_be_steered_by_prices():
    hill = Cost(lambda x: -x @ x, lambda x: -2 * x, bounds=(0, 1))
    with pytest.raises(InputError, match="agent 1's cost is not convex"):
        peeropt.allocate([near([0], bounds=(0, 1)), hill], [1, 1], lower=1)


def test_the_vehicles_example_matches_the_pooled_program():
    made = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "vehicles.py"))
    count, is_open = made["VEHICLES"], made["most"].ravel() > 0
    rows = np.vstack((np.kron(np.eye(count), np.ones(24)), np.tile(np.eye(24), count)))[:, is_open]
    size = is_open.sum()
    upper = np.r_[made["most"].ravel()[is_open], made["needs"], np.full(24, made["CAPACITY"])]
    lower = np.r_[np.zeros(size), made["needs"], np.full(24, -1e30)]
    curvature, tariff = 2 * made["WEAR"] * np.eye(size), np.tile(made["TARIFF"], count)[is_open]
    x, value, _, info = daqp.solve(curvature, tariff, rows.copy(), upper, lower, primal_tol=1e-10)
    result = made["result"]
    assert result.success and result.fun == pytest.approx(value, rel=1e-9)
    assert_allclose(result.x[is_open], x, atol=1e-7)
    assert_allclose(result.details["prices"], info["lam"][-24:], atol=1e-9)
