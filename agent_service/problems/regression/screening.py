"""What a site finds wrong with its own file, before it tells the others anything."""

import json
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from agent_service.data.tables import Table
from agent_service.errors import PublicError, listing, suggestion
from agent_service.problems.regression.columns import MEANINGS, Column, find, level_key
from agent_service.problems.regression.labels import may_name, parse_rule
from agent_service.problems.regression.lookalikes import are_dates, are_ids, are_quantities
from agent_service.problems.regression.missing_codes import find_missing_codes, find_unknown_levels
from agent_service.problems.regression.rows import Rows
from agent_service.problems.regression.settings import RegressionSettings

# A site that loses this share of its rows is as good as absent.
LOST_SHARE = 0.9
# An offset is a logarithm, and no exposure is e^30.
_LARGEST_OFFSET = 30.0
_NO_LOGARITHM = (
    "an offset is added to the logarithm of the count, and this one is too large for that. "
    "If it is an exposure, give its logarithm."
)


class Doubt(NamedTuple):
    """A warning in two wordings. `public` quotes no cell. Any `detail` is for the data's owner."""

    public: str
    detail: str = ""


def check_named_columns(problem: RegressionSettings, table: Table) -> None:
    """Refuse a key for a column that the file lacks, which would silently do nothing."""
    for key, name in problem.named_columns():
        if not table.has(name):
            raise PublicError(
                f"problem.{key} names the column {name!r}, which {table.path} lacks. "
                f"{suggestion(name, table.names)} Keys for one file go under problem.files."
            )


def screen(problem: RegressionSettings, table: Table, rows: Rows, site: str) -> list[Doubt]:
    """Warnings about the `rows` that were read from `table`."""
    warnings = [Doubt(table.doubt)] if table.doubt else []
    warnings += _lost_rows(rows)
    doubts = [(rows.target.name, one) for one in _target_doubts(problem, rows)]
    offset = rows.offset if problem.kind == "poisson" else None
    if offset and offset.values.max(initial=0) > _LARGEST_OFFSET:
        doubts.append((offset.name, Doubt(_NO_LOGARITHM)))
    stated = {find(table, name) for name in problem.categorical}
    for column in [*rows.features, *rows.sources] if len(rows) and not rows.sparse else ():
        if column.source:
            doubts += [(column.source, one) for one in _level_doubts(table, column.source, column)]
        elif not column.is_derived:
            doubts += [(column.name, one) for one in _doubts(table, column, column.name in stated)]
    located = [(site, one) for one in warnings]
    located += [(f"{site}, column {name!r}", one) for name, one in doubts]
    return [
        Doubt(f"{where}: {one.public}", f"{where}: {one.detail or one.public}")
        for where, one in located
    ]


def lone_outcome(problem: RegressionSettings, rows: Rows) -> str:
    """If the site's own intercept would grow without end: why."""
    if not (problem.site_intercepts and len(rows)):
        return ""
    if (problem.classifies or problem.kind == "poisson") and not rows.target.values.any():
        return "no events"
    return "only events" if problem.classifies and (rows.target.values == 1).all() else ""


def _lost_rows(rows: Rows) -> Iterator[Doubt]:
    lost = rows.left_out - sum(rows.excluded.values())
    total = len(rows) + lost
    if lost < LOST_SHARE * total or not total:
        return
    name, count = max((rows.missing | rows.zero).items(), key=lambda item: item[1])
    yield Doubt(
        f"{len(rows) or 'none'} of its {total} rows are used, as column {name!r} is "
        f"{'0' if name in rows.zero else 'missing'} in {count}. Fill it in, or leave it out of "
        "the model."
    )


