"""Formulas and subsets: against statsmodels, at their edges, and under a fuzzer."""

import json
import math
from contextlib import suppress

import formulas
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pooling import Pool

import peeropt
from agent_service.data.tables import read_table
from agent_service.errors import InputError
from agent_service.problems import parse_problem
from agent_service.problems.regression import predict
from agent_service.problems.regression.formula.expressions import parse_condition, parse_expression
from agent_service.problems.regression.formula.terms import parse_formula
from agent_service.problems.regression.formula.values import evaluate, truth
from peeropt.api.checking import check

NAN = math.nan
SMALL = """a,b,arm,ok,day,code
1,4,x,yes,2020-12-31,1
2,0,Y,no,2021-01-01,UNK
3,,z,yes,2021-06-01 08:00,2
,9,,,,
"""


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    return folder, *formulas.write_sites(folder)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    (path := tmp_path_factory.mktemp("small") / "small.csv").write_text(SMALL)
    return read_table(path)


@pytest.fixture
def fit(sites):
    folder, files, _ = sites
    return lambda **keys: Pool({"kind": "least_squares"} | keys, [folder / one for one in files])


@pytest.mark.parametrize("seed", range(25))
def test_drawn_formulas_match_statsmodels(sites, seed):
    assert formulas.compare(seed, *sites)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ age * arm", "age arm[b] arm[c] age:arm[b] age:arm[c] intercept"),
        ("y ~ 0 + sex + np.log(dose) + I(age**2)", "sex[f] sex[m] log(dose) I(age^2)"),
        ("y\u00a0~ AGE \u2212 1", "age"),
        ("y ~ 1", "intercept"),
        ("y ~ C(arm, Treatment(reference='b'))", "C(arm)[a] C(arm)[c] intercept"),
        ("y ~ relevel(factor(stage), ref = 3)", "C(stage)[1] C(stage)[2] intercept"),
        (
            "y ~ . - arm - `blood pressure` - days - ill - visits - sex - smoker - stage - dose",
            "age intercept",
        ),
    ],
)
def test_coefficients_are_named_as_the_formula_has_them(fit, formula, names):
    assert fit(formula=formula).model.names == names.split()


def test_a_formula_goes_with_the_other_keys(fit, sites):
    table = sites[2].assign(
        site=np.digitize(sites[2].index, [sites[2].index[k] for k in _starts(sites)])
    )
    keys = {"weight": "dose", "categorical": ["stage"], "reference": {"stage": 2, "sex": "m"}}
    result = fit(formula="y ~ stage + C(sex):age + age", site_intercepts=True, **keys).result()
    formula = "y ~ 0 + C(site) + C(stage, Treatment(2)) + age + C(sex, Treatment('m')):age"
    best = smf.wls(formula, table, weights=table.dose).fit()
    assert_allclose(result["solution"], np.roll(best.params, -3))
    assert_allclose(result["standard_errors"], np.roll(best.bse, -3))


def _starts(sites):
    folder, files, _ = sites
    return np.cumsum([len(read_table(folder / name)) for name in files[:-1]])


