"""The areas' programs, solved in one piece, against PYPOWER on the whole case."""

import csv

import numpy as np
import pytest
from grids import assert_same, column, example, load, programs, pypower, scenario, solve_pooled
from scipy.sparse import issparse

from agent_service.problems.power_flow import case as c
from agent_service.problems.program import PRIVATE
from peeropt import Scenario

MODELS = ("ac", "dc")


def transformers(case):
    branch, bus = case["branch"], case["bus"]
    branch[[1, 20, -1], c.TAP] = 0.97, 1.03, 0.98
    branch[[1, 33, -1], c.SHIFT] = 2, -3, 1.5
    branch[[5, -2], c.RATE_A] = 0
    bus[[4, 17], c.GS], bus[[4, 30], c.BS] = (3, 2), (12, -8)
    bus[0, c.VA] = 30
    case["branch"] = np.vstack([branch, branch[-1], branch[7]])
    case["branch"][-2, :2] = branch[-1, 1::-1]


def angle_limits(case):
    case["branch"][:, [c.ANGMIN, c.ANGMAX]] = -360, 360
    case["branch"][-2:, [c.ANGMIN, c.ANGMAX]] = [-1.5, 2], [-360, 1]
    case["branch"][3, [c.ANGMIN, c.ANGMAX]] = 0


def outages(case):
    case["gen"][[1, 6], c.GEN_STATUS] = 0, -1
    case["branch"][12, c.BR_STATUS] = 0
    case["bus"][21, c.BUS_TYPE] = c.ISOLATED  # With its load, generator and branches.


def numbering(case):
    for name, columns in ("bus", [0]), ("gen", [0]), ("branch", [0, 1]):
        case[name][:, columns] = case[name][:, columns] * 7 % 37 * 100 + 3
    case["bus"] = case["bus"][np.random.default_rng(0).permutation(36)]


def costs(case):
    case["gencost"] = np.pad(case["gencost"], ((0, 0), (0, 5)))
    case["gencost"][0] = 1, 0, 0, 4, 0, 50, 40, 450, 90, 1100, 200, 4500
    case["gencost"][5] = 1, 0, 0, 3, 0, 0, 60, 1500, 200, 8000, 0, 0
    case["gencost"][9] = 1, 0, 0, 2, 0, 10, 200, 4300, 0, 0, 0, 0
    case["gencost"][2, c.NCOST : c.COST + 3] = 2, 13, 70, 0


def dispatchable_load(case):
    case["gen"][7, [c.PG, c.QG, c.PMIN, c.PMAX, c.QMIN, c.QMAX]] = -60, -20, -60, 0, -20, 0
    case["gencost"][7, c.COST :] = 0.2, 55, 0


def capability_curves(case):
    case["gen"][:4, c.PC1 : c.QC2MAX + 1] = 0, 120, -60, 80, -5, 5


def cubic_costs(case):
    case["gencost"] = np.insert(case["gencost"], c.COST, 1e-4, axis=1)
    case["gencost"][:, c.NCOST] = 4


def islands(case):
    case["branch"][-1, c.BR_STATUS] = 0
    case["bus"][27, [c.BUS_TYPE, c.VA]] = c.REFERENCE, -10


BOTH = (transformers, angle_limits, outages, numbering, costs, dispatchable_load, islands)


@pytest.mark.parametrize(
    ("change", "model"),
    [
        *((change, model) for change in BOTH for model in MODELS),
        (capability_curves, "ac"),
        (cubic_costs, "ac"),
    ],
)
def test_the_answer_is_pypowers(tmp_path, change, model):
    change(case := example())
    found = solve_pooled(scenario(tmp_path, case, model=model))
    assert_same(found, pypower(case, model), model)
    assert not found["warnings"]


