"""What a summary keeps of single sites, so that `comparison` can name those that disagree.

Of sites that are alike only the largest is kept, so the size does not grow with the network, and no
order of merging changes the outcome. A column's evidence has some of these keys:

- "magnitudes": the `Magnitude` of one site for each band of typical values, in rising order.
- "within": the `Within` sums over all sites that have a magnitude.
- "zero": the first site at which the column is 0 throughout.
- "uses": for a few sites whose levels differ, the name and each level's number of rows. The two
  values of a numeric code, such as 0/1, count as levels.
- "varied": true if some site has more than two different numbers, so that they are no such code.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from agent_service.numerics.arrays import Vector
from agent_service.problems.regression.columns import Column, level_key, number_name
from agent_service.problems.regression.labels import MAX_LABELS, Classes, may_name
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.settings import Json

_FEWEST_ROWS = 3  # Two rows have no spread to speak of.
_SAMPLE_ROWS = 4096  # These give a magnitude to a few percent, and logarithms are slow.
_BAND = 0.25  # Typical values within about this share of each other are alike.
_MOST_BANDS = 64  # Enough for sites that fill seven powers of ten.
_MOST_USES = 8  # A column is seldom coded in more ways.


class Magnitude(NamedTuple):
    """The mean and the standard deviation of log |x|, over a site's values that are not 0.

    A change of unit moves the first, and leaves the second as it is. `digits`: whether all
    values are single digits, as codes and grades are.
    """

    center: float
    spread: float
    rows: int
    digits: bool
    site: str


class Within(NamedTuple):
    """Sums over sites, which give the usual spread within one, and its share of values not 0."""

    sites: int
    freedom: int
    squares: float
    shares: float


def gather(column: Column, site: str, levels: Collection[str] = ()) -> Json:
    """One site's evidence on a column. `levels` are those that it may name."""
    if column.levels is not None:
        rows = column.counts()
        return {"uses": [[site, {level: rows[level] for level in levels}]]} if levels else {}
    values = column.present()
    if len(values) < _FEWEST_ROWS:
        return {}
    if not values.any():
        return {"zero": site}
    sample = values[:: -(-len(values) // _SAMPLE_ROWS)]
    digits = bool(np.abs(sample).max() < 10 and not (sample % 1).any())
    found = _magnitude(sample, digits, site)
    codes = np.unique(sample)
    if len(codes) > 2:
        found["varied"] = True
    elif digits and len(codes) == 2 and len(sample) > _FEWEST_ROWS:
        # The column's mean and spread, which are sent too, tell these counts anyway.
        counts = {number_name(code): int((sample == code).sum()) for code in codes.tolist()}
        found["uses"] = [[site, counts]]
    return found


def _magnitude(sample: Vector, digits: bool, site: str) -> Json:
    logs = np.log(np.abs(sample[sample != 0]))
    if (rows := len(logs)) < _FEWEST_ROWS:
        return {}
    # Rounded, since exact figures would help to work out a small site's rows.
    center, spread = round(float(logs.mean()), 2), float(f"{(logs - logs[0]).std(ddof=1):.2g}")
    return {
        "magnitudes": [list(Magnitude(center, spread, rows, digits, site))],
        "within": list(Within(1, rows - 1, (rows - 1) * spread**2, rows / len(sample))),
    }


def merge(a: Json, b: Json) -> Json:
    """The evidence of two disjoint groups of sites."""
    return a | b | {key: _MERGERS[key](a[key], b[key]) for key in a.keys() & b.keys()}


def _merge_magnitudes(a: list[Any], b: list[Any]) -> list[Any]:
    largest: dict[float, Magnitude] = {}
    for one in sorted(map(Magnitude._make, a + b), key=lambda one: (-one.rows, one.site)):
        largest.setdefault(one.center // _BAND, one)
    rising = [list(one) for one in sorted(largest.values())]
    del rising[_MOST_BANDS // 2 : -_MOST_BANDS // 2]
    return rising


def _merge_uses(a: list[Any], b: list[Any]) -> list[Any]:
    """The largest site for each set of levels."""
    largest: dict[tuple[str, ...], Any] = {}
    for use in sorted(a + b, key=lambda use: (-sum(use[1].values()), use[0])):
        largest.setdefault(tuple(sorted(use[1])), use)
    return list(largest.values())[:_MOST_USES]


_MERGERS: dict[str, Any] = {
    "magnitudes": _merge_magnitudes,
    "within": lambda a, b: [ours + theirs for ours, theirs in zip(a, b, strict=True)],
    "zero": min,
    "varied": max,
    "uses": _merge_uses,
}


class LabelUse(NamedTuple):
    """A label of the target, and a site that has it. `own`: by that site's own `positive`."""

    label: str
    positive: bool
    own: bool
    site: str


def gather_labels(problem: RegressionSettings, classes: Classes, own: bool, site: str) -> list[Any]:
    """One site's labels, if it may name them."""
    labels = classes.positive + classes.negative
    if not may_name(problem, labels):
        return []
    return merge_labels([[label, label in classes.positive, own, site] for label in labels])


def merge_labels(uses: list[Any]) -> list[Any]:
    """One `LabelUse`, as a list, for each label in each class."""
    first: dict[tuple[str, bool, bool], Any] = {}
    for use in sorted(uses, key=lambda use: (level_key(use[0]), use[1:], use[0])):
        first.setdefault((level_key(use[0]), use[1], use[2]), use)
    return list(first.values())[: 2 * MAX_LABELS]
