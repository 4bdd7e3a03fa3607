"""What a scenario makes of one table's columns: by a formula, or by `target` and `features`."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from agent_service.data.tables import Table, column_key
from agent_service.errors import PublicError, listing
from agent_service.numerics.arrays import Indices
from agent_service.problems.regression.columns import find
from agent_service.problems.regression.formula.expressions import (
    Node,
    apply,
    column,
    parse_condition,
)
from agent_service.problems.regression.formula.terms import parse_formula
from agent_service.problems.regression.formula.values import check_defined, truth
from agent_service.problems.regression.settings import RegressionSettings

# The keys that give a column a role other than that of a feature.
ROLES = ("target", "weight", "offset", "trials")


@dataclass(frozen=True)
class Roles:
    """`named` has the column of each of the `ROLES` that is given by a key. `terms` list their
    `factors` by place, and are None without a formula. `forced` columns are categorical."""

    target: Node
    factors: list[Node]
    terms: list[list[int]] | None
    offset: Node | None
    named: dict[str, str]
    forced: set[str]
    subset: Node | None

    def model_columns(self, table: Table) -> list[str]:
        """The table's names for the columns that the fit reads, in the rows of the subset."""
        nodes = [self.target, *self.factors, *filter(None, [self.offset])]
        names = (find(table, name) for node in nodes for name in node.columns())
        return list(dict.fromkeys([*names, *self.named.values()]))

    def chosen_rows(self, table: Table) -> Indices:
        """The rows in the subset. As in R, one for which that is not known is left out."""
        if self.subset is None:
            return np.arange(len(table))
        holds = truth(table, self.subset)
        check_defined(table, "a part of problem.subset", np.flatnonzero(np.isinf(holds)))
        return np.flatnonzero(holds == 1)


def assign_roles(problem: RegressionSettings, table: Table) -> Roles:
    """It reads no cell. Raises InputError."""
    named = _named(problem, table)
    offsets = [column(named["offset"])] if "offset" in named else []
    if problem.formula is None:
        target, terms = column(named["target"]), None
        factors = list(map(column, _features(problem, table, named)))
    else:
        formula = parse_formula(
            problem.formula, [n for n in table.names if n not in named.values()]
        )
        for name in formula.columns:
            find(table, name)
        target, offsets = formula.target, formula.offsets + offsets
        if "target" in named and named["target"] not in map(table.find, target.columns()):
            raise PublicError("problem.formula has another target than problem.target. Keep one.")
        factors, terms = _numbered(formula.terms)
    forced = {find(table, name) for name in problem.categorical}
    plain = {find(table, factor.value) for factor in factors if factor.op == "column"}
    for name in sorted(forced - plain) if not table.sparse or problem.features else ():
        raise PublicError(f"problem.categorical: column {name!r} is not among the features.")
    offset = reduce(partial(apply, "+"), offsets) if offsets else None
    subset = None if problem.subset is None else parse_condition(problem.subset)
    return Roles(target, factors, terms, offset, named, forced, subset)


def _named(problem: RegressionSettings, table: Table) -> dict[str, str]:
    given = problem.model_dump(include=set(ROLES), exclude_none=True)
    if problem.formula is None and "target" not in given:
        if not table.sparse:
            raise PublicError(
                "problem.target is missing: name the column to predict, from "
                f"{listing(table.names)}."
            )
        given = {"target": "label"} | given
    names: dict[str, str] = {}
    for role, one in given.items():
        name = find(table, one)
        if name in names.values():
            raise PublicError(f"problem.{role}: column {name!r} has another role already.")
        names[role] = name
    return names


def _features(problem: RegressionSettings, table: Table, named: dict[str, str]) -> list[str]:
    taken = {name: role for role, name in named.items()}
    if problem.features is None:
        return [name for name in table.names if name not in taken]
    for given in problem.features:
        if not table.has(given) and set(str(given)) & set(":*^("):
            raise PublicError(
                f"problem.features: {given!r} is no column, and terms are not supported there. "
                f'Write problem.formula in its place, as in "{named["target"]} ~ {given}". '
                f"{table.path} has {listing(table.names, 40)}."
            )
    names = [find(table, given) for given in problem.features]
    for name in names:
        if name in taken:
            again = "is listed twice" if taken[name] == "feature" else f"is the {taken[name]}"
            raise PublicError(f"problem.features: column {name!r} {again}.")
        taken[name] = "feature"
    return names


def _numbered(terms: list[list[Node]]) -> tuple[list[Node], list[list[int]]]:
    factors: dict[str, Node] = {}
    for term in terms:
        for factor in term:
            factors.setdefault(column_key(factor.name), factor)
    places = {key: place for place, key in enumerate(factors)}
    return list(factors.values()), [[places[column_key(f.name)] for f in term] for term in terms]
