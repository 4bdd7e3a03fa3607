"""The totals that sites exchange to agree on columns, levels, centers and scales.

A summary has "rows", "weight", "sparse", "target" and "columns"; the weighted sum of the "offsets",
and the name of any "offset" column; and the "id", "index" and name ("site") of the site that speaks
for the group.

- A categorical column is `{"name", "levels": {level: weight}, "distinct"}`, where "distinct" lists
  the keys of which some one file has two spellings.
- A numeric one is `{"name", "weight", "mean", "m2", "size"}`, where m2 is the weighted sum of
  squared deviations and size is a power of two above every magnitude. The mean of a single row
  would be that row, so such a site gives sizes alone.
- A site with no rows gives names alone.
- A level that a site may not name is left out, and so is such a label.

A column may also have "evidence", and the summary "labels", which are for `comparison`. With an
intercept for each site, "sites" lists each one's index, id, file name and weight. "filled" counts
the sites that have rows, and "excluded" has the causes, as in `Rows`, for which any set rows aside.

With a formula, "terms" lists the names of each term's columns. A column whose name is an expression
is "derived", and "sources" has the evidence on the columns that it is made from, by their names.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from agent_service.data.tables import column_key
from agent_service.errors import InputError, PublicError, suggestion
from agent_service.numerics.arrays import Vector
from agent_service.problems.regression import evidence
from agent_service.problems.regression.coding import MAX_LEVELS
from agent_service.problems.regression.columns import Column, level_key
from agent_service.problems.regression.formula.expressions import column as column_node
from agent_service.problems.regression.rows import Rows
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.settings import Json

# Squares of such numbers, times weights and summed over any network, are still finite.
_LARGEST = 1e90


@dataclass(frozen=True)
class Origin:
    """Whose rows they are. `file` is a name with no folder; a share of one table has none."""

    id: str
    index: int
    file: str = ""
    has_own_labels: bool = False  # Whether `files` gives it its own positive class.

    def __str__(self) -> str:
        return f"{self.file} (site {self.id})" if self.file else f"site {self.id}"


@dataclass(frozen=True)
class Nameable:
    """The levels, by column, and the labels whose names may leave a site. By default all may."""

    levels: dict[str, set[str]] = field(default_factory=dict)
    labels: set[str] | None = None

    @classmethod
    def common_in(cls, rows: Rows, least: int) -> "Nameable":
        """Those with at least so many rows. A level that is rare here still gets its coefficient
        if another site names it."""
        levels = {one.name: one.common_levels(least) for one in rows.features if one.levels}
        labels = rows.classes.labels
        return cls(levels, labels.common_levels(least) if labels else set())


def summarize(problem: RegressionSettings, rows: Rows, origin: Origin, named: Nameable) -> Json:
    """Raises InputError for numbers too large to square."""
    site = str(origin)
    size = _size(Column("weight", rows.weights), site)
    weights = np.array([size]) if len(rows) == 1 else rows.weights
    offsets = rows.offset.values if rows.offset and len(rows) > 1 else None
    summary: Json = {
        "id": origin.id,
        "index": origin.index,
        "site": site,
        "sparse": rows.sparse,
        "rows": len(rows),
        "weight": float(weights.sum()),
        "offsets": 0.0 if offsets is None else float(weights @ offsets),
        "target": _totals(rows.target, weights, site),
        "columns": [
            _totals(column, weights, site, named.levels.get(column.name))
            for column in rows.features
        ],
        "filled": int(len(rows) > 0),
        "excluded": sorted(rows.excluded),
    }
    if rows.terms is not None:
        summary["terms"] = _terms(rows, summary["columns"], site)
    if rows.offset:
        _size(rows.offset, site)
        is_quoted = rows.terms is not None and not rows.offset.is_derived
        summary["offset"] = str(column_node(rows.offset.name)) if is_quoted else rows.offset.name
    if problem.classifies and len(rows):
        events = rows.target.values
        classes = {"0": float(weights @ (1 - events)), "1": float(weights @ events)}
        summary["target"] = {"name": rows.target.name, "levels": classes, "distinct": []}
    uses = evidence.gather_labels(problem, rows.classes, origin.has_own_labels, site)
    if labels := [use for use in uses if named.labels is None or use[0] in named.labels]:
        summary["labels"] = labels
    if problem.site_intercepts and len(rows):
        summary["sites"] = [[origin.index, origin.id, origin.file, summary["weight"]]]
    if origin.file and not rows.sparse:  # Shares of one table have nothing to disagree about.
        compared = list(zip(rows.features, summary["columns"], strict=True))
        if not (problem.classifies or problem.kind == "poisson"):  # Counts have no unit.
            compared.append((rows.target, summary["target"]))
        for column, totals in compared:
            has_unit = column.levels is not None or not column.is_derived
            if has_unit and (found := evidence.gather(column, site, totals.get("levels", ()))):
                totals["evidence"] = found
        if rows.sources:
            summary["sources"] = {one.name: evidence.gather(one, site) for one in rows.sources}
    return summary


def _terms(rows: Rows, totals: list[Json], site: str) -> list[list[str]]:
    """Marks the derived columns among the `totals`, too."""
    for column, entry in zip(rows.features, totals, strict=True):
        entry |= {"derived": True} if column.is_derived else {}
    terms = [[totals[place] for place in term] for term in rows.terms or ()]
    for term in terms:
        if math.prod(max(entry.get("size", 1.0), 1.0) for entry in term) > 2 * _LARGEST:
            raise _too_large(":".join(entry["name"] for entry in term), site)
    return [[entry["name"] for entry in term] for term in terms]


def _too_large(name: str, site: str) -> PublicError:
    return PublicError(
        f"{site}: column {name!r} holds numbers above {_LARGEST:g}. Give it a larger unit."
    )


def _size(column: Column, site: str) -> float:
    largest = float(np.abs(column.values).max(initial=0))
    if largest > _LARGEST:
        raise _too_large(column.name, site)
    return math.ldexp(1, math.frexp(largest)[1]) if largest else 0.0


def _totals(column: Column, weights: Vector, site: str, named: set[str] | None = None) -> Json:
    if not len(weights):
        return {"name": column.name}
    if column.levels is not None:
        totals = np.bincount(column.values.astype(np.intp), weights, len(column.levels))
        # Sorted, because the order of first appearance would tell of the first rows.
        pairs = sorted(zip(column.levels, totals.tolist(), strict=True))
        levels = {level: total for level, total in pairs if named is None or level in named}
        distinct = sorted(column.distinct.intersection(map(level_key, levels)))
        return {"name": column.name, "levels": levels, "distinct": distinct}
    entry = {"name": column.name, "weight": 0.0, "mean": 0.0, "m2": 0.0}
    entry["size"] = _size(column, site)
    if len(weights) > 1:
        # Measured from the first value, a constant column has no spread at all, not just little.
        shifted = column.values - column.values[0]
        weight = float(weights.sum())
        mean = float(weights @ shifted) / weight
        m2 = float(weights @ (shifted - mean) ** 2)
        entry.update(weight=weight, mean=float(column.values[0]) + mean, m2=m2)
    return entry


def merge(first: Json, second: Json) -> Json:
    """The same whichever comes first. Raises InputError where the sites' columns differ."""
    first, second = sorted((first, second), key=lambda s: (not s["rows"], s["index"], s["id"]))
    sites = first["site"], second["site"]
    ours, theirs = (
        {column_key(column["name"]): column for column in summary["columns"]}
        for summary in (first, second)
    )
    columns = [
        _joined(
            ours.get(key) or _absent(column, first, second),
            theirs.get(key) or _absent(column, second, first),
            sites,
        )
        for key, column in (ours | theirs).items()
    ]
    targets = first["target"], second["target"]
    if column_key(targets[0]["name"]) != column_key(targets[1]["name"]):
        raise InputError(
            f"the target is column {targets[0]['name']!r} at {sites[0]}, "
            f"but {targets[1]['name']!r} at {sites[1]}. Give both the same name."
        )
    merged = first | {key: first[key] + second[key] for key in ("rows", "weight", "offsets")}
    merged["filled"] = first.get("filled", 0) + second.get("filled", 0)
    merged["excluded"] = sorted({*first.get("excluded", ()), *second.get("excluded", ())})
    if "terms" in first:  # With a dot in the formula, sparse files may differ in their terms.
        merged["terms"] = _joined_terms(first["terms"], second["terms"])
    if "sources" in second:
        merged["sources"] = _joined_sources(first.get("sources", {}), second["sources"])
    merged["sparse"] = first["sparse"] and second["sparse"]
    if labels := first.get("labels", []) + second.get("labels", []):
        merged["labels"] = evidence.merge_labels(labels)
    if listed := first.get("sites", []) + second.get("sites", []):
        if len(listed) > MAX_LEVELS:
            raise InputError(f"problem.site_intercepts is for at most {MAX_LEVELS} sites.")
        merged["sites"] = sorted(listed)
    return merged | {"target": _joined(*targets, sites), "columns": columns}


