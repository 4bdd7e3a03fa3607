"""Agents that hold only their own variables, under limits that need not be convex."""

import chain
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import peeropt
from peeropt import Cost, InputError


def near(point, **keywords):
    point = np.array(point, float)
    return Cost(lambda x: np.sum((x - point) ** 2), lambda x: 2 * (x - point), **keywords)


@pytest.mark.parametrize(
    ("method", "graph", "solver"),
    [
        ("auto", "path", "nrc"),
        ("nrc", "star", "nrc"),
        ("newton", "path", "newton"),
        ("auto", nx.cycle_graph(6, nx.DiGraph), "newton"),
    ],
)
def test_the_answer_and_its_multipliers_meet_the_optimality_conditions(method, graph, solver):
    costs, start = chain.masses(6, 5)
    result = peeropt.solve(costs, start, graph, method)
    assert result.success and result.details["solved_by"] == solver
    assert chain.optimality_error(costs, result) < 1e-7
    assert any(own["bounds"].any() for own in result.details["multipliers"].values())
    assert [len(row["x"]) for row in result.agents] == [len(cost.variables) for cost in costs]


def test_an_agent_s_bytes_do_not_grow_with_the_chain():
    def most_bytes(count):
        result = peeropt.solve(*chain.masses(count, 8), "path", check=False)
        return max(row["bytes_sent"] / row["updates"] for row in result.agents)

    assert most_bytes(40) < 1.3 * most_bytes(8)


def test_the_others_do_not_wait_for_a_slow_agent():
    costs, start = chain.masses(6, 5)
    slow = {"kind": "slow", "agents": [5], "factor": 200}
    result = peeropt.solve(costs, start, "path", faults=[slow])
    assert result.success and chain.optimality_error(costs, result) < 1e-7
    assert result.agents[0]["updates"] > 1.5 * result.agents[5]["updates"]


@pytest.mark.parametrize("jac", [None, lambda x: 2 * x])
def test_a_point_on_a_circle(jac):
    circle = NonlinearConstraint(lambda x: x @ x, 25, 25, **({"jac": jac} if jac else {}))
    result = peeropt.solve([near([0.2, 0.8], constraints=circle), near([0.4, 0])], [1, 0])
    assert result.success, result.message
    assert_allclose(result.x, [3, 4], rtol=1e-7)
    assert_allclose(result.details["multipliers"][0]["constraints"], [[-1.8]], rtol=1e-6)


def test_a_saddle_is_left():
    def cost(k):
        return Cost(
            lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
            lambda x: [4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]],
            variables=[k, 2],
        )

    result = peeropt.solve([cost(0), cost(1)], np.zeros(3))
    assert result.success, result.message
    assert_allclose(np.abs(result.x), [1, 1, 0], atol=1e-7)


def test_a_conflict_names_an_agent_that_cannot_meet_its_own_limits():
    states = np.zeros((5, 2))
    states[3, 1] = 5  # No force brings it under the speed limit in one step.
    result = peeropt.solve([chain.mass(i, states, 4) for i in range(5)], np.zeros(60), "path")
    assert result.status == "stopped" and "those of agent 3 cannot be met" in result.message


def test_a_conflict_of_nonconvex_limits_is_claimed_only_nearby():
    outside = {"type": "ineq", "fun": lambda x: x @ x - 4, "jac": lambda x: 2 * x}
    result = peeropt.solve([near([1], constraints=outside), near([1], bounds=(0, 1))], [0.5])
    assert "no common point near the iterates: those of agents 0, 1" in result.message


def test_a_run_that_is_cut_short_ends_no_worse_than_it_began():
    costs, start = chain.masses(6, 5)
    for updates in (1, 2, 4):
        result = peeropt.solve(costs, start, "path", updates=updates)
        assert result.status == "stopped" and f"limit of {updates}" in result.message
        misses = [c.constraints.A @ result.x[c.variables] - c.constraints.ub for c in costs]
        assert np.abs(misses).max() <= np.abs([cost.constraints.ub for cost in costs]).max()
    assert "agent" not in peeropt.solve(costs, start, "path", seconds=0.03).message


def test_an_agent_may_have_thousands_of_variables():
    def part(first, size=3000):
        """Its entries near 0, 1, 2, ..., rising by at most a half each, and summing to 0."""
        points, rises = (
            np.arange(size),
            sparse.eye(size - 1, size, k=1) - sparse.eye(size - 1, size),
        )
        return Cost(
            lambda x: np.sum((x - points) ** 2),
            lambda x: 2 * (x - points),
            lambda x: 2 * sparse.eye(size),
            variables=range(first, first + size),
            constraints=[LinearConstraint(rises, ub=0.5), LinearConstraint(np.ones(size), 0, 0)],
        )

    result = peeropt.solve([part(0), part(3000)], np.zeros(6000), check=False)
    assert result.success, result.message
    assert_allclose(result.x, np.tile(np.arange(3000) / 2 - 749.75, 2), atol=1e-5)


def test_too_many_variables_on_one_link_are_refused():
    wide = Cost(lambda x: x @ x, lambda x: 2 * x, lambda x: 2 * sparse.eye(1100), bounds=(1, 2))
    with pytest.raises(InputError, match="1100 shared variables or resources would cross one link"):
        peeropt.solve([wide, wide], np.zeros(1100), check=False)


def test_many_resources_may_each_join_two_neighbors():
    """Each pair of neighbors splits 400 goods between them, of which both want 1."""
    usage = [sparse.eye(1200, 400, k=-400 * (k // 2)) for k in range(6)]
    costs = [
        Cost(lambda x: np.sum((x - 1) ** 2), lambda x: 2 * (x - 1), lambda x: 2 * sparse.eye(400))
    ] * 6
    result = peeropt.allocate(costs, usage, upper=1, graph="path", check=False)
    assert result.success, result.message
    assert_allclose(result.x, 0.5, rtol=1e-8)
    assert_allclose(result.details["prices"], 1.0, rtol=1e-8)


def test_blocks_do_not_call_a_small_residual_an_answer():
    def cost(center, own, unit=1e4):
        weights, best = np.array([1, unit**-2]), center * np.array([1, unit])
        value, gradient = (
            (lambda x: weights @ (x - best) ** 2),
            (lambda x: 2 * weights * (x - best)),
        )
        return Cost(value, gradient, variables=[0, own])

    costs, start = [cost(1, 1), cost(3, 2)], [1, 2e4, 2e4]
    result = peeropt.solve(costs, start, "path", "next", seconds=3)
    assert result.status == "stopped" and "distance from a minimum" in result.message
    assert_allclose(peeropt.solve(costs, start, "path").x, [2, 1e4, 3e4], rtol=1e-8)


def test_single_precision_is_named():
    def cost(center):
        return Cost(
            lambda x: np.cosh(x.astype("f4") - np.float32(center)).sum(),
            lambda x: np.sinh(x.astype("f4") - np.float32(center)),
        )

    result = peeropt.solve([cost(0.3), cost(1.9), cost(-0.7)], [0.0, 1.0], tolerance=1e-10)
    assert result.status == "stopped" and "single precision" in result.message
