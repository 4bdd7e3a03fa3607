"""One site's usable rows, read from its table or generated from the seed."""

from dataclasses import dataclass, field, replace

import numpy as np

from agent_service.data.tables import Table
from agent_service.errors import PublicError
from agent_service.numerics.arrays import Indices, Vector
from agent_service.problems.base import Seat
from agent_service.problems.regression.coding import MAX_LEVELS, mean_response
from agent_service.problems.regression.columns import (
    Column,
    check_no_failed_formula,
    find,
    read_levels,
    read_numbers,
)
from agent_service.problems.regression.formula.expressions import Node
from agent_service.problems.regression.formula.values import (
    check_defined,
    evaluate,
    is_missing,
    read_derived,
)
from agent_service.problems.regression.labels import Classes, read_labels
from agent_service.problems.regression.lookalikes import are_dates, are_ids, are_quantities
from agent_service.problems.regression.roles import Roles, assign_roles
from agent_service.problems.regression.settings import RegressionSettings


@dataclass(frozen=True)
class Rows:
    """Complete rows with positive weights. A logistic target is the share of events, and
    `weights` then include the `trials`."""

    features: list[Column]
    target: Column
    weights: Vector
    offset: Column | None = None
    trials: Vector | None = None
    classes: Classes = field(default_factory=Classes)
    sparse: bool = False
    # With a formula: its terms, as places in `features`, and the columns of numbers that it uses
    # only inside of expressions.
    terms: list[list[int]] | None = None
    sources: list[Column] = field(default_factory=list)
    left_out: int = 0
    # Why, by column: the rows in which it is missing, and those in which it is a weight of 0.
    missing: dict[str, int] = field(default_factory=dict)
    zero: dict[str, int] = field(default_factory=dict)
    # And by cause: outside the "subset", or all of "one_class" under the site's own intercept.
    excluded: dict[str, int] = field(default_factory=dict)
    complete_outside: int = 0  # The rows that only the subset keeps out.

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, kept: Indices) -> "Rows":
        """Only the rows `kept`, which are in rising order and complete."""
        labels = self.classes.labels
        return replace(
            self,
            features=[column.take(kept) for column in self.features],
            sources=[column.take(kept) for column in self.sources],
            target=self.target.take(kept),
            weights=self.weights[kept],
            offset=self.offset and self.offset.take(kept),
            trials=None if self.trials is None else self.trials[kept],
            classes=replace(self.classes, labels=labels and labels.take(kept)),
        )

    def without_any(self, cause: str) -> "Rows":
        excluded = self.excluded | {cause: len(self)}
        return replace(
            self.take(np.arange(0)), left_out=self.left_out + len(self), excluded=excluded
        )


def share(problem: RegressionSettings, rows: int, seat: Seat) -> Indices:
    """This seat's rows of a pooled table. Shares differ in size by one at most."""
    if seat.index >= seat.agents:
        raise PublicError(
            f"agent {seat.id} has no share of the pooled table: give it its own file."
        )
    shuffled = problem.deal == "shuffled"
    order = np.random.default_rng(seat.seed).permutation(rows) if shuffled else np.arange(rows)
    return np.sort(np.array_split(order, seat.agents)[seat.index])


def read_rows(problem: RegressionSettings, table: Table, mine: Indices) -> Rows:
    """The rows `mine`, less those outside the subset and those with a missing value or no weight.

    Raises InputError.
    """
    roles = assign_roles(problem, table)
    if roles.subset is None:
        return _complete_rows(problem, roles, table, mine)
    chosen = roles.chosen_rows(table)
    rows = _complete_rows(problem, roles, table.take(chosen), np.flatnonzero(np.isin(chosen, mine)))
    outside = np.setdiff1d(mine, chosen)
    gaps = [is_missing(table, name)[outside] for name in roles.model_columns(table)]
    return replace(
        rows,
        left_out=rows.left_out + len(outside),
        excluded={"subset": len(outside)} if len(outside) else {},
        complete_outside=int((~np.any(gaps, axis=0)).sum()),
    )


def _complete_rows(problem: RegressionSettings, roles: Roles, table: Table, mine: Indices) -> Rows:
    target, classes = _target(problem, table, roles)
    multipliers = {
        role: _not_negative(table, read_numbers(table, roles.named[role]), what)
        for role, what in (("weight", "a weight"), ("trials", "a number of trials"))
        if role in roles.named
    }
    offset = _numbers(table, roles.offset) if roles.offset else None
    features = [_factor(table, node, roles.forced) for node in roles.factors]
    used = [target, *multipliers.values(), *filter(None, [offset]), *features]
    gaps = {one.name: flags[mine] for one in used if (flags := np.isnan(one.values)).any()}
    zeros = {column.name: column.values[mine] == 0 for column in multipliers.values()}
    kept = mine[~np.any([np.zeros(len(mine), bool), *gaps.values(), *zeros.values()], axis=0)]
    for column in (column for column in used if column.is_derived):
        check_defined(table, column.name, kept[np.isinf(column.values[kept])])
    weights = np.prod([np.ones(len(table)), *(one.values for one in multipliers.values())], axis=0)
    trials = multipliers["trials"].values if "trials" in multipliers else None
    if trials is not None:
        target = replace(target, values=target.values / np.where(trials > 0, trials, 1.0))
    plain = {column.source or column.name for column in used}
    sources = [
        read_numbers(table, name)
        for name in (roles.model_columns(table) if roles.terms is not None else ())
        if name not in plain and table.kind(name) == "numbers"
    ]
    return Rows(
        features, target, weights, offset, trials, classes, table.sparse, roles.terms, sources,
        left_out=len(mine) - len(kept),
        missing={name: int(flags.sum()) for name, flags in gaps.items() if flags.any()},
        zero={name: int(flags.sum()) for name, flags in zeros.items() if flags.any()},
    ).take(kept)  # fmt: skip


