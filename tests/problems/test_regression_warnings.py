"""Sites that disagree draw a warning, and sites that merely differ draw none."""

import json
import re
from functools import reduce

import numpy as np
import pytest
from pooling import Pool

from agent_service.problems import parse_problem
from agent_service.problems.regression.columns import Column
from agent_service.problems.regression.rows import Rows
from agent_service.problems.regression.site import RegressionSite
from agent_service.problems.regression.summaries import Origin

RANDOM = np.random.default_rng(2)
KILOS, FEVER = RANDOM.normal(78, 14, (2, 40)), RANDOM.normal(37.2, 0.7, (2, 40))
INCOME, AGE = RANDOM.lognormal(10, 0.8, (2, 40)), RANDOM.integers(20, 95, 40)
COIN = np.arange(40) % 2


def warnings_of(pool):
    return list(dict.fromkeys(text for model in pool.models for text in model.warnings))


@pytest.fixture
def warned(tmp_path):
    """The warnings on files a.csv, b.csv, ... that hold these values in the column `name`."""

    def run(*sites, name="x", **keys):
        files = [tmp_path / f"{letter}.csv" for letter in "abcd"[: len(sites)]]
        for path, values in zip(files, sites, strict=True):
            cells = values.split() if isinstance(values, str) else values
            lines = [f"{cell},{row % 3 - 1}" for row, cell in enumerate(cells)]
            path.write_text("\n".join([f"{name},{'x' if name == 'y' else 'y'}", *lines]))
        kind = "logistic" if name == "y" else "least_squares"
        return warnings_of(Pool({"kind": kind, "target": "y"} | keys, files))

    return run


@pytest.mark.parametrize(
    ("sites", "keys", "warning"),
    [
        ([KILOS[0] * 1000, KILOS[1]], {}, "'x'.* 1000 times smaller at b.csv .* than at a.csv"),
        ([KILOS[0], KILOS[1], KILOS[0] * 2.2046], {}, r"2\.\d times smaller .* than at c.csv"),
        ([FEVER[0], FEVER[1] * 1.8 + 32], {}, "times smaller at a.csv"),
        ([INCOME[0], INCOME[1] / 12], {}, "times smaller at b.csv"),
        ([KILOS[0], [0] * 9], {}, "0 in every row at b.csv"),
        ([AGE, [*AGE, -999]], {}, r'b.csv .*\'x\': -999 .*missing = \{"x" = \[-999\]\}'),
        ([COIN, COIN + 1], {}, "a.csv .* has '0', where b.csv .* has '2'"),
        ([[*AGE, 999]], {}, "999 lies far"),
        ([[*AGE, -999, -888]], {}, r"= \[-999, -888\]"),
        ([[*COIN, -9, -8]], {}, r"= \[-9, -8\]"),
        ([AGE, [-999] * 9], {}, "b.csv .*-999 lies far"),
        (["<b>5</b> <b>7.5</b> <b>5</b>"], {}, "'<b>5</b>' looks like a number"),
        (["**5** **7** **5**"], {}, "looks like a number"),
        (["north south <i>north</i>&nbsp; south"], {}, "</i>.*'north' .* different levels"),
        ([[*COIN, 9, 9]], {}, "9 lies far"),
        ([AGE, ["?"] * 5], {}, "b.csv .*none of its 5 rows.*'x' is missing in 5"),
        (["5% 7% 5% 7%"], {}, "'5%' looks like a number"),
        (["3/1/2021 4/1/2021 3/1/2021"], {}, "dates"),
        ([np.arange(7001, 7041)], {}, "ids"),
        (["EU NA AS EU"], {}, "not_missing"),
        (["u v u v"], {"subset": "x != 'vv'"}, "subset leaves out no row"),
        (["1 2 UNK 2"], {"categorical": ["x"]}, r"'UNK' looks like a code.*\[.UNK.\]"),
        (["1 2 -9 2"], {"formula": "y ~ C(x)"}, "'x': '-9' looks like a code"),
        ([[*AGE, 999]], {"formula": "y ~ log(x)"}, "'x': 999 lies far"),
        ([KILOS[0] * 1000, KILOS[1]], {"formula": "y ~ log(x)"}, "'x'.* 1000 times smaller"),
        (["male Male female male"], {}, "'Male' at a.csv .* 'male' .* different levels"),
        (["ex-smoker never", "ex_smoker never"], {}, "'ex-smoker' at a.csv .* 'ex_smoker' at b"),
        (["north north. south north"], {}, "'north.' at a.csv .* different levels"),
        (["038 V1 V1", "38 V1 V1"], {"categorical": ["x"]}, "'038' at a.csv .* one level"),
        (["M F M", "man woman man"], {}, "a.csv .* has 'F', 'M', where b.csv .* 'man'"),
        (["M F " * 9, "M W " * 9], {}, "has 'F', where b.csv .* has 'W'"),
        (
            ["Yes No", "No Unknown Yes"],
            {"name": "y", "positive": "Yes"},
            r'missing = \["Unknown"\]',
        ),
        (
            ["Dead Alive", "Alive Died"],
            {"name": "y", "positive": "Dead"},
            "b.csv .*no row is positive",
        ),
        (["0 1", "1 2"], {"name": "y", "positive": "> 0"}, "b.csv .*every row is positive"),
        (["0 1", "1 2"], {"name": "y", "positive": 1}, "'0' at a.csv .*'2' at b.csv"),
        (["0 1 0 1 99"], {"name": "y", "positive": "> 0"}, "99 lies far"),
    ],
)
def test_disagreement_is_named(warned, sites, keys, warning):
    found = warned(*sites, **keys)
    assert any(re.search(warning, text) for text in found), found


