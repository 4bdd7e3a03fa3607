"""What a site that was started by itself refuses, tells and logs."""

import json
import re

import markers
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import peeropt
from agent_service.errors import InputError
from agent_service.problems.base import Source
from agent_service.problems.custody import Custody
from agent_service.problems.policy import Policy, read_policy
from peeropt.running.setup import prepare
from peeropt.running.simulator import Simulation

ROWS = np.arange(40)


def people(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(size=40).round(3),
            "age": rng.permutation(40) + 30,
            "sex": np.where(ROWS % 2, "f", "m"),
            "old": (ROWS >= 20) * 1,
            "hiv": (ROWS < 2) * 1,
            "twos": (ROWS < 2) + 1,
            "dose": np.where(ROWS < 2, ROWS + 0.5, 0),
            "early": ((ROWS % 2 == 0) & (ROWS < 20) | (ROWS == 1)) * 1,
            "ward": np.where(ROWS < 2, "isolation", "general"),
            "lab": np.where(ROWS < 8, np.nan, rng.normal(size=40).round(2)),
            "row": ROWS,
            "patient_id": [f"p{seed}-{row % 8}" for row in ROWS],
        }
    )


@pytest.fixture
def log():
    return []


@pytest.fixture
def network(tmp_path, log):
    """Site b has the policy. Site a has none, and the same kind of rows unless they are given."""

    def start(policy, tables=None, **problem):
        tables = tables or [people(0), people(1)]
        ids = list("abc"[: len(tables)])
        settings = {"problem": {"kind": "least_squares"} | problem, "network": {"agents": ids}}
        setup = prepare(peeropt.Scenario(settings), with_data=False)
        for site, table in zip(ids, tables, strict=True):
            table.to_csv(path := tmp_path / f"{site}.csv", index=False)
            setup.sources[site] = Source(path)
        setup.sources["b"] = Custody(
            tmp_path / "b.csv",
            policy=Policy(**policy),
            record=lambda event, level, **fields: log.append({"event": event} | fields),
        )
        return Simulation(setup)

    return start


CELLS = {"min_level_rows": 3}
REFUSED = [
    ({"min_rows": 41}, {"formula": "y ~ age", "min_site_rows": 1}, "policy's min_rows = 41"),
    ({"min_rows": 33}, {"formula": "y ~ lab"}, "min_rows"),
    (CELLS, {"formula": "y ~ ward", "min_level_rows": 1}, "'ward'.*policy's min_level_rows = 3"),
    (CELLS, {"formula": "y ~ hiv"}, "'hiv'.*min_level_rows"),
    (CELLS, {"formula": "y ~ twos"}, "'twos'.*min_level_rows"),
    (CELLS, {"formula": "y ~ dose"}, "'dose'.*min_level_rows"),
    (CELLS, {"formula": "hiv ~ age"}, "'hiv'.*min_level_rows"),
    (CELLS, {"formula": "hiv ~ age", "kind": "logistic"}, "'hiv': a class"),
    (CELLS, {"formula": "hiv ~ age", "kind": "logistic", "trials": "age"}, "'hiv': a class"),
    (CELLS, {"formula": "hiv ~ age", "kind": "poisson"}, "'hiv'.*min_level_rows"),
    (CELLS, {"formula": "y ~ early * sex"}, "'early:sex': a cell"),
    (CELLS, {"formula": "y ~ I(age * early):sex"}, "a cell"),
    (CELLS, {"formula": "y ~ I(age == 57)"}, "a level"),
    (CELLS, {"formula": "y ~ I(age + hiv)"}, "'hiv'"),
    (CELLS, {"formula": "y ~ exp(-20 * (age - 57)^2)"}, "min_level_rows"),
    (CELLS, {"formula": "y ~ I(age > 57) + I(age >= 57)"}, "single out one row"),
    (CELLS, {"formula": "y ~ age + offset(hiv)"}, "min_level_rows"),
    (CELLS, {"formula": "y ~ age", "weight": "row"}, "a weight of 0"),
    (CELLS, {"formula": "y ~ age", "subset": "age != 57"}, "subset: it leaves out"),
    (CELLS, {"formula": "y ~ lab", "subset": "row > 8"}, "subset: it leaves out"),
    (CELLS, {"formula": "y ~ 1", "subset": "age == 57"}, "subset: it keeps"),
    ({"max_coefficient_share": 0.09}, {"formula": "y ~ age * sex"}, "max_coefficient_share = 0.09"),
    ({"min_sites": 3}, {"formula": "y ~ age"}, "only 2 sites.*min_sites = 3"),
    ({"columns": ["y", "age"]}, {"formula": "y ~ age + log(row + 1)"}, "'row'.*columns"),
    ({"columns": ["y", "age"]}, {"formula": "y ~ age", "subset": "old"}, "'old'.*columns"),
    ({"columns": ["y", "age"]}, {"target": "y", "features": [4]}, "'old'.*columns"),
    ({"columns": ["y", "age"]}, {"formula": "y ~ age", "weight": "twos"}, "'twos'.*columns"),
    (
        {"columns": ["y", "age"]},
        {"formula": "y ~ age", "header": True, "columns": ["y", "b", "c", "age", *"efghijkl"]},
        "'age'.*columns",
    ),
    ({}, {"formula": "y ~ C(patient_id)"}, "may stand for persons"),
]


