"""Where the header and the data start, as the first rows of a grid show."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from agent_service.data.tables.cells import MISSING, SHEET_GAPS, is_number, is_word
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import column_key
from agent_service.errors import PublicError, listing

# A row's number in the user's editor, and its cells.
Row = tuple[int, list[str]]

# The layout is told from this many rows, among at most so many lines that may be comments.
SAMPLE_ROWS, SAMPLE_LINES = 60, 1200

# Error values (#N/A, #DIV/0!, ####) and names ("#", "# of beds") are not comments.
COMMENT = re.compile(
    rf"\s*(?!(?i:{'|'.join(SHEET_GAPS)})(?!\w))"
    r"(#(?![\u00a1\u00bf]?[A-Z/0]+[!?]|#{3,}[,;\t]|[,;\t|]| of )+|%(?=[\s%]|$)|//)#*\s*"
)


class Layout(NamedTuple):
    """The shape of a table. Data rows are those numbered `start` or higher."""

    header: list[str] | None
    start: int
    width: int
    numeric: list[int]  # the columns that hold mostly numbers


def filled(cells: Sequence[str]) -> int:
    """How many cells are not empty."""
    return len(cells) - cells.count("")


def reach(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 0)


def usual_width(rows: Sequence[list[str]]) -> int:
    """The commonest length of `rows`; on a tie the longest, since titles are short."""
    counts = Counter(map(len, rows))
    if len(counts) > 1 and any(is_number(cell) for cell in rows[-1]):
        counts = Counter(len(row) for row in rows if len(row) > 1 or not is_word(row[0]))
    return max(counts, key=lambda width: (counts[width], width))


def is_comment(cells: Sequence[str], width: int, numeric: Sequence[int]) -> bool:
    """Whether a row is a comment rather than data whose first cell is a name like "#12"."""
    found = COMMENT.match(cells[0])
    if not found:
        return False
    if len(cells) != width or filled(cells) == 1 or found[0][-1].isspace():
        return True
    return cells[0] != "#" and 0 in numeric


def find_layout(path: Path, sample: list[Row], settings: TableSettings) -> Layout:
    """Tell titles, header and data apart in trimmed, non-empty rows; InputError if in doubt."""
    plain = [row for row in sample if not COMMENT.match(row[1][0])]
    if len(plain) < 2 and sum(any(map(is_number, cells)) for _, cells in sample) > 2:
        plain = sample
    if not plain:
        raise PublicError(f"{path} has no data rows")
    extra = settings.stated_markers()
    width = usual_width([cells for _, cells in plain])
    body = [cells for _, cells in plain[1:] or plain if len(cells) >= width]
    numeric = [at for at in range(width) if _mostly_numbers([row[at] for row in body], extra)]
    rows = [row for row in sample if not is_comment(row[1], width, numeric)] or plain
    if settings.skip_rows is None:
        rows = rows[_title_rows(rows, width, numeric) :]
    number, first = rows[0]
    header = settings.header
    if header is None:
        header = _is_header(path, rows, width, numeric, settings)
    remarks = [cells for at, cells in sample if at == number - 1]
    remark = _commented_header(remarks[0], width) if remarks else None
    if remark and (not header or (settings.header and all(map(is_number, first)))):
        named = settings.header or (settings.header is None and not settings.columns)
        return Layout(remark if named else None, number, width, numeric)
    if not header:
        return Layout(None, number, width, numeric)
    rest = [cells for _, cells in rows[1:]]
    if len(first) == width - 1 and _has_row_names(rest):
        first = ["", *first]
    elif len(first) < width and all(reach(cells) > len(first) for cells in rest[:1]):
        width = len(first)  # The first data row will be refused as too long.
    width = max(width, reach(first))
    return Layout((first + [""] * width)[:width], number + 1, width, numeric)


def _mostly_numbers(cells: list[str], extra: set[str]) -> bool:
    counts = Counter(map(str.lower, cells))
    present = {cell: n for cell, n in counts.items() if cell not in MISSING and cell not in extra}
    numbers = sum(n for cell, n in present.items() if is_number(cell))
    return numbers > 0 and 2 * numbers >= sum(present.values())


def _title_rows(rows: list[Row], width: int, numeric: list[int]) -> int:
    """How many rows stand above the header or, without one, above the data."""
    used = max(filled(cells[:width]) for _, cells in rows)

    def is_data(cells: list[str]) -> bool:
        numbers = sum(is_number(cells[at]) for at in numeric if at < len(cells))
        return len(cells) >= width and 2 * numbers > len(numeric)

    def is_title(cells: list[str]) -> bool:
        return used > 1 and filled(cells) == 1 and is_word(cells[0])

    def likeness(at: int) -> tuple[int, bool, bool]:
        number, cells = rows[at]
        apart = at + 1 < len(rows) and rows[at + 1][0] > number + 1
        return min(filled(cells), used), reach(cells) <= width, not apart

    lead = next((at for at, (_, cells) in enumerate(rows) if is_data(cells)), None)
    titles = next((at for at, (_, cells) in enumerate(rows) if not is_title(cells)), 0)
    if lead is None:
        return titles
    # A row with a number in a numeric column may be data, and is never passed over.
    above = [
        at
        for at in range(titles, lead)
        if any(map(is_word, rows[at][1])) and not any(map(is_number, rows[at][1]))
    ]
    if not above:
        return titles
    fitting = [at for at in above if len(rows[at][1]) >= width - 1 and reach(rows[at][1]) <= width]
    best = max(fitting or above, key=likeness)
    # A header whose first cell is empty stands over an index column, and is as full as it gets.
    index = [at for at in fitting if not rows[at][1][0] and filled(rows[at][1]) == used - 1]
    return min([best, *index])


def _is_header(
    path: Path, rows: list[Row], width: int, numeric: list[int], settings: TableSettings
) -> bool:
    (number, first), rest = rows[0], [cells for _, cells in rows[1:] if len(cells) >= width]
    given = {column_key(name) for name in settings.columns or ()}
    if given and given == {column_key(cell) for cell in first if cell}:
        return True
    extra = settings.stated_markers()
    if not numeric:
        repeats = any(
            cell and cell in row[at : at + 1] for at, cell in enumerate(first) for row in rest
        )
        return not given and not repeats and any(map(is_word, first))
    shift = int(len(first) == width - 1)
    heads = [first[at - shift] for at in numeric if 0 <= at - shift < len(first)]
    words = sum(is_word(cell) and cell.lower() not in extra for cell in heads)
    numbers = sum(map(is_number, heads))
    if words > numbers and given:
        cure = "set `header = true` to rename the columns, or leave `columns` out"
        raise PublicError(
            f"{path} seems to have a header that differs from `columns`; {cure}",
            f"{path}, row {number} looks like a header ({listing(first)}) that differs from "
            f"`columns`; {cure}",
        )
    if 0 < words <= numbers or (
        not words and (_counts_columns(first, rest) or _years(heads, rest))
    ):
        doubt = (
            "may be a header or data; set `header` to true or false, and `skip_rows` if it is a "
            "title"
        )
        raise PublicError(
            f"{path}, row {number} {doubt}", f"{path}, row {number} ({listing(first)}) {doubt}"
        )
    return words > 0


def _counts_columns(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a row is 0, 1, 2, ... above fractions, as pandas heads unnamed columns."""
    names = first if first[0] else first[1:]
    if len(names) < 2 or names != [str(at) for at in range(len(names))]:
        return False
    whole = sum(cell.lstrip("-").isdigit() for row in rest for cell in row)
    return not first[0] or 2 * whole < len(first) * len(rest)


def _years(heads: list[str], rest: list[list[str]]) -> bool:
    """Whether rising years stand above numbers that are mostly not years."""
    year = re.compile(r"(19|20)\d\d").fullmatch
    rising = len(heads) > 1 and all(map(year, heads)) and heads == sorted(set(heads))
    return rising and 2 * sum(bool(year(c)) for row in rest for c in row) < len(heads) * len(rest)


def _commented_header(cells: list[str], width: int) -> list[str] | None:
    """The names in a comment such as "# x, y", which is how NumPy writes a header."""
    found = COMMENT.match(cells[0])
    if not found:
        return None
    names = [cell for cell in (cells[0][found.end() :], *cells[1:]) if cell]
    return names if len(names) == width > 1 and all(map(is_word, names)) else None


def _has_row_names(rows: list[list[str]]) -> bool:
    """Whether rows start with the names or counter that R writes without a heading."""
    names = [cells[0] for cells in rows]
    counter = names == [str(at + 1) for at in range(len(names))]
    return counter and len(names) > 1
