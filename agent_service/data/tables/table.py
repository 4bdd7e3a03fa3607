"""Named columns, converted on demand, that know where in the file each cell came from."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from agent_service.data.tables import cells
from agent_service.data.tables.settings import EVERY_COLUMN, TableSettings, by_column
from agent_service.data.tables.sheet import Column, Parsed, Sheet, column_key
from agent_service.errors import InputError, PublicError, listing, suggestion
from agent_service.numerics.arrays import Indices, Vector

Kind = Literal["numbers", "text", "mixed", "empty"]


class _Complaint(NamedTuple):
    """The two wordings of a PublicError."""

    public: str
    detail: str


class _Converted(NamedTuple):
    values: Vector
    kind: Kind
    complaint: _Complaint | None


class Table:
    """A file's data rows. Rows count from 0; every InputError names the file."""

    def __init__(self, path: Path, sheet: Sheet, settings: TableSettings) -> None:
        # For messages and summaries, which are UTF-8, as a file's name need not be.
        self.path = Path(str(path).encode(errors="backslashreplace").decode())
        self.sparse = sheet.sparse
        self.doubt = sheet.doubt
        self._sheet = sheet
        self._settings = settings
        self._converted: dict[int, _Converted] = {}
        self._positions: dict[str, list[int]] = {}
        for position, name in enumerate(sheet.names):
            self._positions.setdefault(column_key(name), []).append(position)

    @property
    def names(self) -> list[str]:
        """The columns' names in the file's order."""
        return list(self._sheet.names)

    def __len__(self) -> int:
        return len(self._sheet.rows)

    def has(self, name: str | int) -> bool:
        """Whether some column goes by this name or 1-based position."""
        return bool(self._matches(name))

    def find(self, name: str | int) -> str:
        """The file's own spelling of a name or 1-based position."""
        return self._name(self._position(name))

    def numbers(self, name: str | int) -> Vector:
        """A read-only column, NaN where missing. InputError for text, infinity or ambiguity."""
        converted = self._convert(self._position(name))
        if converted.complaint:
            raise PublicError(*converted.complaint)
        return converted.values

    def texts(self, name: str | int) -> list[str | None]:
        """A column's trimmed cells, None where missing."""
        position = self._position(name)
        words, markers = self._cells(self._column(position)), self._markers(position)
        # An accented letter is one character on some systems and two on others.
        texts = {
            word: None if word in markers else unicodedata.normalize("NFC", word)
            for word in set(words)
        }
        return list(map(texts.__getitem__, words))

    def holds(self, name: str | int, cell: str) -> bool:
        """Whether a column has a cell spelled exactly so, be it a missing marker."""
        return cell in self._cells(self._column(self._position(name)))

    def keeps(self, name: str | int, cell: str) -> bool:
        """Whether `not_missing` states that `cell` is a value in this column."""
        kept = chain(*self._stated(self._settings.not_missing, self._position(name)))
        return column_key(cell) in map(column_key, kept)

    def take(self, rows: Indices) -> Table:
        """These rows alone. A column that is sound as a whole is read as it is in the whole."""
        return _Part(self, rows)

    def with_empty_rows(self, values: Vector) -> Vector:
        """`values`, one for each data row, with NaN put in where the file has an empty row."""
        return np.insert(values, np.searchsorted(self._sheet.rows, self._sheet.empty_rows), np.nan)

    def kind(self, name: str | int) -> Kind:
        """What a column holds, missing cells aside."""
        return self._convert(self._position(name)).kind

    def place(self, row: int, name: str | int | None = None) -> str:
        """Where the user finds a data row or cell: "file.csv, row 12, column 'age'"."""
        where = f"{self.path}, row {self._sheet.rows[row]}"
        if name is None:
            return where
        matches = self._matches(name)
        return f"{where}, column {self._name(matches[0]) if matches else name!r}"

    def _name(self, position: int) -> str:
        names = self._sheet.names
        return names[position] if position < len(names) else str(position)

    def _matches(self, name: str | int) -> list[int]:
        names = self._sheet.names
        if not isinstance(name, str):
            return [name - 1] if 1 <= name <= len(names) or (self.sparse and name > 0) else []
        key = column_key(name)
        if found := self._positions.get(key):
            return [position for position in found if names[position] == name.strip()] or found
        beyond = self.sparse and re.fullmatch("[1-9][0-9]{0,8}", key) and int(key) >= len(names)
        return [int(key)] if beyond else []

    def _position(self, name: str | int) -> int:
        matches, names = self._matches(name), self._sheet.names
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise PublicError(
                f"{self.path}: columns {listing(at + 1 for at in matches)} are all named "
                f"{name!r}; rename them in the file, or set `header = true` and `columns`"
            )
        if not isinstance(name, str):
            hint = f"Its columns count from 1 to {len(names)}."
        elif all(known.isdigit() for known in names):
            hint = (
                f"No header was found, so its columns are 1 to {len(names)}; "
                "name them with `columns`, or set `header = true`."
            )
        else:
            hint = suggestion(name, names)
            if self.doubt:
                hint += f" {self.doubt}"
            elif not name.isascii():
                hint += " If letters look garbled, set `encoding`."
        raise PublicError(f"{self.path} has no column {name!r}. {hint}")

    def _stated(self, setting: Any, position: int) -> list[Any]:
        """What a setting says of a column: first for every column, then for this one by name."""
        given = by_column(setting)
        own = [value for name, value in given.items() if position in self._matches(name)]
        return [given[EVERY_COLUMN], *own] if EVERY_COLUMN in given else own

    def _markers(self, position: int) -> cells.MissingMarkers:
        return cells.MissingMarkers(
            chain(*self._stated(self._settings.missing, position)),
            chain(*self._stated(self._settings.not_missing, position)),
        )

    def _column(self, position: int) -> Column:
        if (column := self._sheet.column(position)).fault:
            raise InputError(column.fault)
        return column

    def _cells(self, column: Column) -> list[str]:
        stored = [] if column.stored is None else list(map(cells.spelled, column.stored.tolist()))
        if column.packed is None:
            return stored
        typed = column.packed.split(cells.SEPARATOR)
        return [a or b for a, b in zip(typed, stored, strict=True)] if stored else typed

    def _convert(self, position: int) -> _Converted:
        if position not in self._converted:
            self._converted[position] = self._parse(position)
        return self._converted[position]

    def _parse(self, position: int) -> _Converted:
        markers = self._markers(position)
        word = complaint = None
        parsed = self._sheet.parsed(position) if self._sheet.parsed else None
        if parsed and self._settles(parsed, position, markers):
            values = _without_codes(parsed.values, markers)
        else:
            values, word, complaint = self._parse_cells(position, markers)
        return _classified(values, word, complaint)

    def _settles(self, parsed: Parsed, position: int, markers: cells.MissingMarkers) -> bool:
        """Whether a column's plain numbers are all there is to it."""
        if stated := self._stated(self._settings.decimal, position):
            sure = stated[-1] == parsed.mark
        else:
            sure = not parsed.two_way or self._sheet.delimiter == ","
        return sure and all(cell in markers for cell in parsed.others)

    def _parse_cells(
        self, position: int, markers: cells.MissingMarkers
    ) -> tuple[Vector, int | None, _Complaint | None]:
        """A column's numbers, the row of its first word, and why it cannot be used as numbers."""
        column = self._column(position)
        values = np.full(len(self), np.nan) if column.stored is None else column.stored.copy()
        doubt = None
        if column.packed is not None:
            packed = cells.narrowed(column.packed)
            mark, doubt = self._decimal_mark(packed, position)
            values = np.where(np.isnan(values), cells.to_numbers(packed, mark), values)
        values = _without_codes(values, markers)
        if not doubt and np.isfinite(values).all():
            return values, None, None
        words = self._cells(column)
        if markers.added:
            values[[cell.lower() in markers.added for cell in words]] = np.nan
        gaps = np.flatnonzero(np.isnan(values))
        word = next((int(row) for row in gaps if words[row] not in markers), None)
        row = list(map(cells.narrowed, words)).index(doubt) if doubt else word
        if row is None and np.isinf(values).any():
            row = int(np.isinf(values).argmax())
        if row is None:
            return values, None, None
        cell, fault = words[row], _fault(words[row], values[row])
        shown = cell if len(cell) <= 40 else cell[:40] + "..."
        complaint = _Complaint(
            f"{self.path}, column {self._name(position)!r}: a cell {fault}",
            f"{self.place(row, position + 1)}: {shown!r} {fault}",
        )
        return values, word, complaint

    def _decimal_mark(self, packed: str, position: int) -> tuple[str, str | None]:
        """A column's decimal mark, and a cell whose value is in doubt if nothing settles it."""
        if stated := self._stated(self._settings.decimal, position):
            return stated[-1], None
        if len(marks := cells.proven_marks(packed)) == 1:
            return marks.pop(), None
        if marks or (cell := cells.two_way_cell(packed)) is None:
            return ("," if marks and packed.count(",") > packed.count(".") else "."), None
        if len(self._file_marks) == 1:
            return next(iter(self._file_marks)), None
        # A lone point is a decimal point, except where points that group thousands are likely:
        # between semicolons, or in a column that also holds whole hundreds.
        delimiter = self._sheet.delimiter
        grouped = delimiter == ";" or (
            delimiter != "," and re.search(r"\0-?[1-9]\d\d\0", f"\0{packed}\0")
        )
        return ".", cell if "," in packed or self._file_marks or grouped else None

    @cached_property
    def _file_marks(self) -> set[str]:
        columns = map(self._sheet.column, range(len(self._sheet.names)))
        return {mark for column in columns for mark in cells.proven_marks(column.packed or "")}


