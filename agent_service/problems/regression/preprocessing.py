"""The preprocessing that all sites agree on, from the summary of them all.

It holds the "coding" and the working "units"; the "rows" and "agents" that it was made from, and
how many of those are "filled" with any rows; the "classes" and "warnings" to show; the "site_ids"
that go with the coding's sites; and the "speaker", the one agent that reports what all could.
"""

from collections import Counter

from agent_service.data.tables import column_key
from agent_service.errors import InputError, listing, suggestion
from agent_service.limits import MAX_VARIABLES
from agent_service.problems.regression.coding import (
    FORMULA_VERSION,
    PLAIN_VERSION,
    count_intercepts,
    count_slopes,
)
from agent_service.problems.regression.columns import (
    level_key,
    level_name,
    level_order,
    match_level,
)
from agent_service.problems.regression.comparison import compare
from agent_service.problems.regression.evidence import LabelUse
from agent_service.problems.regression.formula.contrasts import blocks_of
from agent_service.problems.regression.formula.expressions import column as column_node
from agent_service.problems.regression.formula.terms import parse_formula
from agent_service.problems.regression.labels import parse_rule
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.problems.regression.summaries import Origin
from agent_service.problems.regression.units import identity_units, working_units
from agent_service.settings import Json


def agree(problem: RegressionSettings, summary: Json, agents: int, rescale: bool) -> Json:
    """The preprocessing. Raises InputError where the whole network's rows cannot be fitted."""
    _check_target(problem, summary)
    coding = _coding(problem, summary)
    size = count_slopes(coding) + count_intercepts(coding)
    if not size:
        raise InputError("there is nothing to fit: no feature varies, and there is no intercept.")
    if size > MAX_VARIABLES:
        raise InputError(
            f"the model has {size} coefficients, and the limit is {MAX_VARIABLES}. "
            "List fewer columns in problem.features, or fewer terms in problem.formula."
        )
    return {
        "coding": coding,
        "rows": summary["rows"],
        "agents": agents,
        "filled": summary.get("filled", agents),
        "speaker": summary["id"],
        "site_ids": [site for _, site, _, _ in summary.get("sites", ())],
        "classes": _classes(problem, summary),
        "warnings": compare(problem, summary),
        "units": working_units(problem, summary, coding) if rescale else identity_units(size),
    }


def _check_target(problem: RegressionSettings, summary: Json) -> None:
    target = summary["target"]
    if not summary["rows"] and "one_class" in summary.get("excluded", ()):
        raise InputError(
            f"column {target['name']!r} has one outcome only at each site, so with "
            "problem.site_intercepts nothing is left to fit. Check problem.target and "
            "problem.positive, or fit one intercept for all."
        )
    if not summary["rows"] and problem.subset is not None:
        raise InputError(
            "no site has a complete row in problem.subset. `peeropt check` shows why rows are "
            "left out."
        )
    if not summary["rows"]:
        raise InputError(
            "no site has a complete row. `peeropt check` shows which columns are missing: leave "
            "them out of problem.features."
        )
    if problem.classifies and not all(target["levels"].values()):
        which = "every" if target["levels"]["1"] else "no"
        labels = dict.fromkeys(label for label, *_ in summary.get("labels", ()))
        found = f" Its labels are {listing(labels)}." if labels else ""
        raise InputError(
            f"column {target['name']!r} has one class only: {which} row in the network is "
            f"positive.{found} Check problem.target and problem.positive."
        )
    if problem.kind == "poisson" and problem.intercept and not target["size"]:
        raise InputError(
            f"every count in column {target['name']!r} is zero, so the fit has no finite "
            "optimum. Check problem.target."
        )


