"""A formula, expanded into its terms by the algebra of Wilkinson and Rogers.

A *term* is a product of *factors*, each of which is a column or a function of columns. From the
loosest to the tightest, the operators are: + and -; * and /; the colon; ^.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from agent_service.data.tables import column_key
from agent_service.errors import PublicError
from agent_service.problems.regression.formula.expressions import (
    Node,
    column,
    expression,
    variable,
)
from agent_service.problems.regression.formula.tokens import Tokens

MAX_TERMS = 2000
MAX_ORDER = 6  # Factors in one term.
_MOST_STEPS = 25 * MAX_TERMS  # Terms that are formed on the way, be they dropped again.

# By the keys of its factors, each term's factors by their keys. Both are in the order written.
_Terms = dict[frozenset[str], dict[str, Node]]


@dataclass(frozen=True)
class Formula:
    """`terms` are in rising order of their number of factors. `columns` are all that it names,
    and `references` the levels that it gives for factors, by their names."""

    target: Node
    terms: list[list[Node]]
    offsets: list[Node]
    intercept: bool
    columns: list[str]
    references: dict[str, str]


def parse_formula(text: str, columns: Sequence[str] = ()) -> Formula:
    """A dot stands for those of `columns` that are not in the target. Raises InputError."""
    tokens = Tokens(text)
    if tokens.sees("~") or not ("~" in text or "\u223c" in text):
        raise PublicError("write the target, a ~, and then the terms, as in y ~ age + arm")
    target = expression(tokens)
    tokens.expect("~")
    target = target.operands[0] if target.op == "C" else target
    if target.op == "offset" or not (own := set(map(column_key, target.columns()))):
        raise PublicError("before the ~ there must be the target: a column, or a function of some")
    reader = _Reader(tokens, [name for name in columns if column_key(name) not in own])
    found = reader.sum(is_whole=True)
    tokens.finish()
    terms: list[list[Node]] = []
    offsets: list[Node] = []
    for term in sorted((list(term.values()) for term in found.values()), key=len):
        if all(factor.op != "offset" for factor in term):
            terms.append(term)
        elif len(term) == 1:
            offsets += term[0].operands
        else:
            raise PublicError("offset() cannot be part of an interaction")
    if any(column_key(target.name) in keys for keys in found):
        raise PublicError(f"the target {target.name!r} is also among the terms")
    named = dict.fromkeys(name for node in (target, *reader.factors) for name in node.columns())
    references = {one.name: one.value for one in reader.factors if one.op == "C" and one.value}
    return Formula(target, terms, offsets, reader.intercept, list(named), references)


class _Reader:
    """One method for each rank of operator. `factors` are all that have been met."""

    def __init__(self, tokens: Tokens, others: list[str]) -> None:
        self._tokens, self._others, self._steps = tokens, others, 0
        self.intercept = True
        self.factors: list[Node] = []

    def sum(self, is_whole: bool = False) -> _Terms:
        tokens = self._tokens
        terms: _Terms = {}
        sign = tokens.take("+", "-") or "+"
        while sign:
            if sign == "+" and tokens.sees("-"):  # As in x + -1.
                sign = tokens.next().value
            if is_whole and tokens.peek()[:2] in (("number", "0"), ("number", "1")):
                self.intercept = (tokens.next().value == "1") == (sign == "+")
            elif sign == "+":
                self._add(terms, self._product().values())
            else:
                for keys in self._product():
                    terms.pop(keys, None)
            sign = tokens.take("+", "-")
        if tokens.sees("|") or tokens.sees("|", ahead=1):
            raise self._no_random_effects()
        return terms

    def _product(self) -> _Terms:
        terms = self._interaction()
        while sign := self._tokens.take("*", "/"):
            right = self._interaction()
            if sign == "*":
                added = [*right.values(), *self._crossed(terms, right).values()]
            else:  # What is on the right is nested in all that is on the left.
                outer = {key: one for term in terms.values() for key, one in term.items()}
                added = [outer | term for term in right.values()]
            self._add(terms, added)
        return terms

    def _interaction(self) -> _Terms:
        terms = self._power()
        while self._tokens.take(":"):
            terms = self._crossed(terms, self._power())
        return terms

    def _power(self) -> _Terms:
        tokens = self._tokens
        is_group, base = tokens.sees("(", "."), self._atom()
        if not tokens.sees("^"):
            return base
        if not is_group:  # R would silently take x^2 for x.
            raise tokens.error("for a power of a column write I(x^2). (a + b)^2 crosses terms")
        tokens.next()
        order = tokens.peek()
        if order.kind != "number" or order.value not in map(str, range(1, MAX_ORDER + 1)):
            raise tokens.error(f"terms are crossed to an order from 1 to {MAX_ORDER}")
        terms = dict(base)
        for _ in range(int(tokens.next().value) - 1):
            self._add(terms, self._crossed(terms, base).values())
        return terms

    def _atom(self) -> _Terms:
        tokens = self._tokens
        if tokens.take("("):
            with tokens.nested():
                terms = self.sum()
            tokens.expect(")")
            return terms
        if tokens.peek().kind == "number":
            if tokens.sees("|", ahead=1):
                raise self._no_random_effects()
            raise tokens.error(
                "a number is no term. Put arithmetic inside I(), as in I(age / 10), and a name "
                "that begins with a digit in backticks"
            )
        if tokens.take("."):
            factors = list(map(column, self._others))
        else:
            factors = [variable(tokens)]
            if not any(factors[0].columns()):
                raise PublicError(f"{factors[0]} uses no column")
            self.factors += factors
        return self._add({}, ({column_key(one.name): one} for one in factors))

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        return self._add({}, (one | other for one in left.values() for other in right.values()))

    def _add(self, terms: _Terms, added: Iterable[dict[str, Node]]) -> _Terms:
        for term in added:
            terms.setdefault(frozenset(term), term)
            self._steps += 1
            if len(term) > MAX_ORDER:
                raise self._tokens.error(f"an interaction has at most {MAX_ORDER} factors")
            if len(terms) > MAX_TERMS or self._steps > _MOST_STEPS:
                raise self._tokens.error(f"it expands to more than {MAX_TERMS:,} terms")
        return terms

    def _no_random_effects(self) -> PublicError:
        return self._tokens.error(
            "random effects are not supported. For an intercept at each site, set site_intercepts"
        )
