import asyncio
import math
import subprocess
import sys

import networkx as nx
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import peeropt
from peeropt import Cost, InputError, solve

POINTS = np.array([[1.0, 2.0], [5.0, 3.0], [3.0, 7.0]])  # Their mean is (3, 4).


def distance_to(point, **more):
    return Cost(lambda x: (x - point) @ (x - point), lambda x: 2 * (x - point), **more)


COSTS = [distance_to(point) for point in POINTS]
CONCAVE = NonlinearConstraint(lambda x: -x @ x, -1, np.inf, lambda x: -2 * x)


def assert_solved(result, expected, tolerance=1e-7):
    assert result.success, result.message
    assert_allclose(result.x, expected, rtol=tolerance, atol=tolerance)


def test_a_nonconvex_cost_with_gradients_only_needs_no_step():
    def tilted(slope):
        return Cost(lambda x: rosen(x) + slope * x.sum(), lambda x: rosen_der(x) + slope)

    result = solve([tilted(slope) for slope in (-30, 10, 20)], [-1.2, 1])
    assert_solved(result, [1, 1])
    assert abs(result.fun) < 1e-12
    assert result.history[0]["objective"] == pytest.approx(3 * rosen([-1.2, 1]))


@pytest.mark.parametrize("scale", [[1e-8, 1e8], [1e-12, 1e-12], [1e10, 1e10]])
def test_scales_that_the_start_does_not_reveal(scale):
    result = solve(
        [Cost(lambda x: rosen(x / scale), lambda x: rosen_der(x / scale) / scale)], [0, 0]
    )
    assert result.success
    assert_allclose(result.x, scale, rtol=1e-7)


def test_a_quartic_is_not_called_solved_early():
    quartic = Cost(lambda x: ((x - 1) ** 4).sum(), lambda x: 4 * (x - 1) ** 3)
    assert_solved(solve([quartic] * 2, [3, -2]), [1, 1], 5e-8)


def test_a_trial_point_outside_the_domain_is_only_too_bold():
    cost = Cost(lambda x: 200 * x[0] - math.log(x[0]), lambda x: 200 - 1 / x[0])
    assert_solved(solve([cost] * 2, 5), [0.005], 1e-10)


def test_no_function_is_called_outside_the_bounds():
    seen = []

    def noting(function):
        return lambda x: seen.append(x) or function(x)

    costs = [Cost(noting(cost.value), noting(cost.gradient)) for cost in COSTS]
    assert_solved(solve(costs, [-1, 0], bounds=[(0, 1), (0, 1e-7)]), [1, 1e-7], 1e-12)
    assert np.min(seen) >= 0 and (np.max(seen, axis=0) <= [1, 1e-7]).all()


def test_a_cost_with_no_finite_optimum_is_reported():
    result = solve([Cost(lambda x: -x @ x, lambda x: -2 * x)], [1, 1])
    assert result.status == "diverged" and "no finite optimum" in result.message


def test_functions_may_be_untidy():
    buffer = np.zeros((2, 1))

    def untidy(point):
        def value(x):
            x -= point
            return np.array([[x @ x]])

        def gradient(x):
            x -= point
            buffer[:, 0] = 2 * x
            return buffer

        return Cost(value, gradient, lambda x: [[2, 0], [0, 2]])

    assert_solved(solve(map(untidy, POINTS), [[0], [0]], method="nrc"), [3, 4])


def test_closures_and_numba_functions_run_live_inside_an_event_loop():
    point = POINTS[0]
    value = numba.njit(lambda x: (x[0] - point[0]) ** 2 + (x[1] - point[1]) ** 2)
    costs, seen = [Cost(value, COSTS[0].gradient), *COSTS[1:]], []

    async def cell():
        return solve(costs, [0, 0], live=True, processes=1, seconds=300, callback=seen.append)

    assert_solved(asyncio.run(cell()), [3, 4])
    assert_allclose(seen[-1], [3, 4])


async def test_the_async_twin():
    assert_solved(await peeropt.solve_async(COSTS, [0, 0]), [3, 4])


@pytest.mark.parametrize(
    "labels",
    [
        ["c", "a", "b"],
        [(0, 1), (0, 0), (1, 0)],
        [1, "1", 1.5],
        ["x" * 99, "", frozenset()],
        [7, 3, 5],
    ],
)
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_agents_go_by_the_graphs_own_labels(labels, kind):
    graph, leaving = nx.cycle_graph(labels, kind), [{"kind": "leave", "agents": labels[2]}]
    result = solve(dict(zip(labels[::-1], COSTS[::-1], strict=True)), [0, 0], graph)
    assert_solved(result, [3, 4])
    assert [agent["id"] for agent in result.agents] == labels
    if kind is nx.Graph:
        result = solve(COSTS, [0, 0], graph, faults=leaving)
        assert_solved(result, [3, 2.5])
        assert set(result.members) == set(labels[:2])


def test_nodes_numbered_from_zero_take_the_cost_at_their_number():
    faults = [{"kind": "leave", "agents": [2]}]
    assert_solved(solve(COSTS, [0, 0], nx.Graph([(2, 0), (0, 1)]), faults=faults), [3, 2.5])


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"bounds": (0, 3.5)}, [3, 3.5]),
        ({"bounds": [(None, 2), (5, None)]}, [2, 5]),
        ({"bounds": Bounds([4, -np.inf], np.inf)}, [4, 4]),
        ({"l1": 21}, [0, 0.5]),
        ({"l1": [0, 6]}, [3, 3]),
        ({"constraints": LinearConstraint([1, 1], 1, 1)}, [0, 1]),
        ({"constraints": [LinearConstraint(sparse.eye(2), ub=[1, 9])]}, [1, 4]),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1)}, [0.6, 0.8]),
        ({"constraints": CONCAVE}, [0.6, 0.8]),
        ({"prox": lambda v, step: v / (1 + 6 * step), "penalty": lambda x: 3 * x @ x}, [1.5, 2]),
        ({"prox": lambda v, step: v / max(1, np.hypot(*v)), "penalty": lambda x: 0}, [0.6, 0.8]),
    ],
)
def test_regions(keywords, expected):
    assert_solved(solve(COSTS, [3, 4], **keywords), expected)


