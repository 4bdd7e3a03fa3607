"""The coding that all sites agree on, which turns columns into a design matrix.

A coding is `{"version", "target", "positive", "intercept", "columns"}`. Each column has a "name",
and "levels" if it is categorical: the first is the reference, and each other one has a coefficient.
A column with `"reference": false` has one for every level. Three keys are optional: "offset" names
a column that is added to the score, "sites" lists those that each have an intercept, and "subset"
is the condition on the rows that were fitted.

A formula gives version 2. There the "offset" is an expression, and so is the name of a column that
is "derived". The coefficients are those of the "blocks": products of columns, each given by its
place and by whether all of its levels are used. In version 1, each column is a block.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.regression.columns import Column, match_level
from agent_service.settings import Json

PLAIN_VERSION, FORMULA_VERSION = 1, 2
MAX_LEVELS = 200

# A factor of one coefficient's column: its place, and the level that it indicates, if any.
Part = tuple[int, str | None]


def _blocks(coding: Json) -> Iterator[list[list[Part]]]:
    """For each block and each of its factors, the parts that take turns."""
    columns = coding["columns"]
    alone = ([(at, not one.get("reference", True))] for at, one in enumerate(columns))
    for block in coding.get("blocks", alone):
        yield [
            [(at, level) for level in columns[at]["levels"][0 if full else 1 :]]
            if "levels" in columns[at]
            else [(at, None)]
            for at, full in block
        ]


def slope_parts(coding: Json) -> Iterator[tuple[Part, ...]]:
    """The parts of each coefficient but the intercepts. As in R, the first varies fastest."""
    for block in _blocks(coding):
        yield from (parts[::-1] for parts in product(*block[::-1]))


def count_slopes(coding: Json) -> int:
    """As many as `slope_parts` has, found without listing them."""
    return sum(math.prod(map(len, block)) for block in _blocks(coding))


def count_intercepts(coding: Json) -> int:
    """How many of the coefficients, which are the last ones, are intercepts."""
    return len(coding.get("sites", ())) or int(coding["intercept"])


def coefficient_names(coding: Json) -> list[str]:
    columns = [column["name"] for column in coding["columns"]]
    names = [
        ":".join(columns[at] + ("" if level is None else f"[{level}]") for at, level in parts)
        for parts in slope_parts(coding)
    ]
    intercept = "intercept"
    while intercept in columns:
        intercept = f"({intercept})"
    if "sites" in coding:
        return names + [f"{intercept}[{site}]" for site in coding["sites"]]
    return names + [intercept] * coding["intercept"]


def design_matrix(coding: Json, columns: Sequence[Column], rows: int, site: int = 0) -> Matrix:
    """The (rows, coefficients) matrix of `columns`, which are in the coding's order.

    `site` is the place, among the intercepts, of the one that these rows have.
    """
    slopes = count_slopes(coding)
    design = np.zeros((rows, slopes + count_intercepts(coding)), order="F")
    codes: list[dict[str | None, list[int]]] = [{} for _ in columns]
    for agreed, column, own in zip(coding["columns"], columns, codes, strict=True):
        for code, level in enumerate(column.levels or []) if "levels" in agreed else ():
            own.setdefault(match_level(level, agreed["levels"]), []).append(code)

    def values_of(at: int, level: str | None) -> np.ndarray:
        values = columns[at].values
        return values if level is None else np.isin(values, codes[at].get(level, []))

    for place, (first, *others) in enumerate(slope_parts(coding)):
        design[:, place] = values_of(*first)
        for part in others:
            design[:, place] *= values_of(*part)
    if coding["intercept"]:
        design[:, slopes + site] = 1.0
    return design


def unknown_levels(agreed: Json, column: Column) -> list[str]:
    return [level for level in column.levels or [] if match_level(level, agreed["levels"]) is None]


def mean_response(kind: str, score: Vector) -> Vector:
    with np.errstate(over="ignore"):
        if kind == "logistic":
            return 1 / (1 + np.exp(-score))
        return np.exp(score) if kind == "poisson" else score
