"""Where sites seem to disagree about their data, as their merged summary shows."""

import json
import math
import re
from collections.abc import Iterator
from itertools import combinations, pairwise

from agent_service.errors import listing
from agent_service.problems.regression.columns import MEANINGS, as_number, level_key
from agent_service.problems.regression.evidence import LabelUse, Magnitude, Within
from agent_service.problems.regression.labels import parse_rule
from agent_service.problems.regression.lookalikes import without_markup
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.settings import Json

_MOST_WARNINGS = 40  # They are sent to every agent.

# Two sites seem to use different units if their typical values differ by a factor, and lie so many
# spreads apart. Populations that merely differ, like red and white wine, stay under 2 spreads.
# The first pair catches pounds beside kilograms, and the second a scattered column in cents.
_UNIT_GAPS = ((1.5, 2.3), (8.0, 1.4))
# A change of unit keeps the relative spread, nearly so even from Celsius to Fahrenheit.
_MOST_SPREAD_RATIO = 2.5
# A column with a smaller share of values that are not 0 comes in bursts, which mimic units.
_MOSTLY_ZERO = 0.2
_PLAIN_FACTOR = 100  # From this on, neither of the last two excuses a gap.
# The gap must also be this many standard errors, beyond what the extremes of many sites reach.
_STANDARD_ERRORS = 4.0
_LARGEST_EXPONENT = 700.0  # A little past it, exp overflows.
# The share of values that are not 0, above which a site of zeros is odd.
_SELDOM_ZERO = 0.8
# A level's absence is no chance if this many rows of it were to be expected.
_EXPECTED_ROWS = 5
_PUNCTUATION = re.compile(r"(?<=[^\W\d])([-_ ]+(?=[^\W\d])|\.$)")
_UNKNOWN = re.compile(r"un(k|known|sure|clear)|missing|refused|pending|(not|don'?t) .*|-+|-?9+")


def compare(problem: RegressionSettings, summary: Json) -> list[str]:
    """Warnings, each of which names a column and the sites."""
    target = summary["target"]
    doubts = [(target["name"], text) for text in _labels(problem, summary.get("labels", []))]
    sources = [{"name": name, "evidence": one} for name, one in summary.get("sources", {}).items()]
    for column in (target, *summary["columns"], *sources):
        found = column.get("evidence", {})
        uses = [] if found.get("varied") else found.get("uses", [])
        texts = [
            *_spellings(column, uses),
            *_near_twins(column, uses),
            *_codes(uses),
            *_units(found),
            *_zeros(found),
        ]
        doubts += [(column["name"], text) for text in texts]
    warnings = [f"Column {name!r}: {text}" for name, text in doubts]
    if problem.subset is not None and "subset" not in summary.get("excluded", ()):
        warnings.insert(0, "problem.subset leaves out no row at any site. Check its values.")
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"There are {more} more such differences between sites."]
    return warnings


def _labels(problem: RegressionSettings, labels: list[list]) -> Iterator[str]:
    """Whatever is not positive counts as negative, so that class may hold more than was meant."""
    if problem.negative is not None or parse_rule(problem.positive):
        return
    uses = [use for use in map(LabelUse._make, labels) if not (use.positive or use.own)]
    keys = {level_key(use.label) for use in uses}
    if len({MEANINGS.get(key, key) for key in keys}) > 1:
        gaps = [use.label for use in uses if _UNKNOWN.fullmatch(level_key(use.label))]
        example = json.dumps(gaps or ["LABEL"], ensure_ascii=False)
        yield (
            f"the labels {listing(f'{use.label!r} at {use.site}' for use in uses)} all count as "
            f"negative. To leave rows out, set problem.missing = {example}. Else add a label to "
            "problem.positive, or confirm them all in problem.negative."
        )


def _units(found: Json) -> Iterator[str]:
    """A gap between sites' typical values that no other site lies in."""
    for low, high in pairwise(map(Magnitude._make, found.get("magnitudes", []))):
        if _differ_in_unit(low, high, Within(*found["within"])):
            factor = math.exp(min(high.center - low.center, _LARGEST_EXPONENT))
            factor = float(f"{factor:.{2 if factor < 100 else 1}g}")
            yield (
                f"its values are about {factor:g} times smaller at {low.site} than at {high.site}. "
                "If the units differ, convert one file. If a point or a comma groups thousands in "
                "one, state its `decimal` under problem.files."
            )


