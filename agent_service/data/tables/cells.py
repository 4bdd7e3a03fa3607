"""How numbers and missing values are spelled."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from string import ascii_lowercase

import numpy as np

from agent_service.numerics.arrays import Vector

# How spreadsheets write "not available" in their languages, and SPSS a gap in a workbook.
SHEET_GAPS = (
    "#n/a", "#na", "#nv", "#n/d", "#n/b", "#n/v", "#i/t", "#yok", "#saknas!", "#puuttuu!",
    "#hi\u00e1nyzik", "#\u043d/\u0434", "#null!", "#nul!", "#nulo!", "#\u00a1nulo!", "#nullo!",
    "#leeg!",
)  # fmt: skip
MISSING = frozenset(
    {"", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "\\n", *SHEET_GAPS}
    | {f".{letter}" for letter in "_" + ascii_lowercase}  # Stata's and SAS's further gaps.
)
# What a spreadsheet shows for a formula that failed, such as #DIV/0! or #NAME?, in any language.
_FAILED_FORMULA = re.compile(r"#[\u00a1\u00bf]?[^\W\d][\w/.]+[!?]|#{3,}|Err:5\d\d")

# A column is held as one string, which takes a fraction of the memory of a list of strings.
# No cell holds this separator: text with it is refused as binary.
SEPARATOR = "\0"

_GAPS = " '\u2019\u00a0\u202f\u2009"


def _pattern(decimal: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+|[dD][-+]\d\d)?"
    return rf"[-+\u2212\u2013]?(?:{plain}|(?:{grouped}{lakhs})(?:[{decimal}]\d*)?)"


_OTHER = {".": ",", ",": "."}
_NUMBER = {mark: re.compile(_pattern(mark, other), re.ASCII) for mark, other in _OTHER.items()}
_ANY_NUMBER = re.compile("|".join(number.pattern for number in _NUMBER.values()), re.ASCII)
_ONLY_WITH = {
    mark: re.compile(rf"\0(?!{_NUMBER[other].pattern}\0){_NUMBER[mark].pattern}\0", re.ASCII)
    for mark, other in _OTHER.items()
}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}\u2212\u2013dD", ".--ee", other + _GAPS)
    for mark, other in _OTHER.items()
}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # signs, marks and digits
_INFINITE = re.compile(r"[-+\u2212]?(inf|infinity|\u221e)", re.IGNORECASE | re.ASCII)
_EITHER_WAY = re.compile(r"\0([-+\u2212\u2013]?[1-9]\d{0,2}[.,]\d{3})\0")


class MissingMarkers:
    """What marks a missing value in one column: the usual words and `added`, but not `kept`."""

    def __init__(self, added: Iterable[str], kept: Iterable[str]) -> None:
        self.added = {marker.strip().lower() for marker in added}
        self._words = (MISSING | self.added) - {word.strip().lower() for word in kept} | {""}
        # By value, so that -999 also stands for -999.0.
        values = (to_number(marker, ".") for marker in self.added & self._words)
        self.codes = [value for value in values if math.isfinite(value)]

    def __contains__(self, cell: str) -> bool:
        return cell.lower() in self._words or (
            bool(self.codes) and to_number(cell.replace(",", "."), ".") in self.codes
        )


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    cell = narrowed(cell)
    return bool(_ANY_NUMBER.fullmatch(cell) or _INFINITE.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether `cell` is neither a number nor a usual missing marker."""
    return cell.lower() not in MISSING and not is_number(cell)


def is_failed_formula(cell: str) -> bool:
    return bool(_FAILED_FORMULA.fullmatch(cell)) and (cell == cell.upper() or cell[0] != "#")


def narrowed(text: str) -> str:
    """`text` with the full-width digits and signs of East Asian keyboards in ASCII."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def proven_marks(packed: str) -> set[str]:
    """The decimal marks that some cell can only be read with: 0.5 proves one, 1.234 does not."""
    if "." not in packed and "," not in packed:
        return set()
    framed = f"\0{packed}\0"
    return {
        mark
        for mark, other in _OTHER.items()
        # Without the mark itself, only two group separators in one number can prove it.
        if (mark in packed or re.search(rf"[{other}]\d\d\d?[{other}]", packed))
        and _ONLY_WITH[mark].search(framed)
    }


def two_way_cell(packed: str) -> str | None:
    """The first cell, such as 1,234, whose value depends on the decimal mark."""
    found = _EITHER_WAY.search(f"\0{packed}\0") if "." in packed or "," in packed else None
    return found[1] if found else None


def to_number(cell: str, mark: str) -> float:
    """The value of `cell` under a decimal mark, or NaN if it has none."""
    if _NUMBER[mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[mark]))
    return math.inf if _INFINITE.fullmatch(cell) else math.nan


def to_numbers(packed: str, mark: str) -> Vector:
    """`to_number` of every cell of a column."""
    convert: Callable[[str], float]
    # On such text Python's own, much faster, parser accepts the same spellings.
    if packed.isascii() and "_" not in packed and _OTHER[mark] not in packed:
        cells, convert = packed.replace(mark, ".").split(SEPARATOR), _plain_number
        with suppress(ValueError):
            return np.fromiter(map(float, cells), np.float64, len(cells))
    else:
        cells, convert = packed.split(SEPARATOR), partial(to_number, mark=mark)
    known = {cell: convert(cell) for cell in set(cells)}
    return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))


def _plain_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return to_number(cell, ".")


def as_cell(value: object) -> str:
    """A value that a workbook or a Parquet file stores, as trimmed text."""
    return "" if value is None else str(value).replace(SEPARATOR, "").strip()


def spelled(value: float) -> str:
    """A stored number as text: whole numbers without a point, NaN as an empty cell."""
    return "" if math.isnan(value) else repr(value + 0.0).removesuffix(".0")