def test_reactive_power_is_paid_for_in_the_ac_model_only(tmp_path):
    """PYPOWER fails on such costs, so its answer without them is only an upper bound."""
    case, plain = example(), {model: pypower(example(), model) for model in MODELS}
    real, reactive = case["gencost"][:, c.COST :].T, [0.02, 0.5, 0]
    case["gencost"] = np.vstack([case["gencost"], [[2, 0, 0, 3, *reactive]] * 12])
    assert_same(solve_pooled(scenario(tmp_path, case, model="dc")), plain["dc"], "dc")
    found = solve_pooled(scenario(tmp_path, case))
    p, q = (column(found["generators"], name) for name in ("p_mw", "q_mvar"))
    assert found["objective"] == pytest.approx(sum(np.polyval(real, p) + np.polyval(reactive, q)))
    unaware = plain["ac"]["f"] + np.polyval(reactive, plain["ac"]["gen"][:, c.QG]).sum()
    assert found["objective"] < unaware - 1


@pytest.mark.parametrize("areas", [1, 5, 36])
def test_the_answer_does_not_depend_on_the_areas(tmp_path, areas):
    transformers(case := example())
    found = solve_pooled(scenario(tmp_path, case, areas=areas, model="dc"))
    assert_same(found, pypower(case, "dc"), "dc")
    assert len(found["areas"]) == len(set(column(found["buses"], "area"))) == areas


@pytest.mark.parametrize("model", MODELS)
def test_infinite_limits_are_none(tmp_path, model):
    case, loose = example(), example()
    for each, far in (case, np.inf if model == "ac" else 1e20), (loose, 5000):
        each["gen"][:, [c.PMAX, c.QMAX, c.QMIN]] = far, far, -far
        each["branch"][:9, c.RATE_A] = far
    found = solve_pooled(scenario(tmp_path, case, model=model))
    assert found["objective"] == pytest.approx(pypower(loose, model)["f"], rel=1e-7)


@pytest.mark.parametrize(("areas", "is_sparse"), [(6, False), (1, True)])
def test_derivatives_agree_with_differences(tmp_path, areas, is_sparse):
    case = example(12)
    transformers(case)
    cubic_costs(case)
    part, random = programs(scenario(tmp_path, case, areas=areas))[1][0], np.random.default_rng(0)
    x, along = (
        part.start + random.normal(0, 0.1, len(part.start)),
        random.normal(size=len(part.start)),
    )
    network = part.limits[0]
    weights = random.normal(size=len(network.lower))

    def agrees(function, slope):
        difference = (function(x + 1e-6 * along) - function(x - 1e-6 * along)) / 2e-6
        np.testing.assert_allclose(slope, difference, atol=1e-7 * np.abs(difference).max())

    jacobian, hessian = network.linearize(x)[1], network.curvature(x, weights)
    assert issparse(jacobian) == issparse(hessian) == is_sparse
    agrees(lambda x: network.linearize(x)[0], jacobian @ along)
    agrees(lambda x: weights @ network.linearize(x)[1], hessian @ along)
    agrees(part.cost.value, part.cost.gradient(x) @ along)
    agrees(part.cost.gradient, part.cost.curvature(x) * along)


def test_areas_share_only_the_ends_of_tie_lines_and_each_limit_has_one_owner(tmp_path):
    case = example()
    parts = programs(scenario(tmp_path, case))[1]
    shared = {
        name for p in parts for name, key in zip(p.names, p.keys, strict=True) if key != PRIVATE
    }
    ends = case["branch"][-2:, :2].ravel()
    assert shared == {f"{kind}[{bus:.0f}]" for kind in ("angle", "voltage") for bus in ends}
    rows = sum(len(limit.lower) for part in parts for limit in part.limits)
    assert rows == 2 * len(case["bus"]) + 3 * len(case["branch"])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("gone", [0, 2])  # The first has the reference bus.
def test_an_area_that_is_gone_has_its_tie_lines_opened(tmp_path, gone, model):
    case = example(4)
    found = solve_pooled(scenario(tmp_path, case, model=model), without=[str(gone)])
    lost = case["bus"][:, c.BUS_AREA] == gone
    case["bus"][lost, c.BUS_TYPE] = c.ISOLATED
    case["bus"][np.argmin(lost), c.BUS_TYPE] = c.REFERENCE
    expected, unserved = pypower(case, model), case["bus"][lost, c.PD].sum()
    assert found["objective"] == pytest.approx(expected["f"], rel=1e-7)
    np.testing.assert_allclose(found["solution"], expected["gen"][:, c.PG], atol=1e-3)
    angles = np.where(lost, np.nan, expected["bus"][:, c.VA])
    np.testing.assert_allclose(column(found["buses"], "angle_deg"), angles, atol=1e-3)
    assert found["not_served_mw"] == pytest.approx(unserved)
    assert found["warnings"] == [
        f"Area {gone} is out of the run: 2 tie lines are opened, "
        f"and its load of {unserved:.6g} MW is not served."
    ]