def _differ_in_unit(low: Magnitude, high: Magnitude, within: Within) -> bool:
    narrow, wide = sorted((low.spread, high.spread))
    # A column that is constant at a site describes the site, and codes have no unit.
    if not narrow or (low.digits and high.digits):
        return False
    gap, spread = high.center - low.center, math.hypot(narrow, wide)
    error = math.sqrt(within.squares / within.freedom * (1 / low.rows + 1 / high.rows))
    alike = wide <= _MOST_SPREAD_RATIO * narrow and within.shares > _MOSTLY_ZERO * within.sites
    return (
        (alike or gap > math.log(_PLAIN_FACTOR))
        and gap > error * (_STANDARD_ERRORS + math.sqrt(2 * math.log(within.sites)))
        and any(gap > math.log(factor) and gap > apart * spread for factor, apart in _UNIT_GAPS)
    )


def _zeros(found: Json) -> Iterator[str]:
    """All zeros, where other sites have measurements that are seldom zero."""
    if "zero" not in found or "within" not in found:
        return
    usual = max(map(Magnitude._make, found["magnitudes"]), key=lambda one: one.rows)
    within = Within(*found["within"])
    if usual.spread and not usual.digits and within.shares > _SELDOM_ZERO * within.sites:
        yield (
            f"it is 0 in every row at {found['zero']}, but about {math.exp(usual.center):.3g} "
            f"at {usual.site}. If 0 means not measured, list it in problem.missing for this "
            "column, or leave the column out."
        )


def _spellings(column: Json, uses: list[list]) -> Iterator[str]:
    """Spellings with one key are one level, unless some file has both. Words that differ by case
    are seldom two levels, and codes that differ by a zero are sometimes not one."""
    spellings: dict[str, list[str]] = {}
    for level in column.get("levels", ()):
        spellings.setdefault(level_key(level), []).append(level)
    for key, levels in spellings.items():
        distinct = key in column["distinct"]
        if len(levels) > 1 and distinct == (as_number(key) is None):
            taken = "different levels. If they are one" if distinct else "one level. If they differ"
            cure = "spell it one way" if distinct else "rename one"
            yield f"{_located(levels, uses)} are taken as {taken}, {cure}."


def _near_twins(column: Json, uses: list[list]) -> Iterator[str]:
    """Words that differ only by markup, a final point, or what stands between them."""
    twins: dict[str, dict[str, str]] = {}
    for level in column.get("levels", ()):
        key = level_key(level)
        twins.setdefault(_PUNCTUATION.sub("", without_markup(key)), {}).setdefault(key, level)
    for levels in twins.values():
        if len(levels) > 1:
            yield (
                f"{_located(list(levels.values()), uses)} are taken as different levels. "
                "If they are one, spell it one way."
            )


def _located(levels: list[str], uses: list[list]) -> str:
    """The levels, each with a site that has it where one is known."""
    return " and ".join(
        next((f"{level!r} at {site}" for site, rows in uses if level in rows), repr(level))
        for level in levels
    )


def _codes(uses: list[list]) -> Iterator[str]:
    """Two sites of which each has levels that the other plainly lacks, as with M/F and 1/2."""
    for (site, rows), (other, theirs) in combinations(uses, 2):
        own, foreign = _only_in(rows, theirs), _only_in(theirs, rows)
        if own and foreign:
            yield (
                f"{site} has {listing(map(repr, own), 4)}, where {other} has "
                f"{listing(map(repr, foreign), 4)}. If these mean the same, spell them one way."
            )
            return


def _only_in(rows: dict[str, int], others: dict[str, int]) -> list[str]:
    """The levels of one site that another lacks, and not by chance."""
    if min(len(rows), len(others)) < 2:  # The column describes the site, as its country would.
        return []
    known = set(map(level_key, others))
    absent = [level for level in rows if level_key(level) not in known]
    expected = sum(rows[level] for level in absent) / sum(rows.values()) * sum(others.values())
    return absent if expected >= _EXPECTED_ROWS or len(absent) == len(rows) else []
