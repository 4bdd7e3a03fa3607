"""Arithmetic and conditions on a row's cells: their grammar, and their one spelling.

From the loosest to the tightest, the operators are: or; and; not; the comparisons and `in`;
+ and -; *, / and %%; a sign; ^.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from agent_service.errors import PublicError, listing
from agent_service.problems.regression.columns import number_name
from agent_service.problems.regression.formula.tokens import TRUTHS, Token, Tokens, is_plain

MAX_HEIGHT = 100  # Operations on top of each other, as in a sum of so many columns.

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_RANKS = {"|": 1, "&": 2, "!": 3, **dict.fromkeys((*COMPARISONS, "in"), 4), "+": 5, "-": 5}
_RANKS |= {"*": 6, "/": 6, "%%": 6, "minus": 7, "^": 8}
_ATOM = 9
_INFIX = tuple(_RANKS.keys() - {"!", "minus"})
_FUNCTIONS = ("I", "log", "log2", "log10", "log1p", "sqrt", "exp", "abs", "is.na")
_ALIASES = {"factor": "C", "as.factor": "C", "relevel": "C", "isnan": "is.na", "pow": "power"}
_SPLINE = "write the powers out, as in x + I(x^2)"
_CENTER = "use fixed numbers, as in I((age - 50) / 10)"
_UNSUPPORTED = {
    "Surv": "there are no Cox models. For rates, fit 'poisson' with offset(log(time))",
    "cluster": 'there are no clustered errors. covariance = "robust" is for independent rows',
    "strata": "add the column as C(name), or set site_intercepts",
    "cbind": "put the events before the ~, and name the column of trials in `trials`",
    **dict.fromkeys(("poly", "bs", "ns", "cr", "rcs", "s"), _SPLINE),
    **dict.fromkeys(("scale", "center", "standardize"), _CENTER),
}


@dataclass(frozen=True)
class Node:
    """An operator or a function, with its operands. Or else a "column", "number" or "text", with
    its `value`. The value of a "C" is its reference level, if one is given."""

    op: str
    operands: tuple[Node, ...] = ()
    value: str = ""
    height: int = field(default=0, compare=False)

    @property
    def is_condition(self) -> bool:
        if self.op == "I":
            return self.operands[0].is_condition
        return self.op in (*COMPARISONS, "in", "&", "|", "!", "is.na")

    @property
    def name(self) -> str:
        """What it is called among the coefficients."""
        return self.value if self.op == "column" else str(self)

    def columns(self) -> Iterator[str]:
        if self.op == "column":
            yield self.value
        for operand in self.operands:
            yield from operand.columns()

    def __str__(self) -> str:
        """A spelling that parses to the same values."""
        op, rank = self.op, _RANKS.get(self.op, _ATOM)
        if op == "column":
            return self.value if is_plain(self.value) else _quoted(self.value, "`")
        if op in ("number", "text"):
            is_bare = op == "number" or self.value in TRUTHS.values()
            return self.value if is_bare else _quoted(self.value)
        if rank == _ATOM:
            return f"{op}({', '.join(map(str, self.operands))})"
        first, *rest = self.operands
        if not rest:
            return ("!" if op == "!" else "-") + first._within(rank)
        left = first._within(rank + (op == "^" or rank == _RANKS["in"]))
        if op == "in":
            return f"{left} in [{', '.join(map(str, rest))}]"
        right = rest[0]._within(rank + (op != "^"))
        return f"{left}{op}{right}" if op in ("^", "/") else f"{left} {op} {right}"

    def _within(self, rank: int) -> str:
        return f"({self})" if _RANKS.get(self.op, _ATOM) < rank else str(self)


def _quoted(text: str, mark: str = "'") -> str:
    if mark not in text:
        return f"{mark}{text}{mark}"
    if mark == "`":
        return f"Q({_quoted(text)})"
    if '"' not in text:
        return f'"{text}"'
    return f"\u2018{text}\u2019" if "\u201d" in text else f"\u201c{text}\u201d"


def column(name: str) -> Node:
    return Node("column", value=name)


def apply(op: str, *operands: Node) -> Node:
    """Raises InputError for operands of the wrong sort, or too many operations."""
    height = 1 + max(operand.height for operand in operands)
    if height > MAX_HEIGHT:
        raise PublicError(f"it has more than {MAX_HEIGHT} operations on top of each other")
    for operand in operands:
        if operand.op == "text" and op not in (*COMPARISONS, "in"):
            raise PublicError(f"the text {operand.value!r} can only be compared, as in arm == 'b'")
        if operand.op in ("offset", "C"):
            raise PublicError(f"{operand.op}() cannot stand inside another operation")
    return Node(op, operands, height=height)


def parse_expression(text: str) -> Node:
    """Raises InputError."""
    tokens = Tokens(text)
    node = expression(tokens)
    tokens.finish()
    return node


def parse_condition(text: str) -> Node:
    """A condition on rows, or the name of a column of yes and no. Raises InputError."""
    node = parse_expression(text)
    if not (node.is_condition or node.op == "column") or not any(node.columns()):
        raise PublicError("it must be a condition on columns, as in age >= 18 and arm != 'x'")
    return node


def expression(tokens: Tokens, least: int = 1) -> Node:
    """The longest expression whose operators have at least the rank `least`."""
    with tokens.nested():
        left = _operand(tokens)
        compared: Node | None = None  # In a < b < c, the b.
        while True:
            negated = tokens.sees("!") and tokens.sees("in", ahead=1)
            op = "in" if negated else tokens.peek().value
            if not (negated or tokens.sees(*_INFIX)) or _RANKS[op] < least:
                return left
            tokens.take("!")
            tokens.next()
            if op == "in":
                left, compared = apply(op, left, *_choices(tokens)), None
                left = apply("!", left) if negated else left
                continue
            right = expression(tokens, _RANKS[op] + (op != "^"))
            if op in COMPARISONS and compared:
                left = apply("&", left, apply(op, compared, right))
            else:
                left = apply(op, left, right)
            compared = right if op in COMPARISONS else None


def _operand(tokens: Tokens) -> Node:
    if tokens.take("!", "~"):
        return apply("!", expression(tokens, _RANKS["!"]))
    if sign := tokens.take("-", "+"):
        signed = expression(tokens, _RANKS["minus"])
        return apply("minus", signed) if sign == "-" else signed
    if tokens.take("("):
        inner = expression(tokens)
        tokens.expect(")")
        return inner
    if tokens.peek().kind in ("number", "text") or _sees_truth(tokens):
        return _literal(tokens)
    return variable(tokens)


def _sees_truth(tokens: Tokens) -> bool:
    return tokens.peek().kind == "word" and tokens.peek().value in TRUTHS


def _literal(tokens: Tokens) -> Node:
    if _sees_truth(tokens):
        return Node("text", value=TRUTHS[tokens.next().value])
    if tokens.peek().kind == "text":
        return Node("text", value=tokens.next().value)
    sign = tokens.take("-")
    if tokens.peek().kind != "number":
        raise tokens.error("expected a number, or text in quotes")
    if math.isinf(number := float(sign + tokens.peek().value)):
        raise tokens.error("this number is too large")
    tokens.next()
    return Node("number", value=number_name(number))


def _choices(tokens: Tokens) -> list[Node]:
    """R's c(1, 2), or Python's [1, 2] or (1, 2)."""
    if tokens.peek()[:2] == ("word", "c"):
        tokens.next()
    if not (opening := tokens.take("(", "[")):
        raise tokens.error("expected a list, as in ['a', 'b']")
    closing, choices = ")" if opening == "(" else "]", [_literal(tokens)]
    while tokens.take(",") and not tokens.sees(closing):
        choices.append(_literal(tokens))
    tokens.expect(closing)
    return choices


def variable(tokens: Tokens) -> Node:
    """A column, or a call of a function."""
    if tokens.peek().kind not in ("word", "name"):
        raise tokens.unexpected("a column")
    token = tokens.next()
    if token.kind == "name" or not tokens.take("("):
        return column(token.value)
    node = _call(tokens, token)
    tokens.expect(")")
    return node


def _call(tokens: Tokens, token: Token) -> Node:
    name = token.value.removeprefix("np.").removeprefix("numpy.")
    name = _ALIASES.get(name, name)
    if name == "Q" and tokens.peek().kind == "text" and tokens.peek().value:
        return column(tokens.next().value)
    if name in _UNSUPPORTED:
        raise tokens.error(f"{name}() is not supported: {_UNSUPPORTED[name]}", token)
    if name not in (known := (*_FUNCTIONS, "C", "offset", "power")):
        raise tokens.error(f"{name}() is not supported. There are {listing(known, 20)}", token)
    operand = expression(tokens)
    if name == "C":
        factor = operand if operand.op == "C" else apply("C", operand)
        return replace(factor, value=_reference(tokens)) if tokens.take(",") else factor
    if name == "power":
        tokens.expect(",")
        return apply("I", apply("^", operand, expression(tokens)))
    if name == "log" and tokens.take(","):
        _skip_keyword(tokens, "base")
        return apply(name, operand, expression(tokens))
    return apply(name, operand)


def _reference(tokens: Tokens) -> str:
    """The level in statsmodels' Treatment(reference='b'), or in R's ref = 'b'."""
    is_wrapped = tokens.peek()[:2] == ("word", "Treatment")
    if is_wrapped:
        tokens.next()
        if not tokens.take("(") or tokens.take(")"):
            return ""
    _skip_keyword(tokens, "reference", "ref")
    if tokens.peek().kind == "word" and not _sees_truth(tokens):
        raise tokens.error("only a reference level is supported, as in C(arm, Treatment('b'))")
    level = _literal(tokens).value
    if is_wrapped:
        tokens.expect(")")
    return level


def _skip_keyword(tokens: Tokens, *names: str) -> None:
    if tokens.peek().kind == "word" and tokens.peek().value in names and tokens.sees("=", ahead=1):
        tokens.next()
        tokens.next()
