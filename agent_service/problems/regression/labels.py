"""Two-valued labels in any spelling, turned into 0 and 1 by each site alone."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from agent_service.data.tables import Table
from agent_service.errors import PublicError, listing
from agent_service.problems.regression.columns import (
    MEANINGS,
    Column,
    as_number,
    check_no_failed_formula,
    level_key,
    level_order,
    number_name,
    read_levels,
)
from agent_service.problems.regression.settings import Labels, RegressionSettings

# More different values than this in a target are measurements or ids, not labels.
MAX_LABELS = 20

_COMPARISONS: dict[str, Callable[[Any, float], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
}
_RULE = re.compile(rf"\s*({'|'.join(_COMPARISONS)})(.*)")


@dataclass(frozen=True)
class Classes:
    """A file's labels in each class, sorted. `labels` has each row's."""

    positive: list[str] = field(default_factory=list)
    negative: list[str] = field(default_factory=list)
    labels: Column | None = None


def parse_rule(positive: Labels | None) -> Callable[[float], bool] | None:
    """The test that a rule such as "> 0" stands for. None for a label, even one like ">50K"."""
    rule = _RULE.fullmatch(positive) if isinstance(positive, str) else None
    if not rule or (threshold := as_number(rule[2])) is None:
        return None
    return lambda number: _COMPARISONS[rule[1]](number, threshold)


def distinct_labels(table: Table, name: str) -> Column:
    """The column with a level for each label. Numbers count by value, however they are typed."""
    if table.kind(name) != "numbers":
        return read_levels(table, name)
    numbers = table.numbers(name)
    distinct = np.unique(numbers[~np.isnan(numbers)])
    codes = np.where(np.isnan(numbers), np.nan, np.searchsorted(distinct, numbers))
    return Column(name, codes, [number_name(number) for number in distinct.tolist()])


def read_labels(
    table: Table, name: str, positive: Labels | None, negative: Labels | None = None
) -> tuple[Column, Classes]:
    """The column as 1 for the positive class and 0 for the other. Raises InputError."""
    if rule := parse_rule(positive):
        table.numbers(name)  # Raises, with the cell that is no number.
    column = distinct_labels(table, name)
    check_no_failed_formula(table, column)
    labels = column.levels or []
    others = set() if negative is None else _listed(labels, negative)
    if rule:
        chosen = {label for label in labels if rule(float(label))}
    elif positive is not None:
        chosen = _listed(labels, positive)
    else:
        chosen = _by_meaning(table, column) if negative is None else set(labels) - others
    for label in labels if negative is not None else ():
        if (label in chosen) == (label in others):
            fault = (
                f"is in {'both' if label in chosen else 'neither'} of problem.positive and "
                "problem.negative. List it in one of them, or in problem.missing."
            )
            raise PublicError(
                f"{table.path}, column {name!r}: a label {fault}",
                f"{table.place(column.first_row(label), name)}: the label {label!r} {fault}",
            )
    codes = np.nan_to_num(column.values, nan=len(labels)).astype(np.intp)
    values = np.array([*(label in chosen for label in labels), np.nan])[codes]
    positives, negatives = (
        sorted(part, key=level_order) for part in (chosen, set(labels) - chosen)
    )
    return Column(name, values), Classes(positives, negatives, column)


def may_name(problem: RegressionSettings, labels: list[str]) -> bool:
    """Whether a site may tell others its labels: not if they can be rare, or be measurements."""
    most = 2 if problem.min_level_rows else MAX_LABELS
    return len(labels) <= most and not parse_rule(problem.positive)


def are_proportions(labels: list[str]) -> bool:
    numbers = [as_number(label) for label in labels]
    return len(labels) > 2 and all(one is not None and 0 <= one <= 1 for one in numbers)


def _by_meaning(table: Table, column: Column) -> set[str]:
    """The labels that mean yes. Raises InputError unless all the others mean no."""
    labels = sorted(column.levels or [], key=level_order)
    unclear = [label for label in labels if level_key(label) not in MEANINGS]
    if {"0", "-1"} <= set(labels):
        unclear.append("-1")
    if not unclear:
        return {label for label in labels if MEANINGS[level_key(label)]}
    place = table.place(column.first_row(unclear[0]), column.name)
    whole = f"{table.path}, column {column.name!r}"
    if are_proportions(labels):
        fault = (
            "the column holds proportions, not labels. Make the number of events the target, and "
            "name the column with the number of trials in problem.trials."
        )
        raise PublicError(f"{whole}: {fault}", f"{place}: {fault}")
    example = "> 0" if as_number(labels[-1]) is not None and len(labels) > 2 else labels[-1]
    raise PublicError(
        f"{whole}: cannot tell which labels are the positive class. Say so with problem.positive.",
        f"{place}: cannot tell which of the labels {listing(labels)} are the positive class. "
        f'Say so with problem.positive, as in positive = "{example}", or for this file alone '
        "under problem.files.",
    )


def _listed(labels: list[str], given: Labels) -> set[str]:
    """The labels that a setting names."""
    keys = {label: level_key(label) for label in labels}
    wanted = set(map(level_key, given if isinstance(given, list) else [given]))
    if wanted.isdisjoint(keys.values()) and wanted.union(keys.values()) <= MEANINGS.keys():
        # This site spells its classes another way: "yes" stands for its 1. Between numbers
        # there is no such doubt, and 0 does not stand for -1.
        wanted = {
            key
            for key in keys.values()
            for word in wanted
            if MEANINGS[key] == MEANINGS[word] and None in (as_number(key), as_number(word))
        }
    return {label for label, key in keys.items() if key in wanted}
