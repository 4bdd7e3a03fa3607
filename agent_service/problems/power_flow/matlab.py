"""The values that a MATLAB file assigns, read without running it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agent_service.errors import InputError, printable
from agent_service.numerics.arrays import Matrix

# After a name or a closing bracket, a quote is a transposition and opens no text.
_TEXT = r"""(?<![\w\])}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
_MARKS = re.compile(rf"{_TEXT}|\.\.\.[^\n]*\n?|[%#][^\n]*|[\[\]{{}}();,\n]")
_IN_BRACKETS = re.compile(rf"{_TEXT}|\.\.\.[^\n]*\n?|[%#][^\n]*|[\[\]{{}}()]")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|inf|nan)", re.IGNORECASE | re.ASCII)
_CONTINUED = "\v"  # Stands for `...` and its line's end: white space that still counts as a line.


@dataclass(frozen=True)
class Table:
    """A matrix in a file, with the line on which each row starts, and how many numbers it has."""

    file: str
    name: str
    values: Matrix
    lines: list[int]
    widths: list[int]

    def error(self, row: int, complaint: str) -> InputError:
        return InputError(f"{self.file}, line {self.lines[row]} ({self.name}): {complaint}")


@dataclass(frozen=True)
class Statement:
    """One statement, without its comments."""

    file: str
    line: int
    text: str

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.file}, line {self.line}: {complaint}")

    def quoted(self) -> str:
        text = " ".join(self.text[:400].split())
        return f"`{printable(text if len(text) <= 70 else text[:67] + '...')}`"

    def sides(self) -> tuple[str, str]:
        """What is assigned to, and the value. Both are empty if this is no assignment."""
        found = re.search(r"(?<![=<>~!])=(?!=)", self.text)
        if not found:
            return "", ""
        return self.text[: found.start()].strip(), self.text[found.end() :].strip()

    def texts(self) -> list[str]:
        """The quoted texts in the value."""
        return [text[1:-1].replace("''", "'") for text in re.findall(_TEXT, self.sides()[1])]

    def table(self) -> Table:
        """The value as a matrix of numbers. Short rows are filled up with NaN."""
        name, value = self.sides()
        inside = re.fullmatch(r"\[([^\[\]]*)\]|([^\[\]\s]+)", value)
        if not inside:
            raise self.error(f"{name} must be written out as numbers, not as {self.quoted()}.")
        rows, lines = [], []
        line = self.line + self.text[: self.text.index(value)].count(_CONTINUED)
        for text in (inside[1] or inside[2] or "").split("\n"):
            for row in text.split(";"):
                if words := row.replace(",", " ").split():
                    lines.append(line + row[: row.index(words[0])].count(_CONTINUED))
                    rows.append(words)
                line += row.count(_CONTINUED)
            line += 1
        widths = list(map(len, rows))
        width = max(widths, default=0)
        if width * len(rows) > 50 * len(value):
            raise self.error(f"the rows of {name} differ widely in length.")
        table = Table(self.file, name, np.full((len(rows), width), np.nan), lines, widths)
        numbers = {word: _number(word) for word in set().union(*rows)}
        for at, words in enumerate(rows):
            found = [numbers[word] for word in words]
            if None in found:
                word = words[found.index(None)][:40]
                raise table.error(at, f"{word!r} is not a number. Write its value in its place.")
            table.values[at, : len(words)] = found
        return table


def _number(word: str) -> float | None:
    """A number, or a fraction such as 50/3."""
    parts = word.split("/")
    if len(parts) > 2 or not all(map(_NUMBER.fullmatch, parts)):
        return None
    top, bottom, *_ = (float(part.lower().replace("d", "e")) for part in [*parts, "1"])
    return top / bottom if bottom else None


def statements(text: str, file: str) -> Iterator[Statement]:
    """Each statement in turn. Raises InputError if a bracket is left open."""
    text = _without_block_comments(text) + "\n"
    pieces: list[str] = []
    at, depth, line = 0, 0, 1
    while mark := (_IN_BRACKETS if depth else _MARKS).search(text, at):
        pieces.append(text[at : mark.start()])
        at, word = mark.end(), mark[0]
        if word in ";,\n":
            whole = "".join(pieces)
            if whole.strip():
                yield Statement(file, line, whole.strip())
            line += whole.count("\n") + whole.count(_CONTINUED) + (word == "\n")
            pieces = []
        elif word.startswith("..."):
            pieces.append(_CONTINUED)
        elif word[0] not in "%#":
            pieces.append(word)
            depth = max(0, depth + (word in "[{(") - (word in "]})"))
    if depth:
        rest = Statement(file, line, "".join(pieces).strip())
        raise rest.error(f"a bracket in {rest.quoted()} is never closed. Is the file cut short?")


def _without_block_comments(text: str) -> str:
    """The text, with the lines from `%{` to `%}` left empty."""
    lines, depth = text.replace(_CONTINUED, " ").split("\n"), 0
    for at, line in enumerate(lines):
        mark = line.strip()
        depth += mark in ("%{", "#{")
        if depth:
            lines[at] = ""
            depth -= mark in ("%}", "#}")
    return "\n".join(lines)
