"""What people type for "unknown": -999 among measurements, or UNK among levels."""

import re
from itertools import takewhile

import numpy as np

from agent_service.numerics.arrays import Vector
from agent_service.problems.regression.columns import level_key, number_name

_CODE = re.compile(r"-[19]|-?(9{2,}(\.9+)?|9+[78]|8{2,}|7{2,})|9")
# Surveys count down from -9 for "refused", "not asked" and so on.
_FURTHER_CODE = re.compile(rf"-[78]|(?!-1$|9$)({_CODE.pattern})")
# These are codes even where a site has hardly any other value to set them against.
_PLAIN_CODE = re.compile(r"(-9+|9{3,})(\.9+)?")
_FEWEST_OTHERS = 3  # Fewer values have no range to speak of.
# A code lies this many times the range of the other values away from them. The smaller gap is
# enough for one that recurs and is unlikely as a measurement.
_FAR, _APART = 2.0, 0.25
# REDCap's and HL7's codes are among these.
_UNKNOWN_LEVEL = re.compile(
    r"unkn?|unknown|n[./]k\.?|n[./]d\.?|nask|asku|navu?|msk|nodata|no (data|answer|information)"
    r"|missing|miss|refused|declined|(do not|don['\u2019]?t) know|<unknown>|\(?(blank|empty)\)?"
    r"|not (known|asked|answered|available|applicable|recorded|reported|stated|done|assessed)"
    r"|unbekannt|fehlend|k\. ?a\.?|keine angabe|inconnue?|desconocido|onbekend"
    r"|\?{2,}|[-\u2013\u2014]+|-9+|9{2,}"
)
_MOST_CODED_LEVELS = 30  # With more levels, 99 may well be one of them.


def find_unknown_levels(levels: list[str]) -> list[str]:
    """The levels that seem to stand for a missing value."""
    keys = {level: level_key(level) for level in levels}
    # Beside a + or a long list of numbers, a - or a 99 means what it says.
    meant = {"-"} if "+" in keys else set()
    meant |= {"99", "999"} if len(levels) > _MOST_CODED_LEVELS else set()
    return [one for one, key in keys.items() if _UNKNOWN_LEVEL.fullmatch(key) and key not in meant]


def find_missing_codes(values: Vector) -> list[str]:
    """The usual codes at either end of the range of `values` that stand apart from the rest."""
    found: list[str] = []
    for end in sorted({values.min(), values.max()}) if len(values) else ():
        if _CODE.fullmatch(number_name(float(end))):
            codes = _codes_from(float(end), values)
            if _stands_apart(codes[0], values[~np.isin(values, codes)], len(values)):
                found += map(number_name, codes)
    return list(dict.fromkeys(found))


def _codes_from(end: float, values: Vector) -> list[float]:
    """The code at one end of the range, and any that come next to it, as 998 does to 999."""
    inward = np.unique(values)[:: 1 if end == values.min() else -1].tolist()
    return [end, *takewhile(lambda one: _FURTHER_CODE.fullmatch(number_name(one)), inward[1:])]


def _stands_apart(code: float, rest: Vector, rows: int) -> bool:
    if len(rest) < _FEWEST_OTHERS:
        return bool(_PLAIN_CODE.fullmatch(number_name(code)))
    repeats, gap, span = rows - len(rest), np.abs(rest - code).min(), np.ptp(rest)
    if code == -1:  # Also a usual level beside 0 and 1, and a usual small change.
        return rest.min() > 1 and gap > _APART * span and repeats > 1
    if code < 0 <= rest.min():
        return True
    if code == 9:  # Also a usual count, so it is doubted only beside the codes 0, 1 and 2.
        return repeats > 1 and 1 <= rest.max() <= 2 and rest.min() >= 0
    long_and_recurring = abs(code) > 100 and repeats > 2
    return bool(span > 0 and gap > span * (_APART if long_and_recurring else _FAR))
