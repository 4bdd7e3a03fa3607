"""`init`, `--out` and `predict`, and what scenarios may say about files and costs."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import peeropt

STORED = Path(__file__).with_name("stored")
RANDOM = np.random.default_rng(3)
DOSE, WARD = RANDOM.uniform(0, 4, 60).round(2), RANDOM.choice(["a", "b"], 60)
DESIGN = np.column_stack([DOSE, WARD == "b", np.ones(60)])
SCORE = DESIGN @ [0.5, 1, -1]
TARGETS = {
    "least_squares": (RANDOM.normal(SCORE).round(3), sm.families.Gaussian()),
    "logistic": (1 * (RANDOM.logistic(SCORE) > 0), sm.families.Binomial()),
    "poisson": (RANDOM.poisson(np.exp(SCORE)), sm.families.Poisson()),
}


def write(path, columns, rows=slice(None)):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *list(zip(*columns.values(), strict=True))[rows]])


def predictions(text):
    return [float(row[1] or "nan") for row in list(csv.reader(text.splitlines()))[1:]]


@pytest.mark.parametrize("kind", TARGETS)
def test_from_files_to_predictions(cli, kind):
    target, family = TARGETS[kind]
    spelled = np.where(target, "ill", "well") if kind == "logistic" else target
    ids = [f"p{row}" for row in range(60)]
    columns = {"id": ids, 'dose "mg" \\': DOSE, "ward": WARD, "year": [2020] * 60, "y": spelled}
    write("north.csv", columns, slice(30))
    write("south.csv", dict(reversed(columns.items())) | {"extra": DOSE}, slice(30, None))
    stated = ["--kind", kind] if kind == "poisson" else []
    said = cli("init", "north.csv", "south.csv", "--target", "Y", "--out", "a/s.toml", *stated).out
    assert all(f"'{name}'" in said for name in ("id", "year", "extra"))
    result = json.loads(cli("simulate", "a/s.toml", "--json", "--out", "model").out)
    pooled = sm.GLM(target, DESIGN, family).fit(tol=1e-13)
    assert_allclose(result["solution"], pooled.params, rtol=1e-7)

    Path("new.csv").write_text('WARD;"dose ""mg"" \\"\nb;1,5\na;NA\na;3\n')
    expected = pooled.predict([[1.5, 1, 1], [np.nan, 0, 1], [3, 0, 1]])
    assert_allclose(predictions(cli("predict", "model", "new.csv").out), expected, rtol=1e-7)
    cli("predict", "model/result.json", "new.csv", "--out", "p.csv")
    assert_allclose(predictions(Path("p.csv").read_text()), expected, rtol=1e-7)
    assert "an input" in cli("predict", "model", "new.csv", "--out", "new.csv", status=2).err


def test_init_adds_a_penalty_where_a_fit_needs_one_and_never_overwrites(cli):
    write("all.csv", {"dose": DOSE, "high": 1 * (DOSE > 2)})
    cli("init", "all.csv", "--target", "high")
    text = Path("scenario.toml").read_text()
    assert tomllib.loads(text)["problem"]["l2"] > 0
    cli("simulate", "scenario.toml")
    assert "exists" in cli("init", "all.csv", "--target", "dose", status=2).err
    assert Path("scenario.toml").read_text() == text


@pytest.mark.parametrize(
    ("target", "words"), [("dsoe", "Did you mean 'dose'"), ("three", "--positive"), ("y", "row 4")]
)
def test_init_refuses_what_it_cannot_guess(cli, target, words):
    write("all.csv", {"dose": [1, 2, "3x", 4], "three": list("abca"), "y": [1.5, 2, 4, 3]})
    assert words in cli("init", "all.csv", "--target", target, status=2).err
    assert not Path("scenario.toml").exists()


def test_each_site_saves_its_file_in_its_own_way(cli):
    target, family = TARGETS["logistic"]
    weights = np.arange(60) % 3 + 1
    columns = {"dose": DOSE, "ward": WARD, "w": weights, "y": target}
    write("a.csv", columns | {"y": 2 * target - 1}, slice(20))
    write("b.csv", columns | {"y": np.where(target, "Yes", "no")}, slice(20, 40))
    european = Path("b.csv").read_text().replace(",", ";").replace(".", ",")
    Path("b.csv").write_text(f"Trial of spring\n\n{european}", "utf-16", newline="\r\n")
    book = openpyxl.Workbook()
    for row in [
        [" Y", "W", "Ward", "Dose "],
        *zip(target[40:], weights[40:], WARD[40:], DOSE[40:], strict=True),
    ]:
        book.active.append(row)
    book.save("c.xlsx")
    keys = 'kind = "logistic"\ndata = ["a.csv", "b.csv", "c.xlsx"]\ntarget = "y"\nweight = "w"'
    Path("s.toml").write_text(f"[problem]\n{keys}\n", "utf-8-sig", newline="\r\n")
    result = json.loads(cli("simulate", "s.toml", "--json").out)
    pooled = sm.GLM(target, DESIGN, family, freq_weights=weights).fit(tol=1e-13)
    assert_allclose(result["solution"], pooled.params, rtol=1e-7)
    assert_allclose(result["standard_errors"], pooled.bse, rtol=1e-6)

    write("b.csv", {"dosage" if name == "dose" else name: one for name, one in columns.items()})
    said = cli("simulate", "s.toml", status=2).err
    assert "b.csv (site 1)" in said and "'dose'" in said


def test_an_empty_column_is_named(cli):
    write("all.csv", {"dose": DOSE, "note": [""] * 60, "y": SCORE})
    Path("s.toml").write_text('[problem]\nkind = "robust"\ndata = "all.csv"\ntarget = "y"')
    assert "column 'note' is empty" in cli("simulate", "s.toml", status=2).err


def test_predict_reads_rows_as_the_fit_did(cli, fit):
    np.savetxt("all.txt", np.column_stack([2 * DOSE + 1, DOSE]))
    problem = {"kind": "least_squares", "data": "all.txt", "target": "y", "missing": [-999]}
    fit("simulate", "--out", "m", problem=problem | {"columns": ["y", "x"]}, network={"agents": 2})
    for text in ("0 4\n0 -999\n", "4\n-999\n", "x,note\n4,a\n-999,b\n"):
        Path("new.txt").write_text(text)
        assert_allclose(predictions(cli("predict", "m", "new.txt").out), [9, np.nan])


def test_out_holds_the_result_its_history_and_a_plot(cli):
    printed = json.loads(cli("simulate", STORED / "scenario-1.toml", "--json", "--out", "a/b").out)
    assert peeropt.Result.load("a/b").to_dict() == printed
    with open("a/b/history.csv") as file:
        objectives = [float(row["objective"]) for row in csv.DictReader(file)]
    assert objectives == [survey["objective"] for survey in printed["history"]]
    assert Path("a/b/convergence.png").read_bytes().startswith(b"\x89PNG")
    assert peeropt.Result.load("a/b").plot().axes[1].lines[0].get_ydata().tolist() == objectives


@pytest.mark.parametrize("folder", ["file", "file/below", "taken"])
def test_a_bad_folder_is_refused_before_the_run(cli, folder):
    Path("file").touch()
    Path("taken/result.json").mkdir(parents=True)
    printed = cli("simulate", "--out", folder, status=2)
    assert folder in printed.err and printed.err.count("\n") == 1 and not printed.out


def test_files_of_version_1_still_open():
    """Never write these again: they stand for what users have on their disks."""
    rows = np.genfromtxt(STORED / "rows.csv", delimiter=",", names=True, dtype=None)
    design = np.column_stack([rows["dose"], rows["ward"] == "b", np.ones(len(rows))])
    pooled = sm.Logit(rows["well"], design).fit(disp=0)
    stored = peeropt.Result.load(STORED / "result-1.json")
    assert_allclose(stored.predict(STORED / "rows.csv"), pooled.predict(), rtol=1e-7)
    assert_allclose(stored.details["standard_errors"], pooled.bse, rtol=1e-6)
    assert_allclose(peeropt.simulate(STORED / "scenario-1.toml").x, pooled.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 2}, "has version 2"),
        ({"solution": "many"}, "damaged"),
        ({"solution": [1.0]}, "1 coefficients"),
        ({"coding": {"version": 1}}, "damaged"),
        ({"coding": None}, "only a regression"),
        ({"status": "stopped"}, "no model"),
    ],
)
def test_a_result_that_is_no_model_is_refused(cli, changes, words):
    stored = json.loads((STORED / "result-1.json").read_text())
    Path("model.json").write_text(json.dumps(stored | changes))
    assert words in cli("predict", "model.json", STORED / "rows.csv", status=2).err


def test_the_network_section_takes_the_keys_that_its_errors_suggest(cli, fit):
    Path("sites.csv").write_text("id;x;y\nŁódź;1,250;0\nPłock;2,500;0\n", encoding="cp1250")
    sections = {"problem": {"kind": "least_squares"}, "network": {"positions": "sites.csv"}}
    sections["network"] |= {"decimal": ",", "encoding": "cp1250"}
    assert [agent["id"] for agent in fit(**sections)["agents"]] == ["Łódź", "Płock"]
    said = cli("simulate", "fit.toml", "--set", "network.decimal=", status=2).err
    assert "`decimal`" in said and "[network]" in said


def test_nrc_locates_targets_that_have_no_bounds(cli, fit):
    x, y = np.array([[0, 9, 9, 0], [0, 0, 7, 8]])
    ranges = np.hypot(x - 3, y - 2)
    write("r.csv", {"sensor": list("abcd"), "x": x, "y": y, "target": ["t"] * 4, "range": ranges})
    result = fit(problem={"kind": "localization", "data": "r.csv"}, method={"name": "nrc"})
    assert_allclose(result["solution"], [3, 2], rtol=1e-7)
    assert "bounds" in cli("simulate", "localization", "--set", "method.name=nrc", status=2).err


FACTORIES = """
import peeropt
def around(center):
    return peeropt.Cost(lambda x: (x - center) ** 2, lambda x: 2 * (x - center))
def from_file(data):
    return around(float(data.read_text()))
listed = [around(2), around(8)]
def broken():
    return 1 / 0
def wrong():
    return 3
"""


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        ("around", 0.5),
        ("from_file", 15),
        ("listed", 5),
        ("broken", "ZeroDivisionError"),
        ("wrong", "must be a peeropt.Cost"),
        ("arond", "Did you mean 'around'"),
    ],
)
def test_what_a_scenario_may_name_as_its_cost(tmp_path, cost, expected):
    (tmp_path / f"costs_{cost}.py").write_text(FACTORIES)
    for name in ("10", "20"):
        (tmp_path / name).write_text(name)
    problem = {"kind": "custom", "start": [0], "data": ["10", "20"], "cost": f"costs_{cost}:{cost}"}
    scenario = peeropt.Scenario({"problem": problem}, tmp_path)
    if isinstance(expected, str):
        with pytest.raises(peeropt.InputError, match=expected):
            peeropt.simulate(scenario)
    else:
        assert_allclose(peeropt.simulate(scenario).x, [expected])
