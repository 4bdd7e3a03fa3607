"""Excel workbooks, whose cells may be typed text, stored numbers or formulas."""

import io
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from agent_service.data.tables.cells import SEPARATOR, as_cell, is_number, spelled
from agent_service.data.tables.grid import read_grid
from agent_service.data.tables.layout import SAMPLE_ROWS, Row
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import Column, Sheet, check_shape, column_key
from agent_service.data.tables.text import check_size, read_bytes
from agent_service.errors import InputError, PublicError, listing, suggestion

# Stored fractions pass through the grid as text with this ending, which keeps them numbers there
# and tells them afterwards from typed text, whose decimal mark may be another.
_STORED = "e+00"
_FILTERING = threading.Lock()  # The filters of warnings are the whole process's.
_STORED_NUMBER = re.compile(r"-?\d+\.\d+e[-+]\d+", re.ASCII)
_FORMULA = re.compile(
    rb'<c r="([A-Z]+)(\d+)"([^>]*)><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>([^<]*)</v>)?</c>'
)
_BOOK = re.compile(r"workbook\d*\.xml$")
_STALE = re.compile(rb'fullCalcOnLoad="(1|true)"')
# Likewise this spelling of 0, with a serial number, stands for an uncomputed formula.
_UNCOMPUTED = "0e+000"
_RECALCULATE = "open the workbook in a spreadsheet program, recalculate all cells and save it"


def read_xlsx(path: Path, settings: TableSettings) -> Sheet:
    """One sheet of a workbook; formulas give the values that were saved with them."""
    data = io.BytesIO(read_bytes(path))
    try:
        grid, zeros = _worksheet(path, data, settings.sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip and XML parsers through.
        raise InputError(
            f"{path} is not a readable xlsx workbook ({error!s:.80}); save it as xlsx or CSV"
        ) from None
    sheet = read_grid(path, _rectangle(grid), settings)
    columns = [_unmark(sheet.column(at).packed or "") for at in range(len(sheet.names))]
    names = [name.removesuffix(_STORED) for name in sheet.names]
    for at, name in enumerate(names):
        typed = [name, *(columns[at].packed or "").split(SEPARATOR)]
        if cell := next((zeros[one] for one in typed if one in zeros), None):
            fault = (
                f"{path}, column {name!r}, cell {cell}: the formula was never computed, and was "
                f"saved with 0, as were all in its column; {_RECALCULATE}"
            )
            columns[at] = Column(None, fault=fault)
    return replace(sheet, names=names, column=columns.__getitem__)


def _worksheet(
    path: Path, data: io.BytesIO, wanted: str | int | None
) -> tuple[list[Row], dict[str, str]]:
    """The rows, and the cell's name for each stand-in in them of a formula that was saved as 0."""
    import openpyxl

    with zipfile.ZipFile(data) as archive:
        check_size(path, sum(item.file_size for item in archive.infolist()))
    with _FILTERING, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
        book = openpyxl.load_workbook(data, read_only=True, data_only=True)
        sheet = _choose_sheet(path, book.worksheets, wanted)
        rows = list(_filled_rows(path, sheet))
        with zipfile.ZipFile(data) as archive:
            xml = archive.read(sheet._worksheet_path)
            # openpyxl reports this flag as set where the file leaves it out.
            workbook = b"".join(archive.read(n) for n in archive.namelist() if _BOOK.search(n))
    zeros: dict[str, str] = {}
    by_number = dict(rows)
    for letters, row in _uncomputed_zeros(path, xml, stale=bool(_STALE.search(workbook))):
        place = openpyxl.utils.column_index_from_string(letters)
        stand_in = by_number[row][place - 1] = f"{_UNCOMPUTED}{len(zeros)}"
        zeros[stand_in] = f"{letters}{row}"
    return rows, zeros


def _uncomputed_zeros(path: Path, xml: bytes, stale: bool) -> Iterator[tuple[str, int]]:
    """The letters and the row of each formula whose saved 0 is no result.

    A program that only writes workbooks saves each formula with 0, or with no value, which raises
    InputError. It marks the workbook as `stale`, for a spreadsheet program to compute on opening.
    """
    columns: dict[str, dict[int, bytes]] = {}
    for letters, row, attributes, value in _FORMULA.findall(xml):
        if value:
            columns.setdefault(letters.decode(), {})[int(row)] = value
        elif b't="str"' not in attributes:  # A formula may well give empty text.
            raise PublicError(
                f"{path}, cell {(letters + row).decode()}: the formula was never computed, and "
                f"was saved with no value; {_RECALCULATE}"
            )
    for letters, values in columns.items() if stale else ():
        if set(values.values()) == {b"0"}:
            yield from ((letters, row) for row in values)


def _choose_sheet(path: Path, sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        used = [sheet for sheet in shown if next(_filled_rows(path, sheet), None)]
        used = [sheet for sheet in used if _has_numbers(path, sheet)] or used
        if len(used) > 1:
            names = listing(repr(sheet.title) for sheet in used)
            raise PublicError(
                f"{path} has several sheets; choose one with `sheet`",
                f"{path} has several sheets ({names}); choose one with `sheet`",
            )
        return (used or sheets)[0]
    for sheet in sheets:
        if column_key(sheet.title) == column_key(wanted):
            return sheet
    if isinstance(wanted, int) and 1 <= wanted <= len(sheets):
        return sheets[wanted - 1]
    absent = f"{path} has no `sheet` {wanted!r}."
    raise PublicError(absent, f"{absent} {suggestion(str(wanted), titles)}")


def _has_numbers(path: Path, sheet: Any) -> bool:
    """Whether a sheet may hold data, not just notes."""
    top = islice(_filled_rows(path, sheet), SAMPLE_ROWS)
    return any(is_number(cell) for _, cells in top for cell in cells)


def _filled_rows(path: Path, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the data off.
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            count += 1
            check_shape(path, count, len(cells))
            yield number, cells


def _cell(value: Any) -> str:
    if type(value) in (int, float):
        text = str(value) if isinstance(value, int) else spelled(value)
        return text + _STORED if "." in text and "e" not in text else text
    return as_cell(value)


def _rectangle(rows: list[Row]) -> Iterator[Row]:
    """Rows of one length, without the empty columns to the left of them all."""
    margin = min((next(at for at, cell in enumerate(row) if cell) for _, row in rows), default=0)
    width = max((len(cells) for _, cells in rows), default=0)
    empty, last = [""] * (width - margin), 0
    for number, cells in rows:
        yield from ((gap, empty) for gap in range(last + 1, number))
        last = number
        yield number, (cells + [""] * (width - len(cells)))[margin:]


def _unmark(packed: str) -> Column:
    cells = packed.split(SEPARATOR)
    stored = np.full(len(cells), np.nan)
    for at, cell in enumerate(cells):
        if _STORED_NUMBER.fullmatch(cell):
            stored[at], cells[at] = float(cell), ""
    return Column(SEPARATOR.join(cells), stored)
