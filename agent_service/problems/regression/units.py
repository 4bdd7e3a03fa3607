"""Working units: the scaled and centered variables in which the cost's curvature is even.

Coefficient j is `scales[j] * x[j]`, and multiplies its column less `centers[j]`. The target is
measured from "target_center". The intercepts take up both shifts, so the objective is unchanged.
They begin at "start", in the units of the score, and the other coefficients at 0.
"score" is the size of a typical change in the score.
"""

import math
from functools import reduce

import numpy as np

from agent_service.problems.regression.coding import Part, count_intercepts, slope_parts
from agent_service.problems.regression.columns import match_level
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.settings import Json

# Working units are kept while each is within this factor of the ideal one. That worsens the
# Hessian's condition by a few hundred at most, which costs less than starting over.
_MOST_DRIFT = 4.0


def identity_units(size: int) -> Json:
    """The user's own units."""
    return {
        "centers": [0.0] * size,
        "scales": [1.0] * size,
        "target_center": 0.0,
        "score": 1.0,
        "start": 0.0,
    }


def working_units(problem: RegressionSettings, summary: Json, coding: Json) -> Json:
    total = summary["weight"]
    # A constraint on the intercept would have to follow the centers into every coefficient.
    centered = problem.intercept and not problem.constraints
    moments: dict[Part, tuple[float, float]] = {}
    for at, (column, agreed) in enumerate(zip(summary["columns"], coding["columns"], strict=True)):
        if "levels" not in column:
            moments[at, None] = _spread(column, total, centered)
        for level, weight in _weights(column, agreed).items() if "levels" in column else ():
            moments[at, level] = _indicator(weight / total, centered)
    spreads = [reduce(_product, map(moments.__getitem__, parts)) for parts in slope_parts(coding)]
    score, unit, curvature = _null_model(problem, summary, centered)
    # The penalty curves the cost as much as a column of this spread does.
    penalty = math.sqrt(2 * problem.l2 / (curvature * total))
    widths = [math.hypot(spread, penalty) or 1.0 for _, spread in spreads]
    if widths and not problem.separable:
        # Groups and balls keep their shape only under one scale for all columns.
        widths = [math.hypot(*widths) / math.sqrt(len(widths))] * len(widths)
    sites = [math.sqrt(weight / total) for *_, weight in summary.get("sites", ())]
    score -= summary["offsets"] / total
    shifts = centered and problem.kind in ("least_squares", "robust", "quantile")
    target_center = score if shifts else 0.0
    return {
        "centers": [center for center, _ in spreads] + [0.0] * count_intercepts(coding),
        "scales": (unit / np.array(widths + (sites or [1.0] * problem.intercept))).tolist(),
        "target_center": target_center,
        "score": unit,
        "start": score - target_center,
    }


def still_suit(old: Json, new: Json) -> bool:
    """Whether the units `old` are near enough to `new`, the ideal ones for the same variables."""
    ratios = np.divide(new["scales"], old["scales"])
    # A center that is off by a few spreads ties its coefficient to the intercept.
    shifts = np.subtract(new["centers"], old["centers"]) * new["scales"] / new["scales"][-1]
    return max(ratios.max(), 1 / ratios.min(), np.abs(shifts).max()) <= _MOST_DRIFT


def _weights(column: Json, agreed: Json) -> dict[str, float]:
    """The weight of each level, in all of its spellings."""
    weights = dict.fromkeys(agreed["levels"], 0.0)
    for level, weight in column["levels"].items():
        weights[match_level(level, agreed["levels"])] += weight
    return weights


def _product(a: tuple[float, float], b: tuple[float, float]) -> tuple[float, float]:
    """The center and spread of an interaction, were its factors independent. That is near enough
    for a unit, and needs no further totals from the sites."""
    return a[0] * b[0], math.hypot(a[0] * b[1], a[1] * b[0], a[1] * b[1])


def _spread(column: Json, total: float, centered: bool) -> tuple[float, float]:
    """A numeric column's center, and its root mean square about that center."""
    if not column["weight"]:
        return 0.0, column["size"] / 2
    deviation = math.sqrt(column["m2"] / column["weight"])
    if not deviation and column["weight"] < total * (1 - 1e-9):
        # The column may yet vary at sites of one row, which gave no moments.
        deviation = column["size"] / 2
    if centered:
        return column["mean"], deviation
    return 0.0, math.hypot(column["mean"], deviation)


def _indicator(share: float, centered: bool) -> tuple[float, float]:
    return (share, math.sqrt(max(share * (1 - share), 0))) if centered else (0.0, math.sqrt(share))


def _null_model(
    problem: RegressionSettings, summary: Json, centered: bool
) -> tuple[float, float, float]:
    """The best constant score, the size of a typical change in it, and a row's curvature there."""
    target, total = summary["target"], summary["weight"]
    if problem.kind == "logistic":
        no, yes = target["levels"]["0"], target["levels"]["1"]
        return math.log(yes / no), 1.0, (yes / total) * (no / total)
    if problem.kind == "hinge":
        return 0.0, 1.0, 1.0
    if problem.kind == "poisson":
        rate = target["mean"] or target["size"] / 2 or 1.0
        return math.log(rate), 1.0, rate
    unit = _spread(target, total, centered)[1] or target["size"] or 1.0
    if problem.kind == "quantile":
        return target["mean"], unit, 1 / unit
    return target["mean"], unit, 2 / (unit + problem.beta) if problem.kind == "robust" else 2.0
