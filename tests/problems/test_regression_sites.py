"""Several files, one model: columns, levels, labels, gaps and predictions."""

from functools import reduce
from itertools import permutations

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pooling import Pool

from agent_service.data.tables import TableSettings, read_table
from agent_service.errors import InputError
from agent_service.problems.base import Seat, Source
from agent_service.problems.regression import predict

COLOURS = (
    "size,colour,y|1.5,red,3|2.5,green,4.5|4,red,7|?,pink,1",
    "Y, COLOUR ,Size|2,blue,1|6,green,3|5,blue,3.5|1,NA,2|,red,2",
    "size,colour,y|?,red,1|2,,1",
)


@pytest.fixture
def fit(tmp_path):
    def pool(*texts, kind="least_squares", **keys):
        return Pool({"kind": kind, "target": "y", **keys}, write(tmp_path, "site", *texts))

    return pool


def write(folder, stem, *texts):
    paths = [folder / f"{stem}{index}.csv" for index in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text.replace("|", "\n") + "\n")
    return paths


def labelled(labels):
    return "|".join(["a,y", *(f"{row},{label}" for row, label in enumerate(labels.split()))])


def test_columns_and_levels_are_matched_across_sites(fit):
    pool = fit(*COLOURS)
    design = [[1.5, 0, 1], [2.5, 1, 0], [4, 0, 1], [1, 0, 0], [3, 1, 0], [3.5, 0, 0]]
    best = sm.OLS([3, 4.5, 7, 2, 6, 5], sm.add_constant(np.array(design), prepend=False)).fit()
    result = pool.result()
    assert result["names"] == ["size", "colour[green]", "colour[red]", "intercept"]
    assert_allclose(result["solution"], best.params)
    assert_allclose(result["confidence_intervals"], best.conf_int())
    assert [tuple(site.report().values())[:2] for site in pool.sites] == [(3, 1), (3, 2), (0, 2)]


def test_any_order_of_merging_gives_one_frame(fit):
    pool = fit(*COLOURS, "colour,y,size|red,2,9")
    site = pool.sites[0]
    for order in permutations(pool.summaries):
        assert site.merge(*order[:2]) == site.merge(order[1], order[0])
        agreed = site.agree(reduce(site.merge, order), 4, True)
        assert agreed["coding"] == pool.agreed["coding"]
        assert_allclose(agreed["units"]["scales"], pool.agreed["units"]["scales"], rtol=1e-13)


def test_working_units_are_carried_over_while_they_suit_the_data(fit):
    first = "a,y|1,2|2,3|4,4|5,8"
    old, new = fit(first), fit(first, "a,y|2,1|7,9")
    carried = new.sites[0].carry(old.agreed, new.agreed)
    models = [site.model(carried, 2) for site in new.sites]
    x = np.array([0.3, -2])
    slope, intercept = old.model.to_user(x)
    assert_allclose(models[1].to_user(x), [slope, intercept])
    residuals = slope * np.array([1, 2, 4, 5, 2, 7]) + intercept - [2, 3, 4, 8, 1, 9]
    assert_allclose(sum(model.cost.value(x) for model in models), residuals @ residuals)
    assert carried["rows"] == 6
    for other in ("a,y|100,2|200,3|400,4|500,8", "a,y|91,2|92,3|94,4|95,8", "b,y|1,2|5,8"):
        assert old.sites[0].carry(old.agreed, fit(other).agreed) is None


def test_numbers_as_categories_have_one_spelling(fit):
    pool = fit("g,y|10.0,1|2.0,2|1.0,3", "g,y|1,2|2,5|3+,1", categorical=["G"])
    assert pool.model.names == ["g[2]", "g[10]", "g[3+]", "intercept"]
    assert_allclose(pool.result()["solution"], [1, -1.5, -1.5, 2.5])


