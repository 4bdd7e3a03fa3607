"""What the reader of each format hands over, its limits, and how its names are compared."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from agent_service.errors import PublicError
from agent_service.numerics.arrays import Vector

MAX_CELLS = 50_000_000
MAX_COLUMNS = 100_000


@lru_cache(maxsize=4096)
def column_key(name: str | int) -> str:
    """The form in which names are compared: no case, stray spaces or invisible characters."""
    plain = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(re.sub("[\u200b-\u200f\u2060\ufeff\xad]", "", plain).split())


def check_shape(path: Path, rows: int, columns: int) -> None:
    """Refuse a table with too many columns or cells."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise PublicError(
            f"{path} has at least {rows:,} rows of {columns:,} columns, past the limit of "
            f"{MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns; split it or leave out unused columns"
        )


class Column(NamedTuple):
    """A column as its file holds it."""

    # Trimmed cells joined by `cells.SEPARATOR`; None if the file stores only numbers.
    packed: str | None
    # Numbers stored as such, which no decimal mark affects; NaN where `packed` has the cell.
    stored: Vector | None = None
    # Why the column cannot be used, as a whole message. The file's other columns still can be.
    fault: str = ""


class Parsed(NamedTuple):
    """A column's plain numbers, where a reader has a fast way to them."""

    values: Vector  # NaN at the `others`
    others: set[str]  # the cells that are no plain number
    mark: str  # the decimal mark that was assumed
    two_way: bool  # whether some cell, such as 1.234, needs that mark and none proves it


@dataclass
class Sheet:
    """A file's data rows as named columns, whose cells are not converted yet."""

    names: list[str]
    column: Callable[[int], Column]
    rows: Sequence[int]  # each data row's number in the user's editor
    delimiter: str | None = None
    sparse: bool = False
    parsed: Callable[[int], Parsed] | None = None
    # The numbers of the rows among the data whose cells are all empty. They are not in `rows`.
    empty_rows: Sequence[int] = ()
    # A sentence on a weak guess that was made in reading the file.
    doubt: str = ""
