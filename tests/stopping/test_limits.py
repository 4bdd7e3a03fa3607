"""Private limits, kinks and shared resources: a slice of `limit_verdicts.py`."""

import pytest
from limit_verdicts import FAMILIES, trial

FAULTS = [
    {"kind": "loss", "probability": 0.2},
    {"kind": "crash", "agents": [1], "start_s": 0.1, "duration_s": 0.2},
]


@pytest.mark.parametrize("family", FAMILIES)
def test_verdicts_are_true(family):
    for seed, faults in ((1, []), (3, FAULTS)):
        outcome, line = trial(seed, family, faults=faults)
        assert outcome == "true", line


@pytest.mark.parametrize("family", ["hinge", "allocation"])
def test_live_agents_agree_under_loss_and_a_restart(family):
    outcome, line = trial(2, family, faults=FAULTS, live=True, processes=1)
    assert outcome == "true", line


@pytest.mark.parametrize("family", ["linear", "quadratic", "dispatch"])
def test_own_lengths_need_no_help_from_newton(family):
    outcome, line = trial(3, family, faults=FAULTS, method="nrc")
    assert outcome == "true" and "updates by nrc" in line, line
