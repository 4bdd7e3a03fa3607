"""Files that the second release wrote. Never write them again: users have such on their disks."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import peeropt

STORED = Path(__file__).with_name("stored")


@pytest.fixture(scope="module")
def pooled():
    north = pd.read_csv(STORED / "north.csv", na_values=-999).dropna().assign(north=1)
    south = pd.read_csv(STORED / "south.csv", sep=";", decimal=",").assign(north=0)
    rows = pd.concat([north, south])
    design = np.column_stack([rows.dose, rows.ward == "a", rows.north, 1 - rows.north])
    model = sm.GLM(1.0 * (rows.well == "yes"), design, sm.families.Binomial(), offset=rows.risk)
    return model.fit(cov_type="HC0", tol=1e-12)


def test_a_scenario_with_keys_for_sites_runs_as_it_is(pooled):
    result = peeropt.simulate(STORED / "scenario-1-sites.toml")
    assert result.success
    assert_allclose(result.x, pooled.params, rtol=1e-7)
    assert_allclose(result.details["standard_errors"], pooled.bse, rtol=1e-6)


def test_a_result_with_site_intercepts_opens_whole_and_predicts(pooled):
    path = STORED / "result-1-sites.json"
    stored = peeropt.Result.load(path)
    written, kept = json.loads(path.read_text()), stored.to_dict()
    assert {key: kept[key] for key in written} == written
    assert_allclose(stored.details["p_values"], pooled.pvalues, rtol=1e-5)
    expected = pooled.predict()[-30:]
    assert_allclose(stored.predict(STORED / "south.csv"), expected, rtol=1e-7)
