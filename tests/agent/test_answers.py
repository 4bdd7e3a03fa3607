"""The network's answer is the pooled one, and it says so when there is none."""

import numpy as np
import pytest
from networks import simulation, worst_error
from pooled import KINDS, Sites, pooled_optimum, relative_error
from scipy.optimize import NonlinearConstraint

import peeropt
from agent_service.network import wire


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("schedule", ["async", "rounds"])
@pytest.mark.parametrize("method", ["auto", "next", "nrc"])
def test_each_method_finds_the_pooled_optimum_with_no_step_given(tmp_path, kind, method, schedule):
    sites = Sites.draw(tmp_path, 5, kind, l2=1.0)
    result = simulation(sites, method=method, method__schedule=schedule).run()
    assert result.success
    assert worst_error(result, sites.optimum()) < 1e-7


@pytest.mark.parametrize("agents", [1, 2])
@pytest.mark.parametrize("method", ["auto", "next", "nrc"])
def test_the_smallest_networks(tmp_path, agents, method):
    sites = Sites.draw(tmp_path, agents)
    assert worst_error(simulation(sites, method=method).run(), sites.optimum()) < 1e-7


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5, 1e-11])
@pytest.mark.parametrize("method", ["auto", "next", "gdc"])
def test_the_tolerance_bounds_the_error(tmp_path, method, tolerance):
    sites = Sites.draw(tmp_path, 4)
    result = simulation(sites, method=method, stop__tolerance=tolerance).run()
    assert result.success
    assert worst_error(result, sites.optimum()) < 10 * tolerance


@pytest.mark.parametrize("method", ["auto", "next"])
def test_l1_gives_exact_zeros(tmp_path, method):
    sites = Sites.draw(tmp_path, 4, "least_squares", features=6, l1=60.0)
    expected, result = sites.optimum(), simulation(sites, method=method).run()
    assert 0 < np.count_nonzero(expected) < len(expected)
    assert np.array_equal(result.solution == 0, expected == 0)
    assert worst_error(result, expected) < 1e-7


@pytest.mark.parametrize("keys", [{}, {"l1": 20.0}])
def test_with_many_variables_no_hessian_is_sent(tmp_path, keys):
    sites = Sites.draw(tmp_path, 3, "least_squares", features=260, l2=3000.0, **keys)
    result = simulation(sites).run()
    assert result.success
    assert worst_error(result, sites.optimum()) < 1e-6
    assert max(a["bytes_sent"] / a["messages_sent"] for a in result.agents) < 8 * 260 * 10


def test_a_limit_or_an_impossible_tolerance_is_not_convergence(tmp_path):
    sites = Sites.draw(tmp_path, 4)
    for method, limit, words in [
        ("auto", {"stop__updates": 2}, "limit of 2 updates"),
        ("nrc", {"stop__updates": 2}, "limit of 2 updates"),
        ("nrc", {"stop__seconds": 0.02}, "time limit"),
        ("auto", {"stop__tolerance": 1e-30}, "Rounding allows no better"),
    ]:
        result = simulation(sites, method=method, **limit).run()
        assert result.status == "stopped"
        assert words in result.message


def test_a_tiny_step_is_not_convergence(tmp_path):
    sites = Sites.draw(tmp_path, 4)
    result = simulation(sites, method="nrc", method__step_size=1e-12, stop__seconds=0.5).run()
    assert result.status == "stopped"


@pytest.mark.parametrize("method", ["auto", "nrc", "next"])
def test_collinear_columns_are_named(tmp_path, method):
    sites = Sites.draw(tmp_path, 3, "least_squares", features=3)
    for site, table in enumerate(sites.tables):
        table[:, 2] = 3 * table[:, 0]
        sites.write(site, table)
    result = simulation(sites, method=method).run()
    assert result.status == "stopped"
    assert "not unique: the cost is flat along x0, x2." in result.message


@pytest.mark.parametrize("method", ["auto", "nrc", "next"])
@pytest.mark.parametrize("wholly", [True, False])
def test_separable_classes_are_reported(tmp_path, method, wholly):
    sites = Sites.draw(tmp_path, 3)
    for site, table in enumerate(sites.tables):
        if wholly:
            table[:, -1] = table[:, 0] > 0
        else:
            table[:, 0] = (table[:, 0] > 0) * table[:, -1]
        sites.write(site, table)
    result = simulation(sites, method=method).run()
    assert result.status == "diverged"
    assert "no finite optimum" in result.message