def test_a_dealt_table_with_a_condition_as_its_target(sites):
    folder, _, table = sites
    table.to_csv(folder / "all.csv", index=False)
    keys = {"kind": "logistic", "formula": "I(y > 1) ~ age * sex", "subset": "stage != 2"}
    result = Pool(keys, folder / "all.csv", 4).result()
    rows = table.assign(high=(table.y > 1) * 1).query("stage != 2")
    best = smf.glm("high ~ age * sex", rows, family=sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(
        result["solution"], best.params[["age", "sex[T.m]", "age:sex[T.m]", "Intercept"]]
    )
    assert result["rows"] == len(rows)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-a^2 + 2**-1", [-0.5, -3.5, -8.5, NAN]),
        ("a - 1 - 1 + 2^3^0 / 2 / 2", [-0.5, 0.5, 1.5, NAN]),
        ("log(b, 2) + a %% 2", [3, math.inf, NAN, NAN]),
        ("exp(-1 / b)", [math.exp(-0.25), math.inf, NAN, math.exp(-1 / 9)]),
        ("(a > 1) * b", [0, 0, NAN, NAN]),
        ("1 < a <= 2", [0, 1, 0, NAN]),
        ("a > 2 | b > 5", [0, 0, 1, 1]),
        ("a < 3 and b < 5", [1, 1, 0, 0]),
        ("b > 0 && log(b) > 2", [0, 0, NAN, 1]),
        ("not a == 1 or is.na(a)", [0, 1, 1, 1]),
        ("arm != 'y'", [1, 0, 1, NAN]),
        ("arm not in ('x', \u201cz\u201d)", [0, 1, 0, NAN]),
        ("code %in% c(2, 'UNK')", [0, 1, 1, NAN]),
        ("ok & ok == TRUE & ok == 1", [1, 0, 1, NAN]),
        ("'2021-01-01' <= day & day <= '2021-06-01'", [0, 1, 1, NAN]),
        ("arm == ok", [0, 0, 0, NAN]),
        ("a == '2'", [0, 1, 0, NAN]),
    ],
)
def test_values_are_those_of_r(small, text, values):
    assert_allclose(evaluate(small, parse_expression(text)), values)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "y + age"}, "a ~"),
        ({"formula": "y ~ age +"}, "at the end: expected a column"),
        ({"formula": "y ~ blood pressure"}, "character 11.*backticks"),
        ({"formula": "y ~ `age"}, "not closed"),
        ({"formula": "y ~ age^2"}, r"write I\(x\^2\)"),
        ({"formula": "y ~ 2 * age"}, r"inside I\(\)"),
        ({"formula": "y ~ y + age"}, "also among the terms"),
        ({"formula": "y ~ age - agee"}, "Did you mean 'age'"),
        ({"formula": "y ~ log(arm)"}, "column 'arm'.*not a number"),
        ({"formula": "y ~ log(smoker)"}, r"row \d+: log\(smoker\) is not a finite"),
        ({"formula": "y ~ age:offset(dose)"}, "interaction"),
        ({"formula": "y ~ C(arm, Treatment('q'))"}, "no site has the level 'q'"),
        ({"formula": "y ~ C(arm, Sum)"}, "only a reference level"),
        ({"formula": "Surv(days, ill) ~ age"}, "not supported: there are no Cox"),
        ({"formula": "y ~ age + cluster(arm)"}, "not supported"),
        ({"formula": "y ~ age + (1 | arm)"}, "random effects are not supported"),
        ({"formula": "y ~ __import__('os')"}, "not supported"),
        ({"formula": "y ~ I(age.__class__)"}, "no column"),
        ({"formula": "y ~ age", "features": ["age"]}, "takes the place of features"),
        ({"formula": "y ~ age", "target": "dose"}, "another target"),
        ({"formula": "y ~ 0 + age", "site_intercepts": True}, "no 0 or -1"),
        ({"formula": "y ~ " + "(" * 31 + "age" + ")" * 31}, "nested"),
        ({"formula": "y ~ I(" + "-" * 5000 + "age)"}, "nested"),
        ({"formula": "y ~ I(age" + "+1" * 4000 + ")"}, "on top of each other"),
        ({"formula": "y ~ age" + " " * 10_000}, "limit is 10,000"),
        ({"formula": "y ~ " + "*".join("abcdefg")}, "at most 6 factors"),
        ({"formula": "y ~ (" + "+".join(f"x{k}" for k in range(900)) + ")^6"}, "2,000 terms"),
        ({"formula": "y ~ C(age):C(days > 0):C(age + 1):C(age + 2)"}, "the limit is 20000"),
        ({"formula": "y ~ I(age^30):I(age^31)"}, "larger unit"),
        ({"target": "y", "features": ["age:arm"]}, "Write problem.formula"),
        ({"target": "y", "subset": "age = 50"}, "write =="),
        ({"target": "y", "subset": "age + 1"}, "must be a condition"),
        ({"target": "y", "subset": "arm > 'a'"}, "For words, use =="),
        ({"target": "y", "subset": "age > 200"}, "no site has a complete row in problem.subset"),
        ({"target": "y", "covariance": "cluster"}, "clustered errors are not supported"),
        ({"target": "y", "cluster": "arm"}, "clustered errors are not supported"),
        ({"kind": "cox"}, "Cox models are not supported"),
    ],
    ids=lambda given: json.dumps(given)[:50],
)
def test_bad_input_is_named(fit, keys, message):
    with pytest.raises(InputError, match=message):
        fit(**keys)