@pytest.mark.parametrize(
    ("sites", "keys"),
    [
        (KILOS, {}),
        (INCOME * [[1], [3]], {}),
        ([AGE // 2 + 40, AGE % 17], {}),  # A children's hospital.
        ([[120] * 9, [4500] * 9], {}),  # Each site's number of beds.
        ([KILOS[0] * 1.3**power for power in range(4)], {}),
        ([[0, 1, 1, 1, 1, 1, 1, 2] * 30, [0, 2, 2, 2, 2, 2, 2, 1] * 30], {}),
        ([COIN, [0] * 9], {}),
        ([COIN * 2 + 3, COIN + 5, [3, 4, 5, 6] * 5], {}),  # Grades, of which some sites have two.
        (["<5 5-9 >9 " * 3], {}),
        ([[*AGE, 99, 99, 99]], {}),
        ([[-1, 0, 1] * 5], {}),
        ([range(1, 41), range(41, 81)], {}),
        (["True False True", "TRUE FALSE TRUE"], {}),
        (["a b c " * 9, "a b " * 9], {}),
        (["A+ A- A B " * 3], {}),
        (["+ - + -"], {}),
        (["a b unknown a"], {"not_missing": "Unknown"}),
        ([KILOS[0], [*KILOS[1], *[-999] * 900]], {"subset": "x > 0"}),
        (["north " * 9, "south " * 9], {}),
        (["5% 7% 5% 7%"], {"categorical": ["x"]}),
        ([[*AGE, -999]], {"missing": -999}),
        (["yes no", "1 0", "FALSE FALSE"], {"name": "y"}),
        (["a b c"], {"name": "y", "positive": "a", "negative": ["b", "c"]}),
        (["0 1", "1 2"], {"name": "y", "files": {"b.csv": {"positive": 2}}}),
    ],
)
def test_mere_differences_draw_no_warning(warned, sites, keys):
    assert warned(*sites, **keys) == []


def test_an_exposure_is_no_offset(warned):
    (warning,) = warned([2, 400, 31], kind="poisson", offset="x", missing={"y": -1})[:1]
    assert "column 'x'" in warning and "logarithm" in warning


def test_among_many_sites_the_summary_stays_small_and_finds_the_odd_one():
    problem = parse_problem({"kind": "least_squares"})

    def site(index, unit):
        levels = sorted(RANDOM.choice(list("abcdefgh"), 3, replace=False))
        features = [
            Column("noise", RANDOM.normal(size=6)),
            Column("mass", RANDOM.normal(78, 14, 6) * unit),
            Column("group", np.arange(6.0) % 3, levels),
        ]
        rows = Rows(features, Column("y", RANDOM.normal(size=6)), np.ones(6))
        return RegressionSite(problem, rows, Origin(str(index), index, f"{index}.csv"))

    sites = [site(index, 1000 if index == 271 else 1) for index in range(600)]
    summaries, first = [one.summary() for one in sites], sites[0]
    merged = [reduce(first.merge, order) for order in (summaries, summaries[::-1])]
    assert len(json.dumps(merged[0])) < 4 * len(json.dumps(summaries[0]))
    forward, backward = (first.agree(one, 600, True)["warnings"] for one in merged)
    assert forward == backward
    (warning,) = (text for text in forward if "'group'" not in text)
    assert "'mass'" in warning and "than at 271.csv" in warning


def test_no_folder_and_no_rare_label_leaves_a_site(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,ill\n2,ill\n3,well\n4,well\n5,rarity\n")
    keys = {"kind": "logistic", "target": "y", "positive": "ill", "min_level_rows": 2}
    sent = json.dumps(Pool(keys, [tmp_path / "a.csv"]).summaries)
    assert "a.csv" in sent and tmp_path.name not in sent and "rarity" not in sent


def test_public_data_draws_only_the_true_warning(public_data):
    wine = sorted((public_data / "wine").glob("*.csv"))
    assert warnings_of(Pool({"kind": "least_squares", "target": "quality"}, wine)) == []
    for name, target in [("housing.csv", "MEDV"), ("spambase.csv", "spam")]:
        keys = {"kind": "least_squares", "target": target}
        assert warnings_of(Pool(keys, public_data / name, 3)) == []
    heart = sorted((public_data / "heart").glob("*.data"))
    keys = {"kind": "logistic", "features": [*range(1, 11)], "target": 14, "positive": "> 0"}
    (warning,) = warnings_of(Pool(keys, heart))  # Cholesterol was not measured there.
    assert "'5': it is 0 in every row at processed.switzerland.data" in warning