class _Part(Table):
    def __init__(self, whole: Table, rows: Indices) -> None:
        self._whole, self._rows = whole, rows
        numbers = [whole._sheet.rows[row] for row in rows.tolist()]
        sheet = replace(whole._sheet, column=self._cut, rows=numbers, parsed=None, empty_rows=())
        super().__init__(whole.path, sheet, whole._settings)

    def _cut(self, position: int) -> Column:
        packed, stored, fault = self._whole._sheet.column(position)
        if packed is not None:
            typed = packed.split(cells.SEPARATOR)
            packed = cells.SEPARATOR.join([typed[row] for row in self._rows.tolist()])
        return Column(packed, None if stored is None else stored[self._rows], fault)

    def _cells(self, column: Column) -> list[str]:
        return super()._cells(column) if len(self) else []

    def _parse(self, position: int) -> _Converted:
        whole = self._whole._convert(position)
        if whole.complaint and len(self):
            return super()._parse(position)
        return _classified(whole.values[self._rows], None, None)

    @cached_property
    def _file_marks(self) -> set[str]:
        return self._whole._file_marks


def _classified(values: Vector, word: int | None, complaint: _Complaint | None) -> _Converted:
    values.flags.writeable = False
    if np.isnan(values).all():
        return _Converted(values, "empty" if word is None else "text", complaint)
    return _Converted(values, "numbers" if word is None else "mixed", complaint)


def _without_codes(values: Vector, markers: cells.MissingMarkers) -> Vector:
    return np.where(np.isin(values, markers.codes), np.nan, values) if markers.codes else values


def _fault(cell: str, value: float) -> str:
    """Why a cell gives no usable number, and the fix."""
    if np.isinf(value):
        return "is not finite; correct it, or list it under `missing`"
    if cells.two_way_cell(cells.narrowed(cell)):
        return 'may have decimals or thousands; set `decimal` to "." or ","'
    if cells.is_number(cell):
        return "has another decimal mark than expected; correct it, or set `decimal`"
    if cells.is_number(cell.strip("% ")):
        return "has a percent sign; write the numbers without it"
    return "is not a number; correct it, or list it under `missing` if it marks a gap"