def _classes(problem: RegressionSettings, summary: Json) -> Json:
    """The labels of each class, for the result to name."""
    if not problem.has_labels:
        return {}
    if parse_rule(problem.positive):
        return {"positive": [problem.positive], "negative": []}
    uses = [LabelUse(*use) for use in summary.get("labels", ())]
    if any(use.own for use in uses):  # One label may then be in both classes.
        uses = [use._replace(label=f"{use.label} at {use.site}") for use in uses]
    stated = problem.positive if isinstance(problem.positive, list) else [problem.positive]
    return {
        "positive": [use.label for use in uses if use.positive]
        or [str(1 if label is None else label) for label in stated],
        "negative": [use.label for use in uses if not use.positive],
    }


def _coding(problem: RegressionSettings, summary: Json) -> Json:
    columns: list[Json] = [
        {key: column[key] for key in ("name", "derived") if key in column}
        | ({"levels": _levels(column)} if "levels" in column else {})
        for column in summary["columns"]
    ]
    categorical = [column for column in columns if "levels" in column]
    for name, level in problem.reference.items():
        _put_first(categorical, name, level_name(level), "reference")
    coding = {
        "version": PLAIN_VERSION,
        "target": summary["target"]["name"],
        "positive": problem.positive,
        "intercept": problem.intercept,
        "columns": columns,
    }
    if problem.formula is not None:
        names = {column_key(one["name"]) for one in categorical}
        for name, level in parse_formula(problem.formula).references.items():
            if column_key(name) in names:  # Else its term was taken out again.
                _put_first(categorical, name, level_name(level), "formula")
        blocks = _blocks(summary["terms"], columns, problem.intercept)
        coding |= {"version": FORMULA_VERSION, "formula": problem.formula, "blocks": blocks}
    elif categorical and not problem.intercept:  # The first one's levels then take its place.
        categorical[0]["reference"] = False
    if problem.subset is not None:
        coding["subset"] = problem.subset
    if "offset" in summary:
        coding["offset"] = summary["offset"]
    if "sites" in summary:
        origins = [Origin(site, index, file) for index, site, file, _ in summary["sites"]]
        files = Counter(origin.file for origin in origins)
        coding["sites"] = [
            origin.file if origin.file and files[origin.file] == 1 else str(origin)
            for origin in origins
        ]
    return coding


def _blocks(terms: list[list[str]], columns: list[Json], intercept: bool) -> list[list[list]]:
    """Marks the `columns` that have no reference level in any block, too."""
    places = {column_key(column["name"]): place for place, column in enumerate(columns)}
    categorical = {place for place, column in enumerate(columns) if "levels" in column}
    numbered = [[places[column_key(name)] for name in term] for term in terms]
    blocks = blocks_of(numbered, categorical, intercept)
    for place in categorical - {place for block in blocks for place, full in block if not full}:
        columns[place]["reference"] = False
    return [list(map(list, block)) for block in blocks]


def _levels(column: Json) -> list[str]:
    """One spelling for each key, except where some one file has several."""
    levels: dict[tuple[str, str], str] = {}
    for level in sorted(column["levels"], key=_plainness):
        key = level_key(level)
        levels.setdefault((key, level if key in column["distinct"] else ""), level)
    return sorted(levels.values(), key=level_order)


def _plainness(level: str) -> tuple[bool, int, bool, str]:
    """Which spelling to show: ASCII before full width, 1 before 01, and True before TRUE."""
    return not level.isascii(), len(level), level.isupper(), level


def _put_first(categorical: list[Json], name: str, level: str, key: str) -> None:
    spellings = {column_key(name), column_key(f"C({column_node(name)})")}
    column = next((one for one in categorical if column_key(one["name"]) in spellings), None)
    if column is None:
        raise InputError(
            f"problem.reference: {name!r} is no categorical feature. Correct the name, or list "
            "the column in problem.categorical."
        )
    if (known := match_level(level, column["levels"])) is None:
        raise InputError(
            f"problem.{key}: no site has the level {level!r} in column {name!r}. "
            f"{suggestion(level, column['levels'])}"
        )
    column["levels"].sort(key=lambda other: other != known)
