"""`check`, and what `init`, a run and `predict` say about data that is not clean."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

DOSE, ILL = [1, 2, 3, 4, 5, 6], [0, 0, 1, 0, 1, 1]
SLOPE = sm.Logit(ILL, sm.add_constant(DOSE)).fit(disp=0).params[1]


def write(name, **columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def drafted():
    return tomllib.loads(Path("scenario.toml").read_text())["problem"]


def test_check_shows_the_sites_side_by_side(cli):
    write("a.csv", kg=[60, 70, 80, "", 90], ward=list("uuvvw"), w=[1, 1, 1, 1, 0], y=ILL[1:])
    write("b.csv", kg=[61000, 72000, 83000], ward=list("uvx"), w=[1, 1, 1], y=[1, 0, 1])
    keys = 'kind = "logistic"\ndata = ["a.csv", "b.csv"]\ntarget = "y"\nweight = "w"'
    Path("s.toml").write_text(f"[problem]\n{keys}\n")
    lines = [re.split(r"  +", line.strip()) for line in cli("check", "s.toml").out.splitlines()]
    for line in (
        ["a.csv", "b.csv"],
        ["rows used", "3", "3"],
        ["kg is missing", "1", "0"],
        ["w is 0", "1", "0"],
        ["events", "1", "2"],
        ["kg: mean (sd)", "70 (10)", "72000 (1.1e+04)"],
        ["missing", "20%", "0%"],
        ["x", "-", "1"],
    ):
        assert line in lines
    (warning,) = json.loads(cli("check", "s.toml", "--json").out)["warnings"]
    assert "1000 times smaller at a.csv" in warning
    printed = cli("simulate", "s.toml", "--set", "problem.l2=1").out
    assert f"Warning: {warning}" in printed and "penalty l2 = 1" in printed
    assert "2 left out: 'kg' is missing in 1, 'w' gives a weight of 0 in 1" in printed

    write("b.csv", kg=[61, "?!"], ward=list("uv"), w=[1, 1], y=[1, 0])
    printed = cli("check", "s.toml", status=2)
    assert "a.csv" in printed.out and "b.csv, row 3, column 'kg'" in printed.err


@pytest.mark.parametrize("name", ["clinics", "quadratic"])
def test_check_passes_clean_data_of_any_kind(cli, name):
    assert "Nothing looks wrong" in cli("check", name).out


@pytest.mark.parametrize(
    "labels", [("control", "case"), ("Alive", "Dead"), ("non-smoker", "current"), (1, 2)]
)
def test_the_event_is_the_positive_class_and_is_named(cli, labels):
    write("a.csv", dose=DOSE, y=[labels[ill] for ill in ILL])
    said = f"The positive class of 'y' is {labels[1]}, against {labels[0]}."
    assert said in cli("init", "a.csv", "--target", "y").out
    printed = cli("simulate", "scenario.toml").out
    assert said in printed
    assert_allclose(float(re.search(r"(?m)^dose +(\S+)", printed)[1]), SLOPE)


def test_two_codings_of_the_labels_are_refused_until_each_is_stated(cli):
    write("a.csv", dose=DOSE, y=ILL)
    write("b.csv", dose=DOSE, y=np.add(ILL, 1))
    init = "init", "a.csv", "b.csv", "--target", "y"
    assert "0/1 in a.csv, 1/2 in b.csv" in cli(*init, status=2).err
    cli(*init, "--set", 'files={"b.csv"={positive=2}}', "--set", "missing={dose=[-9]}")
    result = json.loads(cli("simulate", "scenario.toml", "--json").out)
    assert_allclose(result["solution"][0], SLOPE)
    assert result["warnings"] == []
    cli("deploy", "compose", "scenario.toml", "--out", "out")  # There files have other names.
    deployed = tomllib.loads(Path("out/coordinator.toml").read_text())
    assert deployed["problem"]["files"] == {"1": {"positive": 2}}


def test_init_leaves_out_ids_dates_and_what_a_site_lacks(cli):
    random = np.random.default_rng(0)
    for site in "ab":
        write(
            f"{site}.csv",
            who=[f"{site}{row // 2}" for row in range(12)],
            PatientID=random.permutation(500)[:12],
            code=np.arange(12) + 1000 * ord(site),
            seen=[f"{row % 3 + 1}.2.2021" for row in range(12)],
            born=[19600101 + 10000 * row for row in range(12)],
            bmi=random.normal(25, 3, 12) if site == "a" else [""] * 12,
            day=range(1, 13),
            ward=list("uvw" * 4),
            y=random.normal(size=12),
        )
    said = cli("init", "a.csv", "b.csv", "--target", "y").out
    assert drafted()["features"] == ["day", "ward"] and "l2" not in drafted()
    assert "'seen' (dates)" in said and "'bmi' (empty in b.csv)" in said


@pytest.mark.parametrize(
    ("columns", "penalty", "words"),
    [
        ({"t": (T := np.arange(2000, 2021)), "t2": T**2, "t3": T**3, "y": np.sin(T)}, 0, "Center"),
        ({"a": DOSE, "b": np.multiply(DOSE, 0.1), "y": [3, 1, 4, 1, 5, 9]}, 1, "'a', 'b' are"),
        ({"g": list("uuuuvv"), "y": ILL}, 1, "separate"),
        ({"dose": DOSE, "y": ILL}, 0, "Wrote"),
    ],
)
def test_init_adds_a_penalty_only_where_there_is_no_one_answer(cli, columns, penalty, words):
    write("a.csv", **columns)
    assert words in cli("init", "a.csv", "--target", "y").out
    assert drafted().get("l2", 0) == penalty


def test_the_draft_holds_tables_beside_its_comments(cli):
    write("a.csv", dose=DOSE, on=[1] * 6, y=[3, 1, 4, 1, 5, 9])
    keys = "missing={dose=[-9]}", "constraints=[{linear={dose=1}, at_most=2}]", "l1=0.5"
    cli("init", "a.csv", "--target", "y", *(f"--set={key}" for key in keys))
    assert drafted().items() >= tomllib.loads("\n".join(keys)).items()
    assert "# Left out: 'on' (constant).\nfeatures" in Path("scenario.toml").read_text()


def test_every_row_keeps_its_number_in_the_predictions(cli):
    write("a.csv", x=DOSE, on=[True, False] * 3, y=np.add(DOSE, [10, 0] * 3))
    cli("init", "a.csv", "--target", "y")
    Path("m.json").write_text(cli("simulate", "scenario.toml", "--json").out)
    Path("new.csv").write_text("x,on\n1,TRUE\n,\n3,false\n")
    cli("predict", "m.json", "new.csv", "--out", "p.csv")
    predicted = np.genfromtxt("p.csv", delimiter=",", skip_header=1)
    assert_allclose(predicted, [[1, 11], [2, np.nan], [3, 3]])


def test_live_agents_give_the_warnings_and_the_sandwich(fit):
    write("a.csv", dose=DOSE, y=["Yes" if ill else "No" for ill in ILL])
    write("b.csv", dose=[2, 5, 3], y=["Yes", "No", "Unsure"])
    problem = {"kind": "logistic", "data": ["a.csv", "b.csv"], "target": "y", "positive": "Yes"}
    result = fit("run", problem=problem | {"covariance": "robust"})
    design = sm.add_constant([*DOSE, 2, 5, 3], prepend=False)
    pooled = sm.Logit([*ILL, 1, 0, 0], design).fit(disp=0, cov_type="HC0")
    assert_allclose(result["covariance"], pooled.cov_params(), rtol=1e-6)
    (warning,) = result["warnings"]
    assert "'Unsure' at b.csv" in warning


@pytest.mark.parametrize(
    ("event", "other", "events"),
    [("Checked", "Unchecked", 5), ("Ja", "Nein", 5), ("Relapse", "Remission", 2), (1, 2, 2)],
)
def test_init_takes_a_yes_or_else_the_rarer_label(cli, event, other, events):
    write("a.csv", dose=[3, 7, 1, 2, 4, 5, 6], y=[event] * events + [other] * (7 - events))
    cli("init", "a.csv", "--target", "y")
    assert drafted()["positive"] == str(event)


def test_from_a_formula_to_predictions(cli):
    write("a.csv", dose=[*np.exp(DOSE), 0], y=[*ILL, 1])
    cli("init", "a.csv", "--set", "formula=y ~ log(dose)", "--set", "subset=dose > 0")
    text = Path("scenario.toml").read_text()
    Path("scenario.toml").write_text(text.replace("kind = ", "kind\u00a0=\u00a0"), "utf-8")
    assert re.search("outside the subset +[01] ", cli("check", "scenario.toml").out)
    printed = cli("simulate", "scenario.toml", "--out", "model").out
    assert "The model is y ~ log(dose)" in printed and "1 are outside the subset" in printed
    assert_allclose(float(re.search(r"(?m)^log\(dose\) +(\S+)", printed)[1]), SLOPE)
    found = [line.split(",")[1] for line in cli("predict", "model", "a.csv").out.splitlines()[1:]]
    best = sm.Logit(ILL, sm.add_constant(DOSE)).fit(disp=0)
    assert_allclose([float(one or "nan") for one in found], [*best.predict(), np.nan], 1e-6)