@pytest.mark.parametrize("model", MODELS)
def test_buses_that_only_a_departed_area_supplied_go_dark(tmp_path, model):
    case = example()  # Area 2 is tied only to area 0.
    case["gen"][8:, c.GEN_STATUS] = 0
    areas = {"a": [*range(1, 13)], "b": [*range(13, 25), 25], "c": [*range(26, 37)]}
    found = solve_pooled(scenario(tmp_path, case, model=model, areas=areas), without=["a"])
    lost = case["bus"][:, c.BUS_AREA] != 1
    case["bus"][:, c.BUS_TYPE] = np.where(lost, c.ISOLATED, c.LOAD_BUS)
    case["bus"][12, c.BUS_TYPE] = c.REFERENCE
    assert found["objective"] == pytest.approx(pypower(case, model)["f"], rel=1e-7)
    assert found["not_served_mw"] == pytest.approx(case["bus"][lost, c.PD].sum())
    assert "No generator can reach bus 25 of area b" in found["warnings"][1]


def test_a_case_with_no_reference_bus_gets_one(tmp_path):
    case, expected = example(), pypower(example(), "dc")
    case["bus"][0, c.BUS_TYPE] = 2
    found = solve_pooled(scenario(tmp_path, case, model="dc"))
    assert_same(found, expected, "dc")


def test_a_concave_cost_is_warned_of(tmp_path):
    case = example()
    case["gencost"][5, c.COST] = -0.01
    warnings = [text for part in programs(scenario(tmp_path, case))[1] for text in part.warnings]
    assert warnings == ["In area 1 the cost of p[6] is not convex, so a cheaper answer may exist."]


def test_the_violation_counts_copies_that_differ(tmp_path):
    problem, parts = programs(scenario(tmp_path, example(), model="dc"))
    states = [{"view": part.view(part.start) | {"violation": 0.0}} for part in parts]
    assert problem.assemble(states)["violation"] == 0
    states[1]["view"]["ties"]["angle_deg"][0] += 0.01
    error = np.radians(0.01) / example()["branch"][-2, c.BR_X]
    assert problem.assemble(states)["violation"] == pytest.approx(error)


def test_a_silent_areas_outputs_are_unknown_and_not_zero(tmp_path):
    problem, parts = programs(scenario(tmp_path, example()))
    fields = problem.assemble([{"view": part.view(part.start)} for part in parts[1:]])
    assert [output is None for output in fields["solution"]] == [True] * 4 + [False] * 8
    assert "objective" not in fields and fields["not_served_mw"] == 0


def test_the_built_in_example_is_congested():
    found = solve_pooled(Scenario.load("power-flow"))
    assert_same(found, pypower(example(6), "ac"), "ac")
    assert np.ptp(column(found["buses"], "price")) > 20
    assert (column(found["branches"], "loading") > 0.9999).sum() >= 2


@pytest.mark.parametrize("name", ["case30_ieee", "case89_pegase"])
def test_public_cases_have_their_published_costs(public_data, name):
    path = public_data / "pglib" / f"pglib_opf_{name}.m"
    with (path.parent / "baseline.csv").open() as file:
        published = next(row["ac"] for row in csv.DictReader(file) if row["case"] == path.stem)
    problem = {"kind": "power_flow", "data": path, "areas": 3}
    assert f"{solve_pooled(Scenario({'problem': problem}))['objective']:.4e}" == published
    found = solve_pooled(Scenario({"problem": problem | {"model": "dc"}}))
    assert found["objective"] == pytest.approx(pypower(load(path), "dc")["f"], rel=1e-7)