def _joined_terms(a: list[list[str]], b: list[list[str]]) -> list[list[str]]:
    terms: dict[frozenset[str], list[str]] = {}
    for term in a + b:
        terms.setdefault(frozenset(map(column_key, term)), term)
    return sorted(terms.values(), key=len)


def _joined_sources(a: Json, b: Json) -> Json:
    joined, spellings = dict(a), {column_key(name): name for name in a}
    for spelled, found in b.items():
        name = spellings.get(column_key(spelled), spelled)
        joined[name] = evidence.merge(a.get(name, {}), found)
    return joined


def _absent(column: Json, lacking: Json, having: Json) -> Json:
    """The totals of a column that a group never mentions: zeros, if its files are sparse."""
    name = column["name"]
    if not (lacking["sparse"] and name.isdecimal()):
        shared = {column_key(other["name"]) for other in having["columns"]}
        spare = [c["name"] for c in lacking["columns"] if column_key(c["name"]) not in shared]
        hint = f" {suggestion(name, spare)}" if spare else ""
        if not (name + "".join(spare)).isascii():
            hint += " If letters look garbled, state the file's `encoding` under problem.files."
        raise InputError(
            f"{lacking['site']} has no column {name!r}, which {having['site']} has."
            f"{hint} Rename it, or list the shared columns in problem.features."
        )
    if not lacking["rows"]:
        return {"name": name}
    if "levels" in column:
        return {"name": name, "levels": {"0": lacking["weight"]}, "distinct": []}
    return {"name": name, "weight": lacking["weight"], "mean": 0.0, "m2": 0.0, "size": 0.0}


