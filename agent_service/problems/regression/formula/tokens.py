"""The words of a formula or a condition, and the limits on its size."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from agent_service.errors import PublicError

MAX_LENGTH = 10_000
MAX_NESTING = 30

_LETTER = r"[A-Za-z_]|[^\x00-\x7f\s\u2018\u2019\u201c\u201d\u2212\u2013\u2264\u2265\u2260\u223c]"
NAME = re.compile(rf"(?:\.(?!\d))?(?:{_LETTER})(?:{_LETTER}|[0-9.])*")
_TOKEN = re.compile(
    rf"(?P<word>{NAME.pattern})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>`[^`]+`)"
    r"""|(?P<text>'[^']*'|"[^"]*"|\u2018[^\u2019]*\u2019|\u201c[^\u201d]*\u201d)"""
    r"|(?P<sign>\*\*|&&|\|\||%in%|%%|[<>=!]=|\S)"
)
# Other spellings of a sign, from R, from Python, and from word processors.
_SIGNS = {
    "**": "^", "&&": "&", "||": "|", "and": "&", "or": "|", "not": "!", "%in%": "in", "in": "in",
    "%": "%%", "\u2212": "-", "\u2013": "-", "\u2264": "<=", "\u2265": ">=", "\u2260": "!=",
    "\u223c": "~",
}  # fmt: skip
TRUTHS = {"TRUE": "True", "True": "True", "true": "True"}
TRUTHS |= {"FALSE": "False", "False": "False", "false": "False"}


class Token(NamedTuple):
    """`kind` is "word", "name" (in backticks), "number", "text", "sign" or "end"."""

    kind: str
    value: str
    start: int


def is_plain(name: str) -> bool:
    """Whether a column's name needs no backticks."""
    return bool(NAME.fullmatch(name)) and name not in _SIGNS and name not in TRUTHS


class Tokens:
    """A cursor over the tokens of `text`. Every method raises InputError, naming the place."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise PublicError(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
        self._text, self._place, self._depth = text, 0, 0
        self._tokens = [*map(_token, _TOKEN.finditer(text)), Token("end", "", len(text))]

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._place + ahead, len(self._tokens) - 1)]

    def next(self) -> Token:
        token, self._place = self.peek(), self._place + 1
        return token

    def sees(self, *signs: str, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return token.kind == "sign" and token.value in signs

    def take(self, *signs: str) -> str:
        """The next token if it is one of these signs, and else nothing."""
        return self.next().value if self.sees(*signs) else ""

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected(repr(sign))

    def finish(self) -> None:
        if self.peek().kind != "end":
            raise self.unexpected("an operator or the end")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.error(f"it is nested more than {MAX_NESTING} deep")
        yield
        self._depth -= 1

    def unexpected(self, wanted: str) -> PublicError:
        token, hint = self.peek(), ""
        if self.sees("="):
            hint = ". To compare, write =="
        elif self.sees(*"`'\"\u2018\u201c"):
            hint = ". This quote is not closed"
        elif token.kind in ("word", "number") or self.sees(*"#$@?"):
            hint = ". Put a name with spaces or signs in backticks, as in `blood pressure`"
        return self.error(f"expected {wanted}{hint}")

    def error(self, text: str, token: Token | None = None) -> PublicError:
        start = (token or self.peek()).start
        rest = self._text[start : start + 20]
        where = f"at character {start + 1} ({rest!r})" if rest else "at the end"
        return PublicError(f"{where}: {text}")


def _token(found: re.Match[str]) -> Token:
    kind, value = found.lastgroup or "", found[0]
    if kind in ("name", "text"):
        return Token(kind, value[1:-1], found.start())
    return Token("sign" if value in _SIGNS else kind, _SIGNS.get(value, value), found.start())