@pytest.mark.parametrize(("policy", "problem", "rule"), REFUSED, ids=str)
def test_a_rule_refuses_by_name(network, policy, problem, rule):
    with pytest.raises(InputError, match=rf"b\.csv \(site b\).*{rule}") as refusal:
        network(policy, **problem).run()
    assert "isolation" not in str(refusal.value)


def test_a_model_within_the_rules_is_fitted_and_logged(network, log):
    policy = {"min_rows": 37, "min_level_rows": 3, "max_coefficient_share": 0.11, "min_sites": 2}
    problem = {"formula": "y ~ old * sex", "subset": "row >= 3"}
    result = network(policy | {"columns": ["Y", "old", "sex", "row"]}, **problem).run()
    best = smf.ols(problem["formula"], pd.concat(map(people, (0, 1))).query("row >= 3")).fit()
    assert_allclose(result.x, best.params[["old", "sex[T.m]", "old:sex[T.m]", "Intercept"]])
    (entry,) = log
    assert entry["event"] == "model" and entry["report"]["rows"] == 37
    assert problem.items() <= entry["problem"].items()


def test_the_share_counts_other_sites_levels_too(network):
    varied = people(0).assign(sex=ROWS % 8).astype({"sex": str}).assign(sex=lambda t: "s" + t.sex)
    with pytest.raises(InputError, match="max_coefficient_share"):
        network({"max_coefficient_share": 0.1}, [varied, people(1)], formula="y ~ sex").run()


def test_min_sites_counts_sites_with_rows_and_holds_when_one_leaves(network):
    tables = [people(0), people(1), people(2)]
    with pytest.raises(InputError, match="only 2 sites"):
        network(
            {"min_sites": 3}, [*tables[:2], tables[2].assign(y=np.nan)], formula="y ~ age"
        ).run()
    running = network({"min_sites": 3}, tables, formula="y ~ age")
    assert running.run().success
    running.hosts["a"].agent.set_members({"c": False}, running.now)
    running.wake("a")
    running.advance(running.now + 6)
    assert "min_sites = 3" in running.states()["a"]["message"]


def test_another_kind_is_no_way_around_a_policy(network):
    table = people(0)[["y", "age", "hiv"]].rename(columns={"y": "measurement"})
    with pytest.raises(InputError, match=r"kind 'sparse_ml'.*min_level_rows"):
        network(CELLS, [table, table], kind="sparse_ml").run()


