"""Under `absent = "keep"`, a silent member's last model stands."""

import chain
import numpy as np
import pytest
from networks import simulation
from numpy.testing import assert_allclose
from pooled import Sites, relative_error

import peeropt

KEEP = {"stop__absent": "keep"}


def crash(agents, start_s, duration_s=None):
    return {"kind": "crash", "agents": agents, "start_s": start_s, "duration_s": duration_s}


def statuses(network):
    return {host.agent.status for host in network.hosts.values() if not host.is_halted}


@pytest.mark.parametrize("covariance", ["model", "robust"])
@pytest.mark.parametrize("dead", range(5))
def test_a_finished_fit_keeps_its_statistics_when_a_site_goes_offline(tmp_path, dead, covariance):
    sites = Sites.draw(tmp_path, 5, "logistic", 2, 0, l2=0.0)
    keys = KEEP | ({"problem__covariance": "robust"} if covariance == "robust" else {})
    whole, result = (simulation(sites, faults=f, **keys).run() for f in ([], [crash([dead], 3)]))
    assert result.success and result.missing == [dead] and result.members == list(range(5))
    assert relative_error(result.x, sites.optimum(range(5))) < 1e-7
    assert (
        f"last model of agent {dead}" in result.message and result.details["kept"][0]["age_s"] > 3
    )
    for key in ("standard_errors", "deviance", "aic", "rows"):
        assert_allclose(result.details[key], whole.details[key], rtol=1e-7)


@pytest.mark.parametrize(("kind", "holds"), [("least_squares", True), ("logistic", False)])
def test_an_early_model_counts_only_if_it_holds_at_the_answer(tmp_path, kind, holds):
    sites = Sites.draw(tmp_path, 5, kind, 2, 0)
    result = simulation(sites, faults=[crash([2], 0.0075)], stop__seconds=20, **KEEP).run()
    assert result.success == holds and result.missing == [2]
    assert (relative_error(result.x, sites.optimum(range(5))) < 1e-7) == holds


def test_a_model_outlives_those_who_held_it(tmp_path):
    sites = Sites.draw(tmp_path, 7, "least_squares", 2, 0)
    network = simulation(
        sites, "path", faults=[crash([0, 1], 5), crash([2], 15), crash([3], 25)], **KEEP
    )
    network.advance(40)
    sites.write(6, sites.tables[6][:-3])
    network.hosts["6"].reload(network.now)
    network.wake("6")
    result = network.run()
    assert result.success and result.missing == [0, 1, 2, 3]
    assert relative_error(result.x, sites.optimum(range(7))) < 1e-7


@pytest.mark.parametrize("has_changed", [False, True])
def test_a_return_ends_the_verdict_only_if_the_data_has_changed(tmp_path, has_changed):
    sites = Sites.draw(tmp_path, 5, "logistic", 2, 0)
    network = simulation(sites, faults=[crash([2], 2, 8)], **KEEP)
    network.advance(9)
    verdict = network.hosts["0"].agent.member.verdict
    assert statuses(network) == {"converged"}
    if has_changed:  # Every column keeps its mean and its spread.
        table = sites.tables[2].copy()
        table[:, -1] = table[::-1, -1]
        sites.write(2, table)
    network.advance(10.2)
    assert statuses(network) == {"converged"}
    assert (network.hosts["0"].agent.member.verdict is not verdict) == has_changed
    assert relative_error(network.states()["2"]["x"], sites.optimum(range(5))) < 1e-7


def test_two_sites_that_are_never_up_together_reach_the_pooled_fit(tmp_path):
    sites = Sites.draw(tmp_path, 3, "logistic", 2, 0, l2=0.0)
    turns = [crash([0], 16 * k + 7.5, 9) for k in range(9)] + [crash([2], 0, 8)]
    turns += [crash([2], 16 * k + 15.5, 9) for k in range(9)]
    network = simulation(sites, "path", faults=turns, **KEEP)
    network.advance(140)
    state = network.states()["1"]
    assert state["status"] == "converged" and state["inference"]["standard_errors"]
    assert relative_error(state["answer"], sites.optimum(range(3))) < 1e-7


@pytest.mark.parametrize("dead", [0, 2])
def test_an_agent_whose_limits_bind_others_is_kept_by_default(dead):
    costs, start = chain.masses(5, 4)
    whole = peeropt.solve(costs, start, "ring")
    result = peeropt.solve(costs, start, "ring", faults=[crash([dead], 2)])
    assert result.success and result.missing == [dead] and not result.warnings
    assert_allclose(result.x[~np.isnan(result.x)], whole.x[~np.isnan(result.x)], atol=1e-9)
    left = peeropt.solve(
        costs, start, "ring", faults=[{"kind": "leave", "agents": [dead], "start_s": 2}]
    )
    assert left.success and f"x[{12 * (dead + 1)}]" in left.warnings[0]


def test_limits_on_an_agent_s_own_variables_leave_the_default_as_it_was():
    def cost(k):
        bounds = [(None, None), (0, 1)]
        return peeropt.Cost(
            lambda x: np.sum((x - k) ** 2), lambda x: 2 * (x - k), variables=[0, k], bounds=bounds
        )

    result = peeropt.solve(list(map(cost, (1, 2, 3))), np.zeros(4), "ring", faults=[crash([2], 1)])
    assert not result.success and result.members == [0, 1]
    assert result.x[0] == pytest.approx(1.5)
