"""The regression kinds: from a scenario's `[problem]` section to sites, and back to a result."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agent_service.data.tables import Table, TableSettings, read_table
from agent_service.data.tables.header import own_names
from agent_service.errors import InputError, PublicError, suggestion
from agent_service.numerics.arrays import Indices
from agent_service.problems.base import Layout, Problem, Seat, Source
from agent_service.problems.custody import Custody, Governed
from agent_service.problems.regression.guards import Guards
from agent_service.problems.regression.inference import fit_statistics
from agent_service.problems.regression.roles import ROLES, assign_roles
from agent_service.problems.regression.rows import Rows, generate_rows, read_rows, share
from agent_service.problems.regression.screening import (
    Doubt,
    check_named_columns,
    lone_outcome,
    rare_label_doubts,
    screen,
)
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.problems.regression.site import RegressionSite
from agent_service.problems.regression.summaries import Nameable, Origin
from agent_service.settings import Json

MAX_GENERATED_NUMBERS = 10**8


class Regression(RegressionSettings, Problem, Governed):
    """Minimize `sum of weight * loss over all rows + l2 |w|^2 + l1 |w|_1`; intercepts are free."""

    def open(self, source: Source, seat: Seat) -> RegressionSite:
        custody = source if isinstance(source, Custody) else None
        if source.path is None:
            self._check_generated(1)
            return self._site(generate_rows(self, seat), Origin(seat.id, seat.index), [], custody)
        file = source.path.name
        own = self.for_file(file, seat.id)
        table = read_table(source.path, own)
        origin = Origin(seat.id, seat.index)
        if not source.pooled:
            own_labels = self.own_keys(file, seat.id).positive is not None
            origin = Origin(seat.id, seat.index, table.path.name, own_labels)
        if custody and custody.policy.columns is not None:
            guards = Guards(own, str(origin), custody.policy)
            guards.check_columns(table, assign_roles(own, table), own_names(source.path, own))
        if source.pooled:
            return self._open_share(table, origin, share(self, len(table), seat), custody)
        rows, doubts = own._read_all(table, str(origin))
        return own._site(rows, origin, doubts, custody)

    def _open_share(
        self, table: Table, origin: Origin, mine: Indices, custody: Custody | None
    ) -> RegressionSite:
        if self.site_intercepts or self.files:
            key = "files" if self.files else "site_intercepts"
            raise PublicError(
                f"problem.{key} needs a list in problem.data, with one file for each site."
            )
        rows = read_rows(self, table, mine)
        for name in rows.missing if not len(rows) else ():
            if table.has(name) and table.kind(name) == "empty":
                raise PublicError(
                    f"{table.path}: column {name!r} is empty, so there is no complete row. "
                    "Fill it, or leave it out of problem.features."
                )
        if origin.index and not custody:
            return self._site(rows, origin, [], None)
        # Every agent holds the whole file, so one of them screens it for all.
        whole, doubts = self._read_all(table, table.path.name)
        return self._site(rows, origin, [] if origin.index else doubts, custody, whole)

    def _read_all(self, table: Table, site: str) -> tuple[Rows, list[Doubt]]:
        check_named_columns(self, table)
        rows = read_rows(self, table, np.arange(len(table)))
        return rows, screen(self, table, rows, site)

    def _site(
        self,
        rows: Rows,
        origin: Origin,
        doubts: list[Doubt],
        custody: Custody | None,
        whole: Rows | None = None,
    ) -> RegressionSite:
        """`whole` are all rows of the file, if the site takes only a share of them."""
        policy = custody.policy if custody else None
        Guards(self, str(origin), policy).check_rows(rows, whole or rows)
        if cause := lone_outcome(self, rows):
            text = (
                f"{origin} has {cause}, so its own intercept has no finite value. Its "
                f"{len(rows)} rows then say nothing of the other coefficients, and are left out."
            )
            rows, doubts = rows.without_any("one_class"), [*doubts, Doubt(text, text)]
        if not custody:
            return RegressionSite(self, rows, origin, [doubt.detail for doubt in doubts])
        named = Nameable.common_in(whole or rows, custody.policy.named_rows)
        doubts = [*doubts, *rare_label_doubts(self, rows, named.labels or (), str(origin))]
        for doubt in doubts:
            custody.record("doubt", logging.WARNING, agent=origin.id, warning=doubt.detail)
        return RegressionSite(self, rows, origin, [doubt.public for doubt in doubts], policy, named)

    def layout(self, data: Path | list[Path] | None, agents: int | None, seed: int) -> Layout:
        if isinstance(data, list):
            ids = [str(index) for index in range(len(data))]
            names = [path.name for path in data]
            for name in sorted(self.files.keys() - {*ids, *names}):
                raise InputError(f"problem.files: no file is {name!r}. {suggestion(name, names)}")
            return Layout(ids=ids)
        agents = agents or self.default_agents
        if data is None:
            self._check_generated(agents)
        elif (rows := len(read_table(data, self))) < agents:
            raise InputError(
                f"{data} has {rows} rows, fewer than the {agents} agents. Lower network.agents."
            )
        return Layout()

    def makes_programs(self) -> bool:
        return self.has_kinks

    def assemble(self, states: Sequence[Json]) -> Json:
        """What the model is, what a prediction needs, and the statistics of a converged fit."""
        fields: Json = {"rows": sum(state["report"].get("rows", 0) for state in states)}
        fields |= next((state["view"] for state in states if state.get("view")), {})
        if reading := self._reading():
            fields["reading"] = reading
        if penalty := {key: one for key in ("l2", "l1", "group_l2") if (one := getattr(self, key))}:
            fields["penalty"] = penalty
        if self.kind == "quantile":
            fields["quantile"] = self.quantile
        if self.weight is not None:
            by_model = "precisions" if self.kind == "least_squares" else "frequencies"
            fields["weights"] = "sampling weights" if self.covariance == "robust" else by_model
        away = _of_absent_sites(states)
        fields["rows"] += sum(part.get("rows", 0) for part in away)
        if all(parts := [state.get("inference") or {} for state in states] + away):
            solution = np.array(states[0].get("answer") or states[0]["x"], float)
            fields |= fit_statistics(self, solution, parts)
        return fields

    def _reading(self) -> Json:
        """What a prediction must know to read rows like these, or one of the sites' own files."""
        general = {"missing", "not_missing", "columns", "header"}
        reading = self.model_dump(include=general, exclude_none=True)
        for name, keys in self.files.items():
            stated = keys.model_fields_set & TableSettings.model_fields.keys()
            own = self.for_file(name, name).model_dump(include=stated, exclude_none=True)
            reading.setdefault("files", {})[name] = own
        return reading

    def _check_generated(self, agents: int) -> None:
        about_columns = ("formula", "subset", "features", "categorical", "positive", "negative")
        for key in (*ROLES, *about_columns, "files"):
            if getattr(self, key) not in (None, [], {}):
                raise InputError(f"problem.{key} is set, but there is no data. Set problem.data.")
        if (numbers := agents * self.rows * self.variables) > MAX_GENERATED_NUMBERS:
            raise InputError(
                f"the generated data would hold {numbers:,} numbers, and the limit is "
                f"{MAX_GENERATED_NUMBERS:,}. Lower problem.rows (per agent) or problem.variables."
            )


def _of_absent_sites(states: Sequence[Json]) -> list[Json]:
    """The inference from each one's latest model. A site that gave a state speaks for itself."""
    rows = [row for state in states for row in state.get("kept", ()) if "inference" in row]
    present = {state["id"] for state in states} if rows else set()
    rows.sort(key=lambda row: -row["age_s"])
    return list({row["id"]: row["inference"] for row in rows if row["id"] not in present}.values())
