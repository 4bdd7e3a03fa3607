"""An expression's value in each row of a table.

NaN stands for a missing value, and infinity for an undefined one, such as log(0). A condition is 1
or 0. As in R, `false and missing` is false, and `true or missing` is true.
"""

import operator
import re
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from agent_service.data.tables import Table
from agent_service.errors import PublicError
from agent_service.numerics.arrays import Vector
from agent_service.problems.regression.columns import (
    MEANINGS,
    Column,
    as_number,
    find,
    level_key,
    level_name,
    match_level,
    number_name,
    read_levels,
)
from agent_service.problems.regression.formula.expressions import COMPARISONS, Node

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%%": np.mod, "^": np.power,
    "minus": np.negative, "I": np.positive, "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "log2": np.log2, "log10": np.log10, "log1p": np.log1p,
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt,
    ">=": operator.ge,
}  # fmt: skip
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?$")  # A workbook's dates have this time of day.
# A condition may compare one column a thousand times, and reading its levels is slow.
_LEVELS: WeakKeyDictionary[Table, dict[str, Column]] = WeakKeyDictionary()


def _levels(table: Table, name: str) -> Column:
    known = _LEVELS.setdefault(table, {})
    if name not in known:
        known[name] = read_levels(table, name)
    return known[name]


def read_derived(table: Table, node: Node) -> Column:
    """A factor that is more than a column's name. A condition has the levels False and True."""
    inner = node.operands[0] if node.op == "C" else node
    if inner.op == "column":
        name = find(table, inner.value)
        return replace(_levels(table, name), name=node.name, is_derived=True, source=name)
    values, levels = evaluate(table, inner), None
    if inner.is_condition:
        levels = ["False", "True"]
    elif node.op == "C":
        distinct = np.unique(values[np.isfinite(values)])
        values = np.where(np.isfinite(values), np.searchsorted(distinct, values), values)
        levels = list(map(number_name, distinct.tolist()))
    return Column(node.name, values, levels, is_derived=True)


def check_defined(table: Table, name: str, undefined: np.ndarray) -> None:
    """Raises InputError if there are any `undefined` rows, given by their places."""
    cause = (
        "is not a finite number, as with the logarithm of 0 or a division by 0. Change it, or "
        "leave such rows out with problem.subset."
    )
    for row in undefined[:1]:
        raise PublicError(
            f"{table.path}: in some row, {name} {cause}", f"{table.place(int(row))}: {name} {cause}"
        )


def is_missing(table: Table, name: str) -> np.ndarray:
    if table.kind(name) == "numbers":
        return np.isnan(table.numbers(name))
    return np.array([text is None for text in table.texts(name)], bool)


@np.errstate(all="ignore")
def evaluate(table: Table, node: Node) -> Vector:
    """Raises InputError for a column that is absent, or holds words where numbers are needed."""
    op, operands = node.op, node.operands
    if op == "column":
        return table.numbers(find(table, node.value))
    if op == "number":
        return np.full(len(table), float(node.value))
    if op == "text":
        number = as_number(node.value)
        if (number := MEANINGS.get(level_key(node.value)) if number is None else number) is None:
            raise PublicError(f"the text {node.value!r} cannot be compared with a number.")
        return np.full(len(table), float(number))
    if op == "is.na":
        if operands[0].op == "column":
            return is_missing(table, find(table, operands[0].value)).astype(float)
        return np.isnan(evaluate(table, operands[0])).astype(float)
    if op == "in":
        tests = (_compare(table, "==", operands[0], choice) for choice in operands[1:])
        return reduce(np.maximum, tests)
    if op in COMPARISONS:
        return _compare(table, op, *operands)
    if op in ("&", "|", "!"):
        return _combine(op, *(truth(table, operand) for operand in operands))
    return _operate(op, *(evaluate(table, operand) for operand in operands))


def truth(table: Table, node: Node) -> Vector:
    """The value of a condition, or of a column of 0 and 1, or of yes and no."""
    if node.op != "column" or table.kind(name := find(table, node.value)) == "numbers":
        values = evaluate(table, node)
        return np.where(np.isfinite(values), values != 0, values)
    column = _levels(table, name)
    if not all(level_key(level) in MEANINGS for level in column.levels or ()):
        raise PublicError(
            f"{table.path}, column {name!r} holds more than yes and no, so it is no condition. "
            "Compare it with a value, as in arm == 'b'."
        )
    return _by_level(column, lambda level: MEANINGS[level_key(level)])


def _operate(op: str, *operands: Vector) -> Vector:
    values = np.array(_OPERATIONS[op](*operands), float)
    values[~np.isfinite(values) | np.any(np.isinf(operands), axis=0)] = np.inf
    values[np.any(np.isnan(operands), axis=0)] = np.nan
    return values


def _combine(op: str, first: Vector, second: Vector | None = None) -> Vector:
    if second is None:
        return np.where(np.isfinite(first), 1 - first, first)
    decisive = float(op == "|")
    return np.where((first == decisive) | (second == decisive), decisive, np.maximum(first, second))


def _compare(table: Table, op: str, left: Node, right: Node) -> Vector:
    if right.op == "column" and left.op in ("text", "number"):
        op, left, right = op.translate(str.maketrans("<>", "><")), right, left
    if left.op == "column" and right.op in ("text", "number", "column"):
        name = find(table, left.value)
        has_words = table.kind(name) in ("text", "mixed")
        if right.op == "column":
            if has_words and op in ("==", "!="):
                return _operate(op, *_common_codes(table, name, find(table, right.value)))
        elif op not in ("==", "!="):
            if right.op == "text" and as_number(right.value) is None:
                return _compare_dates(table, op, name, right.value)
        elif has_words or right.op == "text":
            return _operate(op, _is_level(_levels(table, name), right.value), np.ones(len(table)))
    return _operate(op, evaluate(table, left), evaluate(table, right))


def _is_level(column: Column, value: str) -> Vector:
    """Spellings match as they do between sites, and so do a yes and a 1."""
    levels, key = column.levels or [], level_key(value)
    if all(one in MEANINGS for one in (key, *map(level_key, levels))) and "-1" not in (
        key,
        *levels,
    ):
        return _by_level(column, lambda level: MEANINGS[level_key(level)] == MEANINGS[key])
    if (known := match_level(level_name(value), levels)) is not None:
        return _by_level(column, lambda level: level == known)
    return _by_level(column, lambda level: level_key(_MIDNIGHT.sub("", level)) == key)


def _compare_dates(table: Table, op: str, name: str, date: str) -> Vector:
    column = _levels(table, name)
    if not all(_ISO_DATE.match(text) for text in (date, *(column.levels or ()))):
        raise PublicError(
            f"{table.path}, column {name!r}: {op} compares numbers, or dates that are all written "
            "as 2021-03-14. For words, use == or `in`."
        )
    # A day is compared with a day, whatever the time in the cell.
    return _by_level(column, lambda level: _OPERATIONS[op](level[: len(date)], date))


def _common_codes(table: Table, *names: str) -> list[Vector]:
    codes: dict[str, int] = {}
    return [
        _by_level(_levels(table, name), lambda one: codes.setdefault(level_key(one), len(codes)))
        for name in names
    ]


def _by_level(column: Column, value_of: Callable[[str], float]) -> Vector:
    levels = column.levels or []
    codes = np.nan_to_num(column.values, nan=len(levels)).astype(np.intp)
    return np.array([*map(value_of, levels), np.nan], float)[codes]
