"""What the small kinds of problem share: an agent's rows, and a site that agrees on names.

The rows are generated from the seed, or read from the agent's own file, or from one pooled table
whose `agent` column says whose they are.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from agent_service.data.tables import Table, TableSettings, column_key, read_table
from agent_service.errors import InputError, PublicError, listing
from agent_service.limits import MAX_ID_LENGTH, MAX_VARIABLES
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.base import Layout, Model, Problem, Seat, Site, Source
from agent_service.settings import Json

AGENT = "agent"
_LARGEST = 1e50  # Costs square their data, and methods square the gradient.


@dataclass(frozen=True)
class Rows:
    """One agent's rows of a table. Every method raises InputError, naming the cell."""

    table: Table
    rows: list[int]

    def numbers(self, name: str, least: float = -_LARGEST) -> Vector:
        values = self.table.numbers(name)[self.rows]
        for at in np.flatnonzero(~((values >= least) & (values <= _LARGEST)))[:1]:
            if np.isnan(values[at]):
                raise self.error(at, name, "a number is missing. Fill it in, or delete the row.")
            raise self.error(at, name, f"{values[at]:g} is not from {least:g} to {_LARGEST:g}.")
        return values

    def constant(self, name: str, default: float | None = None) -> float:
        """A number of the agent's own, given on one or all of its rows."""
        # An optional column that is spelled "Max rate" must not pass for absent.
        name = next((one for one in self.table.names if _letters(one) == _letters(name)), name)
        if default is not None and not self.table.has(name):
            return default
        values = self.table.numbers(name)[self.rows]
        given = np.flatnonzero(~np.isnan(values))
        if not given.size:
            if default is None:
                raise self.error(
                    0, name, "a number is missing, here and on this agent's other rows."
                )
            return default
        first = Rows(self.table, [self.rows[given[0]]]).numbers(name)[0]
        for at in given[values[given] != first][:1]:
            raise self.error(
                at, name, f"an agent has one {name}, and an earlier row has {first:g}."
            )
        return float(first)

    def labels(self, name: str) -> list[str]:
        texts = self.table.texts(name)
        labels = [texts[row] or "" for row in self.rows]
        spellings: dict[str, str] = {}
        for at, label in enumerate(labels):
            if not 0 < len(label) <= MAX_ID_LENGTH:
                raise self.error(at, name, f"give a name of 1 to {MAX_ID_LENGTH} characters.")
            if (known := spellings.setdefault(column_key(label), label)) != label:
                raise self.error(at, name, f"is {label!r} the same as {known!r}? Spell it one way.")
        return labels

    def variables(self, *reserved: str) -> dict[str, Vector]:
        """The columns other than `agent` and the `reserved` ones: one for each variable."""
        table = self.table
        names = [name for name in table.names if column_key(name) not in (AGENT, *reserved)]
        if not 0 < len(names) <= MAX_VARIABLES:
            raise PublicError(
                f"{table.path} needs one column for each variable, from 1 to {MAX_VARIABLES:,}, "
                f"besides {listing((AGENT, *reserved))}. It has {len(names)}."
            )
        return {name: self.numbers(name) for name in names}

    def error(self, at: int, name: str, text: str) -> InputError:
        return PublicError(
            f"{self.table.path}, column {name!r}: a cell cannot be used.",
            f"{self.table.place(self.rows[at], name)}: {text}",
        )


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, column_key(name)))