@pytest.mark.parametrize(
    ("first", "second", "levels"),
    [
        ("True False", "TRUE FALSE", ["False", "True"]),
        ("\uff21 b", "A B", ["A", "b"]),
        ("038 38", "38 038", ["038", "38"]),
        ("1.1 1.10", "1.10 1.1", ["1.1", "1.10"]),
        ("01 02", "1 2", ["1", "2"]),
        ("AA Aa", "Aa AA", ["AA", "Aa"]),
    ],
)
def test_spellings_are_one_level_unless_a_file_has_both(fit, first, second, levels):
    texts = ["g,y|{},1|{},5".format(*first.split()), "g,y|{},2|{},8".format(*second.split())]
    result = fit(*texts, categorical=["g"]).result()
    assert result["coding"]["columns"][0]["levels"] == levels
    gap = 1 if first.split() == second.split()[::-1] else 5
    assert_allclose(abs(result["solution"][0]), gap)


def test_without_an_intercept_the_first_category_keeps_every_level(fit):
    pool = fit("g,h,y|F,u,10|M,u,20|F,v,11", "g,h,y|M,v,21|F,u,10", intercept=False)
    assert pool.model.names == ["g[F]", "g[M]", "h[v]"]
    assert_allclose(pool.result()["solution"], [10, 20, 1])


def test_the_reference_level_can_be_chosen(fit):
    result = fit("g,y|a,1|b,3", "g,y|c,7|b,3", reference={"G": "b"}).result()
    assert result["names"] == ["g[a]", "g[c]", "intercept"]
    assert_allclose(result["solution"], [-2, 4, 3])


def test_a_column_may_be_called_intercept(fit):
    assert fit("intercept,y|1,2|2,4").model.names == ["intercept", "(intercept)"]


def test_each_file_has_its_own_keys(fit):
    files = {"site1.csv": {"decimal": ",", "missing": 7}, "2": {"positive": 2}}
    texts = "a,y|1.5,0|-9,1|7,1", "a;y|1.500;0|-9;1|7;1", "a,y|4,1|5,2"
    pool = fit(*texts, kind="logistic", missing={"a": -9}, files=files)
    assert [list(site.rows.features[0].values) for site in pool.sites] == [[1.5, 7], [1500], [4, 5]]
    assert [list(model.cost.target) for model in pool.models] == [[0, 1], [0], [0, 1]]


def test_sparse_sites_with_different_widths(fit):
    texts = "1 1:2|3 1:1 2:1|2 2:5", "4 1:1 3:2|1 3:1|0 2:1"
    design = [[2, 0, 0], [1, 1, 0], [0, 5, 0], [1, 0, 2], [0, 0, 1], [0, 1, 0]]
    design = sm.add_constant(np.array(design), prepend=False)
    for features, columns in [(None, [0, 1, 2, 3]), ([3, 1], [2, 0, 3])]:
        result = fit(*texts, target=None, features=features, format="libsvm").result()
        best = sm.OLS([1, 3, 2, 4, 1, 0], design[:, columns]).fit()
        assert_allclose(result["solution"], best.params)


@pytest.mark.parametrize(
    ("first", "second", "positive"),
    [
        ("1 0 1", "0 0", None),
        ("+1 -1 1.0", "0 0.0", None),
        ("Yes no YES", "FALSE false", None),
        ("spam ham Spam", "ham ham", "spam"),
        ("ill well sick", "well fine", ["ill", "sick"]),
        ("2 1 2", "1 1", 2),
        ("0 1 0", "-1 1", 0),
        ("3 0 1", "0 0", "> 0"),
        ("1 0 1", "no no", "yes"),
        ("1 0 1", "no no", True),
        (">50K <=50K >50K", "<=50K <=50K", ">50K"),
    ],
)
def test_labels(fit, first, second, positive):
    pool = fit(labelled(first), labelled(second + " ?"), kind="logistic", positive=positive)
    assert [list(model.cost.target) for model in pool.models] == [[1, 0, 1], [0, 0]]


def test_rows_without_weight_are_left_out(fit):
    pool = fit("a,y,w|1,2,1|2,9,0|3,4,NA|4,5,2", weight="w")
    assert pool.sites[0].report() == {
        "rows": 2,
        "rows_left_out": 2,
        "file": "site0.csv",
        "missing": {"w": 1},
        "zero": {"w": 1},
    }
    result = pool.result()
    assert_allclose(result["solution"], [1, 1])
    assert "standard_errors" not in result


