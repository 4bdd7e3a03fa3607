"""The agents solve a power flow, against PYPOWER on the whole case."""

import numpy as np
import pytest
from grids import assert_same, example, pypower, scenario

import peeropt
from agent_service.problems.power_flow import case as c


@pytest.fixture(scope="module")
def optimum():
    return pypower(example(4), "ac")


@pytest.mark.parametrize("model", ["ac", "dc"])
@pytest.mark.parametrize("areas", [1, None, 9])
def test_the_areas_reach_the_pooled_answer(tmp_path, model, areas):
    case = example()
    case["gencost"] = np.pad(case["gencost"], ((0, 0), (0, 3)))
    case["gencost"][5] = 1, 0, 0, 3, 0, 0, 60, 1500, 200, 8000
    case["branch"][-1, [c.TAP, c.SHIFT]] = 0.98, 1.5
    result = peeropt.simulate(scenario(tmp_path, case, model=model, areas=areas))
    assert result.success and not result.warnings, result.message
    assert_same(result.to_dict(), pypower(case, model), model)


def test_two_islands_reach_one_verdict(tmp_path):
    case = example()
    case["branch"][-1, c.BR_STATUS], case["bus"][27, c.BUS_TYPE] = 0, c.REFERENCE
    result = peeropt.simulate(scenario(tmp_path, case))
    assert result.success, result.message
    assert_same(result.to_dict(), pypower(case, "ac"), "ac")


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "loss", "probability": 0.3},
        {"kind": "slow", "agents": [1], "factor": 20},
        {"kind": "crash", "agents": [1], "start_s": 0.03, "duration_s": 1},
    ],
    ids=lambda fault: fault["kind"],
)
def test_faults_change_nothing(tmp_path, optimum, fault):
    result = peeropt.simulate(scenario(tmp_path, example(4), {"faults": [fault]}))
    assert result.success, result.message
    assert_same(result.to_dict(), optimum, "ac")


def test_an_area_that_dies_after_the_verdict_changes_no_output(tmp_path, optimum):
    faults = [{"kind": "crash", "agents": [3], "start_s": 2}]
    result = peeropt.simulate(scenario(tmp_path, example(4), {"faults": faults}))
    assert result.success and result.fun == pytest.approx(optimum["f"], rel=1e-7)
    np.testing.assert_allclose(result.solution[:12], optimum["gen"][:12, c.PG], atol=2e-3)
    assert result.details["not_served_mw"] == 0


@pytest.mark.parametrize(("kind", "stop"), [("leave", {}), ("crash", {"remove_after_s": 5})])
def test_the_rest_go_on_without_the_area_that_had_the_reference(tmp_path, kind, stop):
    case, faults = example(4), [{"kind": kind, "agents": [0], "start_s": 1}]
    result = peeropt.simulate(scenario(tmp_path, case, {"faults": faults, "stop": stop}))
    case["bus"][:13, c.BUS_TYPE] = *[c.ISOLATED] * 12, c.REFERENCE
    assert result.success and result.fun == pytest.approx(pypower(case, "ac")["f"], rel=1e-7)
    assert result.details["not_served_mw"] == pytest.approx(case["bus"][:12, c.PD].sum())
    assert any("2 tie lines are opened" in warning for warning in result.warnings)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_a_load_that_cannot_be_met_is_not_converged(tmp_path, model):
    case = example()
    case["bus"][24:, c.PD] *= 3
    assert case["bus"][24:, c.PD].sum() > case["gen"][8:, c.PMAX].sum() + 50  # One tie line.
    assert not peeropt.simulate(scenario(tmp_path, case, model=model)).success


def test_the_built_in_example_runs_live():
    result = peeropt.run("power-flow")
    assert result.success, result.message
    assert_same(result.to_dict(), pypower(example(6), "ac"), "ac")