def _joined(a: Json, b: Json, sites: tuple[str, str]) -> Json:
    if not all("levels" in column or "mean" in column for column in (a, b)):
        return b | a  # One of them has no rows.
    if ("levels" in a) != ("levels" in b):
        words, numbers = sites if "levels" in a else sites[::-1]
        raise InputError(
            f"column {a['name']!r} holds words at {words} but numbers at {numbers}. "
            "Write it one way, or list it in problem.categorical."
        )
    joined = _joined_levels(a, b) if "levels" in a else _joined_moments(a, b)
    if a.get("derived"):
        joined["derived"] = True
    if found := evidence.merge(a.get("evidence", {}), b.get("evidence", {})):
        joined["evidence"] = found
    return joined


def _joined_levels(a: Json, b: Json) -> Json:
    levels = sorted(a["levels"] | b["levels"])
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"column {a['name']!r} has more than {MAX_LEVELS} different values over all sites. "
            "Leave it out by listing the other columns in problem.features."
        )
    return {
        "name": a["name"],
        "levels": {one: a["levels"].get(one, 0) + b["levels"].get(one, 0) for one in levels},
        "distinct": sorted({*a["distinct"], *b["distinct"]}),
    }


def _joined_moments(a: Json, b: Json) -> Json:
    weight = a["weight"] + b["weight"]
    part = b["weight"] / weight if weight else 0.0
    gap = b["mean"] - a["mean"]
    return {
        "name": a["name"],
        "weight": weight,
        "mean": a["mean"] + part * gap,
        "m2": a["m2"] + b["m2"] + a["weight"] * part * gap**2,
        "size": max(a["size"], b["size"]),
    }