def ids(count, repeats=1):
    return "|".join(["name,y", *(f"p{row % count},{row}" for row in range(count * repeats))])


@pytest.mark.parametrize(
    ("texts", "keys", "message"),
    [
        (["age,y|1,2", "ages,y|1,2"], {}, "site1.csv .* has no column 'age'.*Did you mean 'ages'"),
        (["a,y|1,2", "a,b,y|1,2,3"], {}, "site0.csv .* no column 'b', which site1.csv"),
        (["a,y|1,2", "b,y|1,2"], {"features": ["a"]}, "site1.csv has no column 'a'"),
        (["a,y|1,2", "a,z|1,2"], {"target": 2}, "'y' at site0.csv .*, but 'z' at site1.csv"),
        (["a,y|1,2", "a,y|low,2"], {}, "'a' holds words at site1.csv .* numbers at site0.csv"),
        (["a,y|1,2|2,3|oops,4"], {}, "row 4, column 'a'.*oops.*categorical"),
        ([ids(12)], {}, "column 'name'.*like an id"),
        ([ids(201, 2)], {}, "column 'name'.*201 different values"),
        ([ids(150, 3), ids(150, 3).replace("p", "q")], {}, "'name' has more than 200"),
        (["a,y|1,2"], {"target": None}, "problem.target is missing"),
        (["a,y|1,2"], {"features": ["a", "y"]}, "'y' is the target"),
        (["a,y|1,2"], {"features": ["a", "A"]}, "listed twice"),
        (["a,y|1,2"], {"categorical": ["y"]}, "not among the features"),
        (["a,y|1,2"], {"features": [], "intercept": False}, "nothing to fit"),
        (["a,y|1,2"], {"positive": 2}, "positive is for"),
        (["a,y|1,2|?,3"], {"weight": "a", "kind": "logistic"}, "cannot tell"),
        (["a,y|1,2|-1,3"], {"weight": "a"}, "row 3, column 'a'.*negative"),
        (["a,y|1,2|1e200,3"], {}, "column 'a' holds numbers above"),
        (["a,y|?,2|1,?"], {}, "no site has a complete row"),
        (["a,y|1,2|2,-3"], {"kind": "poisson"}, "row 3, column 'y'.*negative"),
        (["a,y|1,0|2,0"], {"kind": "poisson"}, "no finite"),
        ([labelled("ham spam")], {"kind": "logistic"}, "ham, spam.*problem.positive"),
        ([labelled("0 0.2 1")], {"kind": "logistic"}, "proportions.*problem.trials"),
        (
            [labelled("a b c")],
            {"kind": "logistic", "positive": "a", "negative": "b"},
            "row 4.*'c' is in neither",
        ),
        (["n,y|5,6"], {"kind": "logistic", "trials": "n"}, "row 2.*6 is no whole number"),
        (["n,y|5,0.4"], {"kind": "logistic", "trials": "n"}, "counts the events"),
        (["n,y|5,2"], {"trials": "n"}, "trials is for"),
        (["n,y|5,2"], {"weight": "n", "offset": "n"}, "another role"),
        ([ids(6)], {}, "column 'name'.*other sites would learn them"),
        ([ids(6, 9).replace("name", "PatientID")], {}, "'PatientID'.*like an id"),
        (["a,y|1,2|2,3"], {"min_site_rows": 3}, "site0.csv.*2 usable rows"),
        (["g,y|u,2|u,3|v,1"], {"min_level_rows": 2}, "site0.csv.*'g': a level has fewer"),
        (["g,y|u,2|v,1"], {"reference": {"g": "w"}}, "no site has the level 'w'"),
        (["a,y|1,2|2,1"], {"reference": {"a": 1}}, "'a' is no categorical"),
        (["age,y|1,2"], {"missing": {"agee": 9}}, "'agee'.*site0.csv lacks.*Did you mean 'age'"),
        (["a,y|1,2"], {"files": {"site9.csv": {}}}, "no file is 'site9.csv'"),
        ([labelled("-1 0 1")], {"kind": "logistic"}, "cannot tell"),
        ([labelled("1 1"), labelled("yes")], {"kind": "logistic"}, "one class only: every"),
        ([labelled("a b")], {"kind": "logistic", "positive": "c"}, "one class only: no"),
        ([labelled("a b")], {"kind": "logistic", "positive": "> 0"}, "not a number"),
    ],
)
def test_bad_input(fit, texts, keys, message):
    with pytest.raises(InputError, match=message):
        fit(*texts, **keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [("size,colour,y|1,pink,2", "'colour' holds values"), ("size,y|1,2", "no column 'colour'")],
)
def test_a_late_site_must_fit_the_coding(fit, tmp_path, text, message):
    pool = fit(*COLOURS)
    late = pool.problem.open(Source(*write(tmp_path, "late", text)), Seat("3", 3, 3, 1))
    with pytest.raises(InputError, match=message):
        late.model(pool.agreed, 4)