def test_changing_a_columns_unit_changes_only_its_coefficient(tmp_path):
    sites = Sites.draw(tmp_path, 4, "least_squares", features=3)
    before = simulation(sites).run().solution
    for site, table in enumerate(sites.tables):
        sites.write(site, table * [1, 1e9, 1, 1])
    np.testing.assert_allclose(
        simulation(sites).run().solution * [1, 1e9, 1, 1], before, rtol=1e-10
    )


@pytest.mark.parametrize("method", ["auto", "next", "nrc"])
def test_no_row_reaches_a_neighbor_or_the_coordinator(tmp_path, method):
    sites = Sites.draw(tmp_path, 3, "least_squares")
    network, sent = simulation(sites, method=method), []
    for host in network.hosts.values():
        host.receive = lambda data, now, take=host.receive: (sent.append(data), take(data, now))
    assert network.run().success
    messages = [wire.decode(data).payload for data in sent]
    numbers = np.concatenate([message.numbers for message in messages])
    planned = "".join(each.model_dump_json() for each in network.setup.assignments.values())
    text = planned + b"".join(message.note for message in messages).decode()
    cells = np.concatenate([table.ravel() for table in sites.tables])
    assert len(numbers) > 100
    assert not np.isin(cells, numbers).any()
    assert not any(repr(cell)[:12] in text for cell in cells.tolist())
    assert str(tmp_path) not in text


@pytest.mark.parametrize("topology", ["ring", "star", "geometric"])
@pytest.mark.parametrize(
    ("file", "kind", "target", "l2"),
    [("spambase.csv", "logistic", "spam", 30.0), ("housing.csv", "least_squares", "MEDV", 0.0)],
)
def test_auto_on_unscaled_public_data(public_data, file, kind, target, l2, topology):
    problem = {"kind": kind, "data": file, "target": target, "l2": l2, "deal": "in_order"}
    settings = {"problem": problem, "network": {"agents": 30, "topology": topology}}
    result = peeropt.simulate(peeropt.Scenario(settings, public_data))
    expected = pooled_optimum(kind, np.loadtxt(public_data / file, delimiter=",", skiprows=1), l2)
    assert result.success
    assert max(worst_error(result, expected), relative_error(result.x, expected)) < 1e-8


@pytest.mark.parametrize(
    ("value", "gradient"),
    [
        (
            lambda x: np.logaddexp(0, -x.sum()) + (x[0] - x[1]) ** 2,
            lambda x: 2 * (x - x[::-1]) - 1 / (1 + np.exp(x.sum())),
        ),
        (lambda x: 1 + np.exp(-x[0]) + x[1] ** 2, lambda x: [-np.exp(-x[0]), 2 * x[1]]),
        (lambda x: np.exp(-x).sum(), lambda x: -np.exp(-x)),
        (lambda x: x.sum(), lambda x: np.ones(2)),
        (lambda x: x[0] + x[1] ** 2, lambda x: [1, 2 * x[1]]),
        (lambda x: -x @ x, lambda x: -2 * x),
    ],
)
def test_a_users_cost_with_no_finite_optimum_is_reported(value, gradient):
    result = peeropt.solve([peeropt.Cost(value, gradient)] * 2, [0.0, 0.0])
    assert result.status == "diverged"
    assert "no finite optimum" in result.message


def test_a_concave_cost_on_a_ball_takes_few_all_reduces():
    matrix = np.diag([1.0, 0.95, 0.5])  # The least of -x'Ax on the ball is A's top eigenvector.
    cost = peeropt.Cost(lambda x: -x @ matrix @ x, lambda x: -2 * matrix @ x)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, jac=lambda x: 2 * x)
    result = peeropt.solve([cost] * 2, [0.3, 0.5, 0.5], constraints=[ball])
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0, 0], atol=1e-6)
    assert result.agents[0]["updates"] < 30


def test_a_start_far_out_does_not_loosen_the_tolerance():
    cost = peeropt.Cost(lambda x: (x[0] - 1) ** 4, lambda x: 4 * (x - 1) ** 3)
    result = peeropt.solve([cost] * 2, [1e14], check=False)
    assert result.success
    assert result.x == pytest.approx([1], rel=1e-6)
