"""A table's columns as numbers or as levels, and when two spellings may be one level."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import compress, repeat

import numpy as np

from agent_service.data.tables import Table, column_key
from agent_service.data.tables.cells import is_failed_formula
from agent_service.errors import PublicError
from agent_service.numerics.arrays import Indices, Vector

# What programs, not people, add to a number: a plus sign, the ".0" of a float, an exponent.
_MACHINE_NUMBER = re.compile(r"\+[\d.]+|-?(0|[1-9]\d*)\.0|-?\d(\.\d+)?[eE][-+]\d+")

# The words for yes and for no, by their `level_key`, as forms and spreadsheets write them.
_YES = (
    "1 yes y true t positive pos + checked detected present ja wahr waar sant sand oui vrai si "
    "s\u00ed s\u00ec sim verdadero verdadeiro vero tak prawda"
)
_NO = (
    "0 -1 no n false f negative neg unchecked undetected absent nein nee nej nei falsch onwaar "
    "falskt falsk non faux n\u00e3o falso nie fa\u0142sz"
)
MEANINGS = dict.fromkeys(_YES.split(), True) | dict.fromkeys([*_NO.split(), "not detected"], False)


@dataclass(frozen=True)
class Column:
    """`values` is NaN where missing. With `levels`, each value is a place in that list."""

    name: str
    values: Vector
    levels: list[str] | None = None
    # The keys of which the whole file has several spellings. Each of those is a level of its own.
    distinct: frozenset[str] = frozenset()
    # Whether `name` is an expression. If that only makes a column categorical, `source` names it.
    is_derived: bool = False
    source: str = ""

    def take(self, rows: Indices) -> Column:
        """These rows, in rising order and none missing, with only the levels that they hold."""
        values = self.values if len(rows) == len(self.values) else self.values[rows]
        if self.levels is None:
            return replace(self, values=values)
        codes = values.astype(np.intp)
        used = np.bincount(codes, minlength=len(self.levels)) > 0
        levels = list(compress(self.levels, used))
        return replace(self, values=(np.cumsum(used) - 1)[codes].astype(float), levels=levels)

    def present(self) -> Vector:
        """The values that are not missing."""
        gaps = np.isnan(self.values)
        return self.values[~gaps] if gaps.any() else self.values

    def counts(self) -> dict[str, int]:
        """How many rows each level has."""
        levels = self.levels or []
        counts = np.bincount(self.present().astype(np.intp), minlength=len(levels))
        return dict(zip(levels, counts.tolist(), strict=True))

    def common_levels(self, least: int) -> set[str]:
        return {level for level, count in self.counts().items() if count >= least}

    def first_row(self, level: str) -> int:
        """Where a level first appears."""
        assert self.levels is not None
        return int(np.argmax(self.values == self.levels.index(level)))


def as_number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) and "_" not in text else None


def number_name(number: float) -> str:
    """The shortest spelling of a number."""
    return str(int(number)) if number.is_integer() and abs(number) < 2**53 else repr(number)


def level_name(value: object) -> str:
    """A level as it was typed, so that the codes 038 and 1.10 survive. But 1.0 and +1 are 1."""
    text = " ".join(str(value).split())
    number = as_number(text) if _MACHINE_NUMBER.fullmatch(text) else None
    return text if number is None else number_name(number)


def level_key(level: object) -> str:
    """What the spellings of one level have in common: True and TRUE, or 01 and 1."""
    key = column_key(str(level))
    number = as_number(key)
    return key if number is None else number_name(number)


def level_order(level: str) -> tuple[bool, float, str]:
    """Numbers by size, then words."""
    number = as_number(level)
    return number is None, number or 0.0, level


def match_level(level: str, known: list[str]) -> str | None:
    """The known level that is spelled the same, or else the only one with the same key."""
    if level in known:
        return level
    alike = [other for other in known if level_key(other) == level_key(level)]
    return alike[0] if len(alike) == 1 else None


def find(table: Table, name: str | int) -> str:
    """The table's own name for a column. In a sparse file, a number is a feature's index."""
    return table.find(str(name) if table.sparse else name)


def read_numbers(table: Table, name: str) -> Column:
    """Raises InputError, with the row, if the column holds a word."""
    return Column(name, table.numbers(name))


def read_levels(table: Table, name: str) -> Column:
    """One level for each `level_name`, in order of first appearance."""
    texts = table.texts(name)
    names = {text: level_name(text) for text in dict.fromkeys(texts) if text}
    if table.kind(name) == "numbers":  # A decimal comma or a thousands mark is no part of a code.
        for text, number in dict(zip(texts, table.numbers(name).tolist(), strict=True)).items():
            if text and as_number(text) != number:
                names[text] = number_name(number)
    places = {level: place for place, level in enumerate(dict.fromkeys(names.values()))}
    codes: dict[str | None, float] = {text: places[level] for text, level in names.items()}
    values = np.fromiter(map(codes.get, texts, repeat(np.nan)), float, len(texts))
    spellings = Counter(map(level_key, places))
    distinct = frozenset(key for key, count in spellings.items() if count > 1)
    return Column(name, values, list(places), distinct)


def check_no_failed_formula(table: Table, column: Column) -> None:
    """Raises InputError if a level is a spreadsheet's error, such as #DIV/0!."""
    name = column.source or column.name
    for level in filter(is_failed_formula, column.levels or ()):
        if not table.keeps(name, level):
            fault = "is a spreadsheet's error; correct it, or list it under `missing`"
            raise PublicError(
                f"{table.path}, column {name!r}: a cell {fault}",
                f"{table.place(column.first_row(level), name)}: {level!r} {fault}",
            )
