"""Drawn formulas and subsets, fitted by a simulated network and by statsmodels on the pooled rows.

`python tests/formulas.py 0 2000` runs those seeds, and prints each that differs.
"""

import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import peeropt

# Each as peeropt names it, and as statsmodels is given it and names it.
NUMERIC = {
    "age": "age",
    "dose": "dose",
    "smoker": "smoker",
    "blood pressure": "Q('blood pressure')",
    "log(dose)": "np.log(dose)",
    "sqrt(age)": "np.sqrt(age)",
    "exp(-dose/4)": "np.exp(-dose / 4)",
    "I(age^2)": "I(age ** 2)",
    "I((age - 50)/10 * dose^0.5)": "I((age - 50) / 10 * dose ** 0.5)",
    "I(1/(dose + 1))": "I(1 / (dose + 1))",
}
CATEGORICAL = {
    "arm": "arm",
    "sex": "sex",
    "C(stage)": "C(stage)",
    "I(dose > 2)": "I(dose > 2)",
}
SUBSETS = {
    "age >= 30": "age >= 30",
    "age < 75 and arm != 'c'": "age < 75 and arm != 'c'",
    "stage %in% c(1, 3) | dose > 3": "stage in [1, 3] or dose > 3",
    "!(sex == 'f' & age > 70)": "not (sex == 'f' and age > 70)",
    "25 < age <= 78": "25 < age <= 78",
}
TARGETS = {"least_squares": "y", "logistic": "ill", "poisson": "visits"}
_FAMILIES = {"logistic": sm.families.Binomial, "poisson": sm.families.Poisson}
_SHAPES = (
    "{0}", "{0} + {1}", "{0}:{1}", "{0} * {1}", "{0} + {0}:{1}", "{0} / {1}", "({0} + {1}):{2}",
    "{0} * {1} - {0}", "({0} + {1} + {2})**2", "{0} * {1} * {2}", "{0}:{1}:{2}",
    "{0} * ({1} + {2}) - {0}:{2}", "{0}:{1} + {1}:{2}",
)  # fmt: skip


def write_sites(folder, rows=1500):
    """Three files, with their columns in different orders. Returns them, and all their rows."""
    rng = np.random.default_rng(5)
    table = pd.DataFrame(
        {
            "age": rng.integers(20, 85, rows),
            "dose": rng.lognormal(0.7, 0.6, rows).round(2),
            "smoker": rng.integers(0, 2, rows),
            "blood pressure": rng.normal(130, 15, rows).round(1),
            "arm": rng.choice(list("abc"), rows),
            "sex": rng.choice(list("fm"), rows),
            "stage": rng.integers(1, 4, rows),
            "days": rng.integers(50, 400, rows),
        }
    )
    score = (table.age - 50) / 60 + 0.3 * (table.arm == "b") - 0.2 * np.log(table.dose)
    table["y"] = np.exp(score + rng.normal(size=rows) / 2).round(3)
    table["ill"] = (rng.random(rows) < 1 / (1 + np.exp(-score))) * 1
    table["visits"] = rng.poisson(np.exp(score) * table.days / 100)
    table.loc[rng.random(rows) < 0.02, "blood pressure"] = np.nan
    table = table.drop(table.index[(table.index < rows // 5) & (table.arm == "a")])
    names = [f"{site}.csv" for site in "uvw"]
    for name, part in zip(names, np.array_split(table.index, [rows // 8, rows // 2]), strict=True):
        table.loc[part, rng.permutation(table.columns)].to_csv(folder / name, index=False)
    return names, table


def draw(seed):
    """A kind, our formula and subset, and those of statsmodels."""
    rng = random.Random(seed)
    kind, theirs = rng.choice(list(TARGETS)), NUMERIC | CATEGORICAL
    factors = rng.sample([*rng.sample(list(NUMERIC), 3), *CATEGORICAL], 5)
    shape = rng.choice(_SHAPES) + rng.choice(["", " + {3}", " + {3} + {4}", " + {3} * {4}"])
    shape = rng.choice(["{}", "{}", "{}", "0 + {}", "{} - 1", "1 + {}"]).replace("{}", shape)
    spelled = [f"`{one}`" if one == "blood pressure" else one for one in factors]
    if rng.random() < 0.3:  # As a statsmodels user would write it.
        spelled = [theirs[one] for one in factors]
    logs = kind == "least_squares" and rng.random() < 0.3
    ours = f"{'log(y)' if logs else TARGETS[kind]} ~ {shape.format(*spelled)}"
    reference = (
        f"{'np.log(y)' if logs else TARGETS[kind]} ~ {shape.format(*map(theirs.get, factors))}"
    )
    has_offset = kind != "least_squares" and rng.random() < 0.4
    ours += " + offset(log(days / 100))" * has_offset
    subset = rng.choice([None, None, None, *SUBSETS])
    return kind, ours, subset, reference, has_offset


def _factors(name):
    return frozenset(name.split(":"))


def _in_our_words(name):
    ours = {theirs: one for one, theirs in (NUMERIC | CATEGORICAL).items()}
    parts = (re.fullmatch(r"(.*?)(?:\[(?:T\.)?(\w+)\])?", part) for part in name.split(":"))
    return ":".join(
        ours.get(part[1], "intercept") + (f"[{part[2]}]" if part[2] else "") for part in parts
    )


def compare(seed, folder, files, table):
    """Raises AssertionError. False if the formula has no unique fit, and so proves nothing."""
    kind, formula, subset, reference, has_offset = draw(seed)
    rows = table.query(SUBSETS[subset]) if subset else table
    if kind == "least_squares":
        model = smf.ols(reference, rows)
    else:
        offset = np.log(rows.days / 100) if has_offset else None
        model = smf.glm(reference, rows, family=_FAMILIES[kind](), offset=offset)
    columns = model.exog / np.maximum(np.linalg.norm(model.exog, axis=0), 1e-300)
    if np.linalg.cond(columns) > 1e5:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        best = model.fit() if kind == "least_squares" else model.fit(tol=1e-13, maxiter=50)
    if (best.bse * np.linalg.norm(model.exog, axis=0)).max() > 1e6:  # A cell has no events.
        return False
    problem = {"kind": kind, "formula": formula, "data": files} | (
        {"subset": subset} if subset else {}
    )
    result = peeropt.simulate(peeropt.Scenario({"problem": problem}, folder))
    about = f"seed {seed}: {problem}"
    assert result.success, f"{about}: {result.message}"
    places = {_factors(name): place for place, name in enumerate(result.names)}
    expected = [_factors(_in_our_words(name)) for name in best.params.index]
    assert set(places) == set(expected) and len(result.names) == len(expected), about
    order = [places[name] for name in expected]
    assert result.details["rows"] == best.nobs, about
    assert_allclose((result.x[order] - best.params) / best.bse, 0, atol=1e-5, err_msg=about)
    assert_allclose(
        np.array(result.details["standard_errors"])[order], best.bse, 1e-5, err_msg=about
    )
    own = pd.read_csv(folder / files[0]).index
    fitted = best.fittedvalues.reindex(table.index[own]).to_numpy()
    known = ~np.isnan(fitted)
    assert_allclose(
        result.predict(folder / files[0])[known], fitted[known], 1e-5, 1e-6, err_msg=about
    )
    return True


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        sites, compared, failed = write_sites(Path(name)), 0, 0
        for number in range(*map(int, sys.argv[1:])):
            try:
                compared += compare(number, Path(name), *sites)
            except AssertionError as error:
                failed += 1
                print(error)
    print(f"{compared} match, {failed} differ")
    sys.exit(failed > 0)