@pytest.mark.parametrize("keywords", [{}, {"bounds": (-0.3, 0.5)}, {"l1": 2.0}])
def test_two_thousand_variables(keywords):
    random = np.random.default_rng(0)
    weights, centers = random.uniform(1, 2, (2, 2000)), random.normal(size=(2, 2000))
    costs = [
        Cost(lambda x, w=w, c=c: w @ (x - c) ** 2, lambda x, w=w, c=c: 2 * w * (x - c))
        for w, c in zip(weights, centers, strict=True)
    ]
    best = np.average(centers, axis=0, weights=weights)
    best = np.sign(best) * np.maximum(np.abs(best) - keywords.get("l1", 0) / 2 / sum(weights), 0)
    best = np.clip(best, *keywords.get("bounds", (-np.inf, np.inf)))
    assert_solved(solve(costs, np.zeros(2000), **keywords), best)


def test_next_takes_a_surrogate_of_ones_own():
    anchors = []

    def with_surrogate(point):
        def surrogate(u, anchor):
            anchors.append(anchor)
            return (u - point) @ (u - point), 2 * (u - point)

        return distance_to(point, surrogate=surrogate)

    assert_solved(solve([with_surrogate(point) for point in POINTS], [0, 0], method="next"), [3, 4])
    assert anchors


@pytest.mark.parametrize(
    ("method", "graph", "kept"),
    [
        ("auto", nx.path_graph(3), [2, 2, 2]),
        ("next", nx.path_graph(3), [3, 3, 2]),
        ("next", nx.cycle_graph(3, nx.DiGraph), [4, 3, 3]),
    ],
)
def test_costs_of_some_variables_are_relayed_where_their_holders_are_apart(method, graph, kept):
    shared = ([2, 0], [0, 1], [1, 2])
    costs = [distance_to(p, variables=v) for p, v in zip(POINTS, shared, strict=True)]
    result = solve(costs, [0, 0, 0, 9], graph, method, l1=2.0)
    expected = np.array([3, 2.5, 3.5, 0])
    assert_solved(result, expected, 1e-6)
    misfit = sum(cost.value(expected[cost.variables]) for cost in costs)
    assert result.fun == pytest.approx(misfit + 2 * expected.sum(), rel=1e-6)
    assert [len(agent["x"]) for agent in result.agents] == kept


def test_a_callback_follows_the_run_and_may_stop_it():
    seen = []

    def third_is_enough(x):
        seen.append(x)
        if len(seen) == 3:
            raise StopIteration

    result = solve([Cost(rosen, rosen_der)] * 3, [-1.2, 1], callback=third_is_enough)
    assert (result.status, len(seen)) == ("stopped", 3)
    assert_allclose(result.x, seen[-1])


@pytest.mark.parametrize("after", [-1, 0.5])
def test_an_exception_comes_back_with_its_agent_and_traceback(after):
    def fragile(x):
        if x[0] > after:
            raise KeyError("no such gauge")
        return COSTS[1].value(x)

    result = solve({"a": COSTS[0], "tower": Cost(fragile, COSTS[1].gradient)}, [0, 0])
    assert result.status == "diverged"
    assert all(part in result.message for part in ("tower", "in fragile", "no such gauge"))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"costs": []}, "empty"),
        ({"costs": [rosen]}, "agent 0's cost must be"),
        ({"costs": [Cost(rosen, lambda x: [1, 2, 3])]}, "agent 0's gradient must return 2 numbers"),
        ({"costs": [Cost(lambda x: None, rosen_der)]}, "agent 0's value must return real"),
        ({"costs": [distance_to(0, variables=[5])], "method": "next"}, "takes variable 5"),
        ({"x0": [0, np.nan]}, "finite"),
        ({"x0": np.eye(2)}, "vector"),
        ({"graph": nx.path_graph(4)}, "3 costs for a graph of 4"),
        ({"graph": nx.empty_graph(3)}, "not connected"),
        ({"graph": nx.path_graph(3, nx.DiGraph)}, "not strongly connected"),
        ({"method": "nxet"}, "Did you mean 'next'"),
        ({"method": "nrc", "l1": 1}, "nonsmooth"),
        ({"options": {"stepsize": 1}}, "step_size"),
        ({"bounds": [(0, 1)] * 3}, "2 such pairs"),
        ({"bounds": (1, 0)}, "no number lies"),
        ({"l1": -1}, "l1"),
        ({"tolerence": 1e-3}, "Did you mean 'tolerance'"),
        ({"faults": [{"kind": "crash", "agents": ["z"]}]}, "no agent 'z'"),
        ({"prox": lambda v, step: v}, "penalty"),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 1, np.inf)}, "not convex"),
        ({"constraints": LinearConstraint([1, 1], 5), "bounds": (0, 1)}, "empty"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises(InputError, match=words):
        solve(**{"costs": COSTS, "x0": [0, 0]} | changes)


def test_a_cost_module_loads_nothing_of_the_front():
    heavy = "{'networkx', 'matplotlib', 'fastapi', 'peeropt.api.runs'}"
    code = f"import sys, peeropt; peeropt.Cost; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(hasattr(peeropt, name) for name in peeropt.__all__)