def test_posted_rows_are_under_the_policy_too(network):
    running = network({"min_rows": 10}, formula="y ~ age")
    before = running.run().x
    with pytest.raises(InputError, match="min_rows"):
        running.hosts["b"].replace_rows(people(2)[:5].to_csv(index=False).encode())
    assert_allclose(running.run().x, before)


def test_a_rare_level_is_fitted_only_if_another_site_names_it(network):
    common = people(0).assign(ward=np.where(ROWS < 9, "isolation", "general"))
    running = network({}, [common, people(1)], formula="y ~ ward")
    assert "isolation" not in json.dumps(running.hosts["b"].agent.work.site.summary())
    best = smf.ols("y ~ ward", pd.concat([common, people(1)])).fit()
    assert_allclose(running.run().x, best.params[::-1])
    tables = [people(0).assign(ward="general"), people(1)]
    with pytest.raises(InputError, match="too few rows for its name") as refusal:
        network({}, tables, formula="y ~ ward").run()
    assert "isolation" not in str(refusal.value)
    assert (
        "ward[isolation]" in network({"min_level_rows": 1}, tables, formula="y ~ ward").run().names
    )


def test_the_log_keeps_what_errors_and_warnings_leave_out(network, log):
    odd = people(1).assign(age=np.where(ROWS == 5, -999, ROWS + 30), row=[*ROWS[1:], "Mrs Doe"])
    (warning,) = network({}, [people(0), odd], formula="y ~ age").run().warnings
    assert "'age'" in warning and "999" not in warning and "-999 lies far" in log[0]["warning"]
    with pytest.raises(InputError, match=r"^b\.csv, column 'row': a cell is not a number"):
        network({}, [people(0), odd], formula="y ~ row")
    assert re.search("row 41, column 'row': 'Mrs Doe'", log[-1]["error"])


def test_a_stated_header_is_taken_unless_it_may_be_data(network, tmp_path):
    running = network({}, formula="y ~ age", header=True, delimiter=",")
    assert running.run().success
    source = running.setup.sources["b"]
    seat, problem = running.setup.assignments["b"].seat(), running.setup.problem
    with pytest.raises(InputError, match="may be one of data"):
        source.site(problem.model_copy(update={"skip_rows": 3}), seat)
    source.path.write_text("Export,7\n1,2\n" + source.path.read_text())
    assert len(source.site(problem.model_copy(update={"skip_rows": 2}), seat).rows) == 40


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_row = 5", "Did you mean 'min_rows'"),
        ("min_rows = true", "min_rows"),
        ('accept_rows = "no"', "accept_rows"),
        ("max_coefficient_share = 0", "greater than 0"),
        ("# min_rows = 5", "holds no rule"),
        ("min_rows 5", "not valid TOML"),
    ],
)
def test_a_faulty_policy_is_refused(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=rf"p\.toml.*{message}"):
        read_policy(tmp_path / "p.toml")


def test_a_pasted_policy_is_read(tmp_path):
    text = 'min_rows\u00a0=\u00a05 # it\'s\r\ncolumns = ["a\u00a0b",\u202f2]\r\n'
    text += "max_coefficient_share = 1"
    (tmp_path / "p.toml").write_text(text, "utf-8-sig")
    expected = Policy(min_rows=5, columns=["a\u00a0b", 2], max_coefficient_share=1.0)
    assert read_policy(tmp_path / "p.toml") == expected


def test_no_marker_leaves_under_wrong_scenarios(tmp_path):
    """The same scenarios on the user's own files show that the search can find one."""
    own = {site: Source(markers.write_site(tmp_path, site)) for site in "ab"}
    shown = 0
    for seed in range(200):
        problem = markers.draw(seed)
        if told := markers.exchange(problem, markers.guarded(tmp_path, seed)):
            assert markers.find_marker(told) is None, problem
            shown += seed < 40 and bool(markers.find_marker(markers.exchange(problem, own)))
    assert shown > 10
