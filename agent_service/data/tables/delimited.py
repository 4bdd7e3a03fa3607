"""Text whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

import csv
import re
from collections.abc import Iterator
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from agent_service.data.tables.cells import SEPARATOR, is_number, proven_marks
from agent_service.data.tables.delimiters import detect_delimiter, spaced
from agent_service.data.tables.grid import choose_names, name_columns, read_grid, sample_rows
from agent_service.data.tables.layout import Layout, Row, find_layout
from agent_service.data.tables.scanner import Scan
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import Parsed, Sheet, check_shape
from agent_service.data.tables.text import lines_of
from agent_service.errors import PublicError

# From this many characters on, the scanner repays the time that it takes to load its kernels.
_SCANNED_LENGTH = 2**21
_SCANNED_DELIMITERS = ",;\t|"


def read_delimited(path: Path, text: str, settings: TableSettings) -> Sheet:
    """Split `text` into named columns, by the stated, declared or detected delimiter."""
    if re.match(r'\s*(<[?!]|<html|<table|\[\s*[{\[]|\{\s*")', text[:200], re.IGNORECASE):
        raise PublicError(f"{path} holds HTML, XML or JSON, not a table; save it as CSV or xlsx")
    delimiter = settings.delimiter
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*(?=\n)', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    # Skipped lines are blanked, so that nothing in them is parsed and row numbers hold.
    if skip := min(settings.skip_rows or 0, len(text)):
        *skipped, rest = text.split("\n", skip)
        text = "\n" * len(skipped) + (rest if len(skipped) == skip else "")
    delimiter = delimiter or detect_delimiter(path, text, settings)
    sheet = _read_regular(path, text, delimiter, settings)
    sheet = sheet or read_grid(path, _rows(path, text, delimiter), settings)
    sheet.delimiter = delimiter
    return sheet


def _read_regular(path: Path, text: str, delimiter: str, settings: TableSettings) -> Sheet | None:
    """A faster way to the same table, if every line under the header is one full row."""
    sample = sample_rows(path, _rows(path, text, delimiter), settings)
    layout = find_layout(path, sample, settings)
    top = SEPARATOR.join(cell for number, row in sample if number >= layout.start for cell in row)
    # Above headerless data there may be empty rows, and a header of numbers may recur unseen.
    if not top or (any(map(is_number, layout.header)) if layout.header else layout.start > 1):
        return None
    end = len(text)
    while text[end - 1] in "\n ":
        end -= 1
    rows = range(layout.start, text.count("\n", 0, end) + 2)
    if len(rows) * layout.width > len(text):  # Each cell takes a character at least.
        return None
    check_shape(path, len(rows), layout.width)
    marks = proven_marks(top)
    if len(text) < _SCANNED_LENGTH or delimiter not in _SCANNED_DELIMITERS:
        two_way = marks != {"."} and "." in text
        return _read_numbers(path, text, delimiter, layout, rows, settings, two_way)
    mark = "," if marks == {","} and delimiter != "," else "."
    data = (text if text.endswith("\n") else text + "\n").encode()
    first = sum(len(line.encode()) for line in islice(lines_of(text), layout.start - 1))
    scan = Scan(data, first, len(rows), layout.width, delimiter, mark)
    if not scan.regular:
        return None
    return name_columns(path, layout, scan.packed, rows, settings, scan.parsed)


def _read_numbers(
    path: Path,
    text: str,
    delimiter: str,
    layout: Layout,
    rows: range,
    settings: TableSettings,
    two_way: bool,
) -> Sheet | None:
    """By NumPy, if all columns are named or none is, and they hold only finite numbers."""
    header, width = layout.header, layout.width
    if len(layout.numeric) < width or (header and (not all(header) or header[0] == "Unnamed: 0")):
        return None
    lines = islice(lines_of(text), rows.start - 1, rows.stop - 1)
    try:
        values = np.loadtxt(
            lines, delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2
        )
    except ValueError:
        return None
    if values.shape != (len(rows), width) or not np.isfinite(values).all():
        return None
    # Cells as they were typed, such as the id 007, are split out only if someone asks.
    typed = cache(lambda: read_grid(path, _rows(path, text, delimiter), settings))
    return Sheet(
        choose_names(path, header, width, settings),
        lambda at: typed().column(at),
        rows,
        parsed=lambda at: Parsed(values[:, at].copy(), set(), ".", two_way),
    )


def read_nist(path: Path, text: str, settings: TableSettings) -> Sheet:
    """A NIST Statistical Reference Dataset: the table under the last line that starts "Data:"."""
    before, found, after = text.rpartition("\nData:")
    if not found:
        raise PublicError(f"{path} has no line that starts with 'Data:'; set `format`")
    table = "\n" * (before.count("\n") + 1) + after
    return read_delimited(path, table, settings.model_copy(update={"delimiter": " "}))


def _rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    if '"' in text and delimiter != " ":
        text = re.sub(rf'" +(?={re.escape(delimiter)}|\n|$)', '"', text)
    lines = map(spaced, lines_of(text)) if delimiter == " " else lines_of(text)
    # Strict, since a quote left open would otherwise swallow the rows after it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise PublicError(
            f"{path}, row {number}: a quote is not closed where its cell ends, or the cell is "
            "too long; correct the row, or set `delimiter` or `skip_rows`"
        ) from None
