"""Which character sets a text file's cells apart, as its first lines show."""

import csv
from itertools import islice
from pathlib import Path

from agent_service.data.tables.cells import SEPARATOR, is_number, is_word
from agent_service.data.tables.layout import COMMENT, SAMPLE_LINES, SAMPLE_ROWS, usual_width
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.text import lines_of
from agent_service.errors import InputError

# The delimiter of a file with one column: a character that no text holds.
_NO_DELIMITER = SEPARATOR
# Commas also occur inside cells. So a tab, semicolon or bar is preferred if it splits most rows
# evenly, and a share of them that is smaller than the comma's by at most the handicap.
_MOST, _HANDICAP = 0.5, 0.25
_TITLE_LINES = 4  # So many lines at the top may be titles.


def detect_delimiter(path: Path, text: str, settings: TableSettings) -> str:
    """The one that splits the first rows most evenly. Raises InputError where 1,5 is in doubt."""
    content = (line for line in lines_of(text) if line.strip())
    top = list(islice(content, SAMPLE_LINES))
    plain = [line for line in top if not COMMENT.match(line)]
    lines = (plain if len(plain) > 1 else top)[:SAMPLE_ROWS]
    if not lines:
        return ","
    split = {mark: _split(lines, mark) for mark in "\t;|, "}
    score = {mark: _agreement(rows) for mark, rows in split.items()}
    rare = max("\t;|", key=score.__getitem__)
    if score[rare] > _MOST and score[rare] >= score[","] - _HANDICAP:
        aligned = rare == "\t" and score[rare] < score[" "] == 1 and "\t\t" in "".join(lines)
        if not aligned and not _inside_cells(split[rare], split[","], score[","]):
            return " " if rare == "\t" and _mixed_blanks(split[rare], score[" "]) else rare
    if _is_one_column(path, lines, settings):
        return _NO_DELIMITER
    tokens = [cell for row in split[" "][len(lines) // 2 :] for cell in row]
    if score[","] and not (score[" "] >= max(score[","], _MOST) and _only_decimal_commas(lines)):
        return ","
    if score[" "] and (any(map(is_number, tokens)) or len({*map(len, split[" "])}) == 1):
        return " "
    return rare if score[rare] else _NO_DELIMITER


def spaced(line: str) -> str:
    """A line whose cells are set apart by blanks of any kind, made ready for the csv module."""
    line = line.replace("\t", " ").strip()
    if line.startswith(("# ", "% ")):
        line = f"{line[0]}\xa0{line[1:].lstrip()}"  # A comment sign is not a cell of its own.
    return line + "\n"


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    source = map(spaced, lines) if delimiter == " " else lines
    try:
        rows = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        return [list(map(str.strip, row)) for row in rows if row] or [[""]]
    except csv.Error:
        return [[""]]


def _agreement(rows: list[list[str]]) -> float:
    """The share of rows, titles aside, that are split into the usual number of cells."""
    width = usual_width(rows)
    if width == 1:
        return 0.0
    start = next(at for at, row in enumerate(rows) if len(row) == width)
    body = rows[min(start, len(rows) // 2) :]
    return sum(len(row) == width for row in body) / len(body)


def _only_decimal_commas(lines: list[str]) -> bool:
    """Whether all commas stand inside numbers, titles with another count of commas aside."""
    commas = lines[-1].count(",")
    rows = [
        line for at, line in enumerate(lines) if at >= _TITLE_LINES or line.count(",") == commas
    ]
    words = [word for line in rows for word in line.split() if "," in word]
    return all(is_number(word) and word == word.strip(",") for word in words)


def _inside_cells(rows: list[list[str]], by_comma: list[list[str]], comma_score: float) -> bool:
    """Whether a mark is part of the text in a file of commas."""
    headed = len(rows[0]) == 1 and len(by_comma[0]) == usual_width(by_comma) > 1
    numeric = any(map(is_number, by_comma[-1])) and not any(map(is_number, rows[-1]))
    return comma_score == 1 and (numeric or (headed and not all(map(is_number, rows[-1]))))


def _mixed_blanks(rows: list[list[str]], space_score: float) -> bool:
    """Whether cells between tabs hold several numbers each, set apart by spaces."""
    several = [cell for row in rows for cell in row if " " in cell and not is_number(cell)]
    parts = [part for cell in several for part in cell.split()]
    return space_score == 1 and bool(parts) and all(map(is_number, parts))


def _is_one_column(path: Path, lines: list[str], settings: TableSettings) -> bool:
    """Whether each line under the first is one number, though it may hold a comma."""
    first, *rest = (line.strip() for line in lines)
    if not rest or any(is_word(line) or " " in line for line in rest):
        return False
    if settings.decimal == "," or not any("," in line for line in rest):
        return "," not in first or is_number(first)
    if "," not in first and is_word(first):
        raise InputError(
            f"{path}: {next(line for line in rest if ',' in line)!r} under {first[:40]!r} may be "
            'one number or two; set `decimal = ","` for one, or `delimiter = ","` for two'
        )
    return False