def _target_doubts(problem: RegressionSettings, rows: Rows) -> Iterator[Doubt]:
    classes = rows.classes
    labels = classes.positive + classes.negative
    # Labels that all fall in one class are no surprise if that class was given as a list.
    given = problem.negative if classes.negative else problem.positive
    listed = isinstance(given, list) and len(given) > 1
    one_class = len(labels) > 1 and not (classes.positive and classes.negative)
    if one_class and problem.positive is not None and not listed:
        shown = f" ({listing(labels)})" if may_name(problem, labels) else ""
        fault = (
            f"{'every' if classes.positive else 'no'} row is positive ({problem.positive!r}), "
            f"though it has {len(labels)} labels"
        )
        cure = "If it codes them in its own way, give it its own `positive` under problem.files."
        yield Doubt(f"{fault}. {cure}", f"{fault}{shown}. {cure}")
    target = rows.target
    if classes.labels and parse_rule(problem.positive):
        numbers = np.array(classes.labels.levels or [], float)
        yield from _code_doubts(Column(target.name, numbers[classes.labels.values.astype(np.intp)]))
    elif not (problem.classifies or target.is_derived):
        yield from _code_doubts(target)


def rare_label_doubts(
    problem: RegressionSettings, rows: Rows, named: Collection[str], site: str
) -> Iterator[Doubt]:
    """The network warns where several labels count as negative, but sees only those `named`."""
    negative = rows.classes.negative
    if problem.negative is not None or parse_rule(problem.positive) or not rows.classes.labels:
        return
    rare = [
        one for one in negative if one in (rows.classes.labels.levels or ()) and one not in named
    ]
    if rare and len({MEANINGS.get(key, key) for key in map(level_key, negative)}) > 1:
        where = f"{site}, column {rows.target.name!r}: several labels count as negative"
        cure = "To leave rows out, list a label in problem.missing."
        yield Doubt(
            f"{where}, and some are too rare to name. {cure}",
            f"{where}, among them {listing(map(repr, rare))}. {cure}",
        )


def _doubts(table: Table, column: Column, stated: bool) -> Iterator[Doubt]:
    """`stated`: the user has listed the column as categorical."""
    levels = column.levels
    if not stated and (are_dates(column) or (levels is None and are_ids(column))):
        what = "dates" if are_dates(column) else "ids"
        yield Doubt(
            f"it seems to hold {what}, which are fitted as {'categories' if levels else 'amounts'}."
            " Leave it out by listing the other columns in problem.features."
        )
    elif levels is None:
        yield from _code_doubts(column)
    elif not stated and are_quantities(column):
        fault = (
            "looks like a number with a percent sign, a unit or markup, and is fitted as a "
            "category. Write the numbers alone, or list the column in problem.categorical."
        )
        yield Doubt(f"a cell {fault}", f"{levels[0]!r} {fault}")
    yield from _level_doubts(table, column.name, column)


def _level_doubts(table: Table, name: str, column: Column) -> Iterator[Doubt]:
    levels = column.levels or []
    are_codes = levels and all(re.fullmatch("[A-Z]{2}", level) for level in levels)
    if are_codes and "NA" not in levels and table.holds(name, "NA"):
        yield Doubt(
            "NA is read as missing, beside other codes of two letters. If it is one of them, set "
            f'problem.not_missing = {{"{name}" = ["NA"]}}.'
        )
    codes = [one for one in find_unknown_levels(levels) if not table.keeps(name, one)]
    if codes:
        fault = "looks like a code for a missing value, and is fitted as a level. If it is one,"
        other = "If not, list it in problem.not_missing."
        listed = json.dumps(codes, ensure_ascii=False)
        yield Doubt(
            f"a cell {fault} list it in problem.missing. {other}",
            f'{codes[0]!r} {fault} set problem.missing = {{"{name}" = {listed}}}. {other}',
        )


def _code_doubts(column: Column) -> Iterator[Doubt]:
    if codes := find_missing_codes(column.present()):
        fault = "lies far from any other value, and looks like a code for a missing one. If it is,"
        yield Doubt(
            f"a number {fault} list it in problem.missing.",
            f'{codes[0]} {fault} set problem.missing = {{"{column.name}" = [{", ".join(codes)}]}}.',
        )