def test_cells_outside_the_subset_do_not_count(tmp_path):
    rows = "x,y,g\n1,yes,a\n2,no,b\n4,yes,b\n8,no,a\n3,no,a\n5,yes,a\n0,no,a\nlost,unsure,c\n"
    (tmp_path / "a.csv").write_text(rows)
    problem = {"kind": "logistic", "formula": "y ~ log(x) + g", "data": ["a.csv"]}
    problem["subset"] = "g != 'c' and x != 0"
    (site,) = check(peeropt.Scenario({"problem": problem}, tmp_path)).sites
    assert (site["rows"], site["excluded"], site["events"]) == (6, {"subset": 2}, 3)
    described = {column["name"]: column for column in site["columns"]}
    assert described["g"]["levels"] == {"a": 4, "b": 2}
    assert described["log(x)"]["mean"] == pytest.approx(math.log(960) / 6)


def test_a_row_outside_the_subset_is_predicted_if_it_can_be(fit, tmp_path):
    subset = "arm != 'c' and dose > 1"
    coding = fit(formula="y ~ arm + log(dose)", subset=subset).result()["coding"]
    (path := tmp_path / "new.csv").write_text("arm,dose\nb,2\na,0.5\nc,2\na,0\n")
    found = predict("least_squares", coding, [10, 1, 100], read_table(path))
    assert_allclose(found, [110 + math.log(2), 100 + math.log(0.5), NAN, NAN])
    (path := tmp_path / "odd.csv").write_text("arm,dose\nb,2\nd,2\n")
    with pytest.raises(InputError, match="never saw the level 'd'"):
        predict("least_squares", coding, [10, 1, 100], read_table(path))


_WORDS = [
    *("a", "b", "arm", "ok", "day", "`a`", "0", "1", "2.5", "1e999", "'x'", "TRUE", "."),
    *("I(", "C(", "log(", "offset(", "is.na(", "Q(", "np.power(", "Treatment(", "c(", "ref"),
    *"()[],+-*/:^~<>=!&|%`'\"\\\0",
    *("==", "<=", "**", " and ", " not ", " in ", " "),
]
_SOUP = st.lists(st.sampled_from(_WORDS), max_size=14).map("".join) | st.text(max_size=20)
_SOUND = st.recursive(
    st.sampled_from(["a", "b", "2", "0.5", '(arm == "it\'s")', "(a in [1, -2])", "is.na(b)"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(["", "-", "!", "log", "abs", "I"]), inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from([*"+-*/^<&|%", "=="]), inner)
    ),
)


@settings(max_examples=300)
@given(st.sampled_from(["", "a ~ ", "a ~ b +", "a ~ I(", "a > "]), _SOUP | _SOUND, _SOUP)
def test_any_text_is_read_or_refused(small, start, middle, end):
    for text in (start + middle, start + middle + ")", start + middle + end):
        with suppress(InputError):
            assert parse_formula(text, small.names).columns
            Pool({"kind": "least_squares", "formula": text}, [small.path])
        with suppress(InputError):
            assert truth(small, parse_condition(text)).shape == (4,)
            assert parse_problem({"kind": "robust", "subset": text}).subset == text


@settings(max_examples=150)
@given(_SOUND)
def test_a_name_means_what_was_written(small, text):
    """Predictions are made from the names of the coefficients."""
    written = parse_expression(text)
    assert parse_expression(str(written)) == written
