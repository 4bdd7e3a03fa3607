"""One pooled table cut into a file for each agent, holding the rows that `run` would give it."""

import csv
import io
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from agent_service.data.tables import Table, TableSettings, read_table
from agent_service.data.tables.cells import spelled, to_number
from agent_service.errors import InputError
from agent_service.numerics.arrays import Indices
from agent_service.problems.base import Problem
from agent_service.problems.localization import Localization
from agent_service.problems.localization.measurements import RangeTable
from agent_service.problems.ofdma import Ofdma
from agent_service.problems.ofdma.gains import Gains
from agent_service.problems.regression import Regression
from agent_service.problems.regression.rows import read_rows, share
from agent_service.problems.routes import is_graph_file
from agent_service.problems.tabular import AGENT
from agent_service.settings import Json
from peeropt.running.setup import Setup

_CSV = {"format": "csv", "encoding": "utf-8", "delimiter": ",", "decimal": ".", "header": True}


def rows_by_agent(setup: Setup, pooled: Path) -> list[Indices] | None:
    """Each agent's rows. None if all need the whole file, or it is read by a user's own code."""
    problem = setup.problem
    if not isinstance(problem, TableSettings) or is_graph_file(pooled):
        return None
    table = read_table(pooled, problem)
    if isinstance(problem, Regression):
        return [share(problem, len(table), one.seat()) for one in setup.assignments.values()]
    if isinstance(problem, Localization):
        rows_of = RangeTable(table, problem.targets == 1).rows_of
        return [rows_of[agent] for agent in setup.assignments]
    column = "serving" if isinstance(problem, Ofdma) else AGENT
    if not table.has(column):  # A map of sites.
        return None
    owners = np.array(table.texts(column), dtype=object)
    return [np.flatnonzero(owners == agent) for agent in setup.assignments]


def cut(
    problem: Problem, pooled: Path, shares: list[Indices], section: Json
) -> tuple[Json, Iterator[str]]:
    """The `[problem]` section that reads the shares, and the text of each. Raises InputError.

    What was detected from the whole table is settled here, since a few rows may suggest otherwise.
    """
    assert isinstance(problem, TableSettings)
    table = read_table(pooled, problem)
    section = {key: one for key, one in section.items() if key not in TableSettings.model_fields}
    if isinstance(problem, Regression):
        features = read_rows(problem, table, np.arange(len(table))).features
        given = (one for one in features if not one.is_derived)
        if categorical := [one.name for one in given if one.levels is not None]:
            section["categorical"] = categorical
    elif isinstance(problem, Ofdma) and (table.has("power") or table.has("power_dbm")):
        section.pop("power_dbm", None)
        section["power"] = _budgets(problem, Gains(table, problem.gain_unit == "dB"))
    if table.sparse:
        return section | {"format": "libsvm"}, (_libsvm(table, rows) for rows in shares)
    gap = "NA"
    if problem.not_missing:  # NA may then be a value.
        gap, section["not_missing"] = "<NA>", problem.not_missing
    columns = [_cells(table, place + 1, gap) for place in range(len(table.names))]
    return section | _CSV, (_csv(table.names, columns, rows) for rows in shares)


def _budgets(problem: Ofdma, gains: Gains) -> dict[str, float]:
    """A station's budget may stand only on rows that go to another station."""
    given = problem.watts("power")
    usual = dict.fromkeys(gains.stations, given) if isinstance(given, float | int) else given
    return (usual or {}) | gains.budgets


def _cells(table: Table, place: int, gap: str) -> list[str]:
    """Numbers get a decimal point. One that has it already stays as typed: 007 may be an id."""
    texts = table.texts(place)
    try:
        numbers = table.numbers(place).tolist()
    except InputError:
        return [text or gap for text in texts]
    return [
        gap if math.isnan(number) else text if to_number(text, ".") == number else spelled(number)
        for text, number in zip((text or "" for text in texts), numbers, strict=True)
    ]


def _inert(cell: str) -> str:
    """A space in front keeps a spreadsheet from running the cell, and the reader trims it."""
    return f" {cell}" if cell[0] in "=+-@" and math.isnan(to_number(cell, ".")) else cell


def _csv(names: list[str], columns: list[list[str]], rows: Indices) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, names))
    writer.writerows([_inert(column[row]) for column in columns] for row in rows.tolist())
    return text.getvalue()


def _libsvm(table: Table, rows: Indices) -> str:
    labels = table.texts("label")
    lines = [[labels[row] or "NA"] for row in rows.tolist()]
    for name in table.names[1:]:
        values = table.numbers(name)[rows]
        for at in np.flatnonzero(values).tolist():
            lines[at].append(f"{name}:{values[at].item()!r}")
    return "".join(" ".join(line) + "\n" for line in lines)
