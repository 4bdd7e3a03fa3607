"""A fitted model's mean response, for rows that it has not seen."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent_service.data.tables import Table
from agent_service.errors import InputError, listing, suggestion
from agent_service.numerics.arrays import Vector
from agent_service.problems.regression.coding import (
    FORMULA_VERSION,
    PLAIN_VERSION,
    count_intercepts,
    count_slopes,
    design_matrix,
    mean_response,
    unknown_levels,
)
from agent_service.problems.regression.columns import Column, find, read_levels, read_numbers
from agent_service.problems.regression.formula import expressions
from agent_service.problems.regression.formula.expressions import Node
from agent_service.problems.regression.formula.values import (
    check_defined,
    evaluate,
    read_derived,
    truth,
)
from agent_service.settings import Json


def predict(
    kind: str,
    coding: Json,
    solution: Sequence[float] | Vector,
    table: Table,
    site: str | None = None,
) -> Vector:
    """The mean response for each row: a value, a probability or a count. NaN where one is missing.

    With an intercept for each site, `site` says whose rows these are, unless the file's name does.
    Raises InputError for a missing column. So it does for a level that the model never saw or a
    term that is undefined, except in a row outside the fit's subset, which then gets NaN.
    """
    if coding.get("version") not in (PLAIN_VERSION, FORMULA_VERSION):
        raise InputError(
            f"the model's coding has version {coding.get('version')!r}, and this peeropt reads "
            f"up to version {FORMULA_VERSION}. Fit the model again."
        )
    if len(solution) != (expected := count_slopes(coding) + count_intercepts(coding)):
        raise InputError(f"the model has {len(solution)} coefficients, and its coding {expected}.")
    inside = _inside(coding, table)
    columns = [_read_as(agreed, table, inside) for agreed in coding["columns"]]
    design = design_matrix(coding, columns, len(table), _site_place(coding, site, table))
    score = design @ np.asarray(solution, dtype=float)
    if "offset" in coding:
        offset = _node(coding["offset"], coding["version"] == FORMULA_VERSION)
        score += _defined(table, Column(offset.name, evaluate(table, offset)), inside).values
    for column in columns:
        score[np.isnan(column.values)] = np.nan
    return mean_response(kind, score)


def needed_columns(coding: Json) -> list[str]:
    """Those that new rows must have for the terms."""
    nodes = (_node(agreed["name"], agreed.get("derived", False)) for agreed in coding["columns"])
    return [name for node in nodes for name in node.columns()]


def _node(name: str, is_expression: bool) -> Node:
    return expressions.parse_expression(name) if is_expression else expressions.column(name)


def _inside(coding: Json, table: Table) -> np.ndarray:
    """Which rows are in the fit's subset. All, if they lack a column that would tell."""
    subset = expressions.parse_condition(coding["subset"]) if "subset" in coding else None
    if subset and all(map(table.has, subset.columns())):
        return truth(table, subset) == 1
    return np.ones(len(table), bool)


def _site_place(coding: Json, site: str | None, table: Table) -> int:
    if "sites" not in coding:
        if site is not None:
            raise InputError("`site` is for a model with an intercept for each site.")
        return 0
    if (name := site or table.path.name) not in coding["sites"]:
        raise InputError(
            "the model has an intercept for each site. Say whose rows these are, as in "
            f"--set site=NAME. {suggestion(name, coding['sites'])}"
        )
    return coding["sites"].index(name)


def _read_as(agreed: Json, table: Table, inside: np.ndarray) -> Column:
    if agreed.get("derived"):
        column = _defined(table, read_derived(table, _node(agreed["name"], True)), inside)
    else:
        read = read_levels if "levels" in agreed else read_numbers
        column = read(table, find(table, agreed["name"]))
    for level in unknown_levels(agreed, column) if column.levels else ():
        has_it = column.values == (column.levels or []).index(level)
        for row in np.flatnonzero(has_it & inside)[:1]:
            raise InputError(
                f"{table.place(int(row), column.source or column.name)}: the model never saw the "
                f"level {level!r}. It knows {listing(agreed['levels'])}."
            )
        column = replace(column, values=np.where(has_it, np.nan, column.values))
    return column


def _defined(table: Table, column: Column, inside: np.ndarray) -> Column:
    undefined = np.isinf(column.values)
    check_defined(table, column.name, np.flatnonzero(undefined & inside))
    return replace(column, values=np.where(undefined, np.nan, column.values))
