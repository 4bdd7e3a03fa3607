"""From rows of cells, out of a text file or a worksheet, to named columns."""

import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

from agent_service.data.tables.cells import SEPARATOR, is_word
from agent_service.data.tables.layout import (
    SAMPLE_LINES,
    SAMPLE_ROWS,
    Layout,
    Row,
    filled,
    find_layout,
    is_comment,
    reach,
)
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import Column, Parsed, Sheet, check_shape, column_key
from agent_service.errors import InputError, PublicError

# Small batches stay in the processor's cache and keep the garbage collector's passes short.
_BATCH_ROWS = 256
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt", re.IGNORECASE)


def read_grid(path: Path, rows: Iterable[Row], settings: TableSettings) -> Sheet:
    """Named columns of text. InputError for a row that does not fit, or an empty table."""
    empty: dict[int, int] = {}
    rest = _without_empty(rows, empty)
    sample = sample_rows(path, rest, settings)
    layout = find_layout(path, sample, settings)
    body = _body(path, chain((row for row in sample if row[0] >= layout.start), rest), layout)
    numbers = array("q")
    parts: list[list[str]] = [[] for _ in range(layout.width)]
    while batch := list(islice(body, _BATCH_ROWS)):
        numbers.extend([number for number, _ in batch])
        check_shape(path, len(numbers), layout.width)
        columns = zip(*[cells for _, cells in batch], strict=True)
        for part, column in zip(parts, columns, strict=True):
            part.append(SEPARATOR.join(map(str.strip, column)))
    if not numbers:
        raise PublicError(f"{path} has no data rows")
    packed = [SEPARATOR.join(parts.pop(0)) for _ in range(layout.width)]
    sheet = name_columns(path, layout, packed.__getitem__, numbers, settings)
    return replace(sheet, empty_rows=_empty_data_rows(empty, layout, numbers[-1]))


def name_columns(
    path: Path,
    layout: Layout,
    packed: Callable[[int], str],
    rows: Sequence[int],
    settings: TableSettings,
    parsed: Callable[[int], Parsed] | None = None,
) -> Sheet:
    """The sheet whose columns, by their place in the file, these functions give."""
    _refuse_total(path, rows[-1], packed(0))
    kept = _kept_columns(packed, layout, settings)
    header = layout.header and [layout.header[at] for at in kept]
    return Sheet(
        choose_names(path, header, len(kept), settings),
        lambda at: Column(packed(kept[at])),
        rows,
        parsed=(lambda at: parsed(kept[at])) if parsed else None,
    )


def _without_empty(rows: Iterable[Row], empty: dict[int, int]) -> Iterator[Row]:
    """The rows that hold something. `empty` takes the number and the length of each other one."""
    for row in rows:
        number, cells = row
        if any(map(str.strip, cells)):
            yield row
        else:
            empty[number] = len(cells)


def _empty_data_rows(empty: dict[int, int], layout: Layout, last: int) -> list[int]:
    """The empty rows that stand for a row of missing values: those with all their delimiters.

    With one column a blank line has them all, unless it comes after the last value.
    """
    untitled = layout.header is None and all(row in empty for row in range(1, layout.start))
    return [
        number
        for number, length in empty.items()
        if number >= layout.start or untitled
        if length >= layout.width or (layout.width == 1 and number < last)
    ]


def choose_names(
    path: Path, header: list[str] | None, width: int, settings: TableSettings
) -> list[str]:
    """The header's names or those in `columns`; a column with neither gets its position."""
    names = list(map(_unquoted, header or [""] * width))
    given = settings.columns
    # A header with the same names in another order knows better where each column is.
    if given and sorted(map(column_key, given)) != sorted(map(column_key, names)):
        if len(given) != width:
            raise PublicError(f"{path} has {width} columns, but `columns` names {len(given)}")
        names = given
    return [" ".join(name.split()) or str(at + 1) for at, name in enumerate(names)]