class TabularProblem(TableSettings, Problem):
    """A kind whose agents each take their `Rows` from a table, or generate the paper's."""

    # Settings that the generated instance has, unless the scenario gives its own.
    paper: ClassVar[Json] = {}

    @abstractmethod
    def generate(self, seat: Seat) -> Site:
        """One agent's part of the paper's instance."""

    @abstractmethod
    def read(self, rows: Rows, seat: Seat) -> Site:
        """Raises InputError."""

    def with_defaults(self, defaults: Json) -> Self:
        unset = {key: defaults[key] for key in defaults.keys() - self.model_fields_set}
        return self.model_copy(update=unset)

    def open(self, source: Source, seat: Seat) -> Site:
        if source.path is None:
            return self.with_defaults(self.paper).generate(seat)
        if not source.pooled:
            return self.read(self._own_rows(source.path)[1], seat)
        owners = _by_agent(self._rows(source.path))
        if seat.id not in owners:
            raise InputError(f"{source.path} has no agent {seat.id!r}. It has {listing(owners)}.")
        return self.read(owners[seat.id], seat)

    def layout(self, data: Path | list[Path] | None, agents: int | None, seed: int) -> Layout:
        if data is None:
            return Layout()
        if isinstance(data, list):
            ids = [self._own_rows(path)[0] or str(index) for index, path in enumerate(data)]
            if len(set(ids)) < len(ids):
                twice = next(agent for agent in ids if ids.count(agent) > 1)
                raise InputError(f"agent {twice!r} is in two files. Give each agent one file.")
        else:
            ids = list(_by_agent(self._rows(data)))
        check_count(agents, len(ids))
        return Layout(ids=ids)

    def _rows(self, path: Path) -> Rows:
        table = read_table(path, self)
        return Rows(table, list(range(len(table))))

    def _own_rows(self, path: Path) -> tuple[str | None, Rows]:
        """One agent's file, and the name that it gives the agent, if any."""
        rows = self._rows(path)
        if not rows.table.has(AGENT):
            return None, rows
        if len(owners := _by_agent(rows)) != 1:
            raise InputError(
                f"{path} must hold the rows of one agent, but has {len(owners)}: "
                f"{listing(owners)}. Give one file for all agents, or one for each."
            )
        return next(iter(owners)), rows


def check_count(agents: int | None, found: int) -> None:
    if agents not in (None, found):
        raise InputError(
            f"network.agents is {agents}, but the data has {found} agents. Remove network.agents."
        )


def _by_agent(rows: Rows) -> dict[str, Rows]:
    owners: dict[str, Rows] = {}
    for row, agent in enumerate(rows.labels(AGENT)):
        owners.setdefault(agent, Rows(rows.table, [])).rows.append(row)
    return owners


class DesignSite(Site):
    """A site with a matrix that has one named column for each variable. Sites may list the
    columns in any order; the first agent's order holds."""

    def __init__(self, columns: dict[str, Vector], seat: Seat) -> None:
        self._columns, self.seat = columns, seat

    @abstractmethod
    def build(self, design: Matrix, names: list[str], tuned: bool) -> Model:
        """The model, from the matrix in the agreed order. `tuned`: begin at the paper's start."""

    def summary(self) -> Json:
        return {"site": self.seat.id, "index": self.seat.index, "names": list(self._columns)}

    def merge(self, first: Json, second: Json) -> Json:
        first, second = sorted((first, second), key=lambda one: (one["index"], one["site"]))
        _check_names(first["names"], f"agent {first['site']}", second["names"], second["site"])
        return first

    def agree(self, summary: Json, agents: int, rescale: bool) -> Json:
        return {"names": summary["names"], "tuned": not rescale}

    def model(self, preprocessing: Json, agents: int) -> Model:
        names = preprocessing["names"]
        _check_names(names, "the network", list(self._columns), self.seat.id)
        own = {column_key(name): values for name, values in self._columns.items()}
        design = np.column_stack([own[column_key(name)] for name in names])
        return self.build(design, names, preprocessing["tuned"])

    def report(self) -> Json:
        return {"rows": len(next(iter(self._columns.values())))}


def numbered(design: Matrix) -> dict[str, Vector]:
    """A generated matrix's columns, as x1, x2, ..."""
    return {f"x{place}": column for place, column in enumerate(design.T, 1)}


def _check_names(names: list[str], whose: str, others: list[str], site: str) -> None:
    if odd := set(map(column_key, names)) ^ set(map(column_key, others)):
        raise InputError(
            f"agent {site} and {whose} differ in the columns {listing(sorted(odd))}. "
            "Give every agent the same columns."
        )