def test_predict(fit, tmp_path):
    coding = fit(*COLOURS).result()["coding"]
    good, bad = (
        read_table(path, TableSettings())
        for path in write(
            tmp_path, "new", "Colour,size|red,2|blue,1|?,1|green,?", "colour,size|red,1|pink,1"
        )
    )
    solution, score = [0.5, 7, -3, 1], np.array([-1, 1.5, np.nan, np.nan])
    assert_allclose(predict("robust", coding, solution, good), score)
    assert_allclose(predict("poisson", coding, solution, good), np.exp(score))
    assert_allclose(predict("logistic", coding, solution, good), (1 + np.tanh(score / 2)) / 2)
    with pytest.raises(InputError, match=r"row 3, column 'colour'.*'pink'"):
        predict("robust", coding, solution, bad)
    with pytest.raises(InputError, match="version 3"):
        predict("robust", coding | {"version": 3}, solution, good)
    with pytest.raises(InputError, match="3 coefficients"):
        predict("robust", coding, solution[1:], good)


@pytest.mark.parametrize("gap", ["#NULL!", "#NV", "#N/D", "#\u041d/\u0414", ".a", ".Z", "._"])
def test_other_programs_gaps_are_missing_in_any_column(fit, gap):
    text = f"a,g,y|1,u,1|{gap},u,0|2,{gap},1|3,v,{gap}|4,v,0|5,u,0|6,v,1"
    pool = fit(text, kind="logistic")
    assert pool.model.names == ["a", "g[v]", "intercept"]
    assert pool.sites[0].report()["missing"] == {"a": 1, "g": 1, "y": 1}


@pytest.mark.parametrize(
    "error", ["#DIV/0!", "#NAME?", "#WERT!", "#\u00a1REF!", "#####", "Err:502"]
)
def test_a_failed_formula_is_no_level(fit, error):
    text = f"g,y|u,1|{error},2|v,3|u,4"
    with pytest.raises(InputError, match=r"row 3, column 'g'.*spreadsheet's error"):
        fit(text)
    assert fit(text, missing=[error]).result()["rows"] == 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("kind", "outcome"), [("logistic", 0), ("logistic", 1), ("poisson", 0)])
def test_a_site_of_one_outcome_leaves_the_other_coefficients(fit, kind, outcome):
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=90).round(2), np.arange(90) // 40
    y = np.where(site == 2, outcome, rng.logistic(x) > 0)
    texts = ["|".join(["x,y", *map("{},{}".format, x[site == k], y[site == k])]) for k in range(3)]
    pool = fit(*texts, kind=kind, site_intercepts=True)
    family = sm.families.Binomial() if kind == "logistic" else sm.families.Poisson()
    best, result = sm.GLM(y, np.c_[x, np.eye(3)[site]], family).fit(tol=1e-10), pool.result()
    assert result["names"] == ["x", "intercept[site0.csv]", "intercept[site1.csv]"]
    assert_allclose(result["solution"], best.params[:3], 1e-6)
    assert_allclose(result["standard_errors"], best.bse[:3], 1e-6)
    assert "site2.csv" in pool.models[2].warnings[0] and "events" in pool.models[2].warnings[0]
    with pytest.raises(InputError, match="one outcome only at each site"):
        fit(texts[2], texts[2], kind=kind, site_intercepts=True)