def _numbers(table: Table, node: Node) -> Column:
    if node.op == "column":
        return read_numbers(table, find(table, node.value))
    return Column(node.name, evaluate(table, node), is_derived=True)


def _target(problem: RegressionSettings, table: Table, roles: Roles) -> tuple[Column, Classes]:
    node = roles.target
    if problem.has_labels and node.op == "column":
        return read_labels(table, find(table, node.value), problem.positive, problem.negative)
    target = _numbers(table, node)
    if problem.has_labels:
        if problem.positive is not None or problem.negative is not None:
            raise PublicError(
                f"{node} says itself which rows are positive. Remove problem.positive."
            )
        if not np.isin(target.values[np.isfinite(target.values)], (0, 1)).all():
            raise PublicError(f"the target {node} must be 0 or 1, or a condition like I(y > 0).")
    if problem.kind in ("logistic", "poisson"):
        _not_negative(table, target, "a count")
    if "trials" in roles.named:
        trials = _not_negative(table, read_numbers(table, roles.named["trials"]), "a count").values
        events = np.where(np.isinf(target.values), np.nan, target.values)
        for row in np.flatnonzero((events > trials) | (events % 1 > 0))[:1]:
            cure = "With problem.trials, the target counts the events."
            raise PublicError(
                f"{table.path}, column {target.name!r}: a cell is no whole number of events in "
                f"its row's trials. {cure}",
                f"{table.place(int(row), target.name)}: {events[row]:g} is no whole number of "
                f"events in {trials[row]:g} trials. {cure}",
            )
    return target, Classes()


def _not_negative(table: Table, column: Column, what: str) -> Column:
    for row in np.flatnonzero(column.values < 0)[:1]:
        cure = "Correct it, or list it in problem.missing."
        raise PublicError(
            f"{table.path}, column {column.name!r}: {what} cannot be negative. {cure}",
            f"{table.place(int(row), column.name)}: {what} cannot be negative, but this is "
            f"{column.values[row]:g}. {cure}",
        )
    return column


def _factor(table: Table, node: Node, forced: set[str]) -> Column:
    if node.op == "column":
        name = find(table, node.value)
        column = read_feature(table, name, name in forced)
    else:
        column = read_derived(table, node)
    check_no_failed_formula(table, column)
    _check_levels(table, column, column.is_derived or column.name in forced)
    return column


def read_feature(table: Table, name: str, forced: bool) -> Column:
    """As numbers, or as levels if it holds only words or is `forced` to. Raises InputError."""
    if forced or table.kind(name) == "text":
        return read_levels(table, name)
    try:
        return read_numbers(table, name)
    except PublicError as error:
        cure = ". If the column holds categories, list it in problem.categorical."
        raise PublicError(error.public + cure, f"{error}{cure}") from None


def _check_levels(table: Table, column: Column, forced: bool) -> None:
    """Levels are sent to other sites, so words that may stand for persons are refused."""
    levels = len(column.levels or [])
    cure = "Leave it out by listing the other columns in problem.features"
    if levels > MAX_LEVELS:
        cause = f"more than the {MAX_LEVELS} that a category may have"
    elif levels and not forced and are_ids(column):
        like = "dates" if are_dates(column) else "an id"
        cause = f"in {len(column.present())} rows, like {like}, and other sites would learn them"
        cure += ", or list it in problem.categorical"
    else:
        return
    if are_quantities(column):
        cure = "If they are numbers, write them without their sign, unit or markup"
    raise PublicError(
        f"{table.path}, column {column.name!r}: it has {levels} different values, {cause}. {cure}."
    )


def generate_rows(problem: RegressionSettings, seat: Seat) -> Rows:
    """Standard normal features, and a target drawn from one true model that all seats share."""
    count = problem.variables - problem.intercept
    truth = np.random.default_rng([seat.seed, 0]).normal(size=count) / np.sqrt(max(count, 1))
    random = np.random.default_rng([seat.seed, 1, seat.index])
    features = random.normal(size=(count, problem.rows))
    mean = mean_response(problem.kind, truth @ features + 0.5 * problem.intercept)
    target: np.ndarray
    if problem.classifies:
        chance = mean if problem.kind == "logistic" else mean_response("logistic", mean)
        target = random.random(problem.rows) < chance
    elif problem.kind == "poisson":
        target = random.poisson(mean)
    elif problem.kind in ("robust", "quantile"):
        target = mean + random.standard_t(3, problem.rows)
    else:
        target = random.normal(mean)
    return Rows(
        [Column(f"x{place}", values) for place, values in enumerate(features, 1)],
        Column("y", target.astype(float)),
        np.ones(problem.rows),
    )