def sample_rows(path: Path, rows: Iterator[Row], settings: TableSettings) -> list[Row]:
    """The first trimmed rows, going on until enough of them hold data, not just comments."""
    sample: list[Row] = []
    count = 0
    for number, cells in rows:
        trimmed = [cell.strip() for cell in cells]
        if number > (settings.skip_rows or 0) and any(trimmed):
            check_shape(path, 1, len(cells))
            sample.append((number, trimmed))
            count += not trimmed[0].startswith(("#", "%"))
            if count == SAMPLE_ROWS or len(sample) == SAMPLE_LINES:
                break
    return sample


def _body(path: Path, rows: Iterable[Row], layout: Layout) -> Iterator[Row]:
    """Data rows of equal length, without comments, repeated headers and end notes."""
    width, header = layout.width, layout.header
    # A row may leave off the empty cells that trailing delimiters make, but no named column:
    # nothing would tell which of its cells was lost.
    least = reach(header) if header else width
    # Rows that start otherwise, and have the right length, need no closer look.
    suspect = {"", " ", "\t", "#", "%", "/"}
    heading = header[0] if header else None
    notes: list[Row] = []
    last = layout.start - 1
    for row in rows:
        number, cells = row
        usual = len(cells) == width and cells[0][:1] not in suspect and cells[0] != heading
        if not usual or notes or number != last + 1:
            cells = [cell.strip() for cell in cells]
            if is_comment(cells, width, layout.numeric):
                continue
            if cells == header and layout.numeric:
                continue
            fits = len(cells) >= least and reach(cells) <= width
            lone = filled(cells) == 1 and is_word(cells[0]) and len(layout.numeric) > 0
            if lone and width > 1 and (notes or not fits or number > last + 1):
                notes.append((number, cells))
                continue
            while notes:
                yield _amid_data(path, notes.pop(0), layout)
            if not fits:
                raise PublicError(
                    f"{path}, row {number} has {len(cells)} cells where {width} are expected; "
                    "add the missing cells, quote those that hold the delimiter, "
                    "or set `delimiter` or `skip_rows`"
                )
            row = number, (cells + [""] * width)[:width]
        last = number
        yield row


def _amid_data(path: Path, row: Row, layout: Layout) -> Row:
    """A lone word that proved to be no end note: a row of gaps if it can be, else an error."""
    number, cells = row
    if len(cells) < layout.width or 0 in layout.numeric:
        raise InputError(
            f"{path}, row {number}: {cells[0][:40]!r} stands alone amid the data; "
            "delete the row, or start it with '# '"
        )
    return number, cells[: layout.width]


def _refuse_total(path: Path, number: int, packed: str) -> None:
    above, _, last = packed.rpartition(SEPARATOR)
    if above and _TOTAL.fullmatch(last) and last not in above.split(SEPARATOR):
        raise InputError(
            f"{path}, row {number}: {last!r} looks like a row of totals, which would count as "
            "data; delete the row, or rename it if it is data"
        )


def _kept_columns(
    packed: Callable[[int], str], layout: Layout, settings: TableSettings
) -> list[int]:
    """All columns but the unnamed ones that are empty or that only number the rows."""
    header, places = layout.header, range(layout.width)
    if header is None:
        last = next(at for at in reversed(places) if packed(at).strip(SEPARATOR))
        return list(places[: max(last + 1, len(settings.columns or ()))])
    kept = [at for at in places if header[at] or packed(at).strip(SEPARATOR)]
    if len(kept) > max(1, len(settings.columns or ())) and header[kept[0]] in ("", "Unnamed: 0"):
        index = packed(kept[0]).split(SEPARATOR)
        if all(map(str.isdigit, index)):
            return kept[1:]
    return kept


def _unquoted(name: str) -> str:
    quoted = len(name) > 2 and name[0] + name[-1] in ("''", '""', "\u201c\u201d", "\u2018\u2019")
    return name[1:-1] if quoted else name
