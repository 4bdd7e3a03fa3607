"""What `init` guesses from the tables: the kind of fit, the positive class and the features."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from agent_service.data.tables import Table, column_key
from agent_service.errors import InputError, listing
from agent_service.problems.regression.coding import MAX_LEVELS
from agent_service.problems.regression.columns import (
    MEANINGS,
    Column,
    as_number,
    level_key,
    level_order,
    read_levels,
)
from agent_service.problems.regression.labels import (
    are_proportions,
    distinct_labels,
    parse_rule,
    read_labels,
)
from agent_service.problems.regression.lookalikes import (
    FEWEST_IDS,
    MANY_LEVELS,
    are_dates,
    are_ids,
    are_quantities,
    has_id_name,
)
from agent_service.problems.regression.roles import ROLES
from agent_service.problems.regression.rows import read_feature
from agent_service.problems.regression.screening import LOST_SHARE
from agent_service.settings import Json

# Labels that usually stand for the absence of the event that is studied.
_NO_EVENT = re.compile(
    r"controls?|alive|living|survived|censored|healthy|well|normal|benign|none|ham"
    r"|negativ[eo]?|(no|non|not|nicht|kein)[-_ ].*"
)
_OBVIOUS = {"1", "yes", "true"}
_MOSTLY = 0.5  # A feature that is missing more often would cost most of the rows.
_VISITS = 5  # Words with at most this many rows each may be persons with repeated visits.


@dataclass
class Guess:
    """Keys of `[problem]`, and `notes` that say, by key, what was guessed."""

    problem: Json
    notes: dict[str, str] = field(default_factory=dict)


def guess_kind(guess: Guess, tables: list[Table]) -> None:
    """Fill in `kind` and `positive`. Raises InputError where only the user can know them."""
    problem, target = guess.problem, guess.problem["target"]
    if "trials" in problem:
        problem["kind"] = problem["kind"] or "logistic"
    if problem["kind"] not in (None, "logistic", "hinge") or "trials" in problem:
        return
    stated = any(
        key in keys
        for key in ("positive", "negative")
        for keys in (problem, *problem.get("files", {}).values())
    )
    columns = [distinct_labels(table, target) for table in tables]
    by_site = [column.levels or [] for column in columns]
    spellings = {level_key(label): label for labels in reversed(by_site) for label in labels}
    labels = sorted(spellings.values(), key=level_order)
    plain = all(_are_plain_labels(table, target) for table in tables)
    if not (stated or plain):
        _refuse_two_codings(target, tables, by_site, len(labels))
    if problem["kind"] is None and not (stated or plain or len(labels) == 2):
        _require_numbers(target, tables, labels)
        problem["kind"] = "least_squares"
        guess.notes["kind"] = (
            "Guessed, since the target holds numbers. For counts use poisson; for outliers, "
            'robust; for classes, logistic with a rule such as positive = "> 0".'
        )
        return
    if problem["kind"] is None:
        problem["kind"] = "logistic"
        guess.notes["kind"] = "Guessed, since the target has two classes."
    if not (stated or plain or are_proportions(labels)):  # The site will refuse proportions.
        problem["positive"] = _positive(target, columns, labels)
        guess.notes["positive"] = f"Guessed, among {listing(labels)}. --positive names another."
    elif not stated and len(labels) == 2 and not set(map(level_key, labels)) & _OBVIOUS:
        problem["positive"] = _positive(target, columns, labels)  # So that the scenario shows it.


def _are_plain_labels(table: Table, target: str) -> bool:
    try:
        read_labels(table, target, None)
    except InputError:
        return False
    return True


def _refuse_two_codings(
    target: str, tables: list[Table], by_site: list[list[str]], in_all: int
) -> None:
    """Sites that have two labels each, but not the same two, as with 0/1 beside 1/2."""
    paired = all(len(labels) <= 2 for labels in by_site) and in_all > 2
    if paired and all(len(table) > 2 for table in tables):
        codings = {
            "/".join(sorted(labels, key=level_order)): table.path.name
            for table, labels in zip(tables, by_site, strict=True)
        }
        raise InputError(
            f"column {target!r} is coded {listing(f'{one} in {codings[one]}' for one in codings)}. "
            "Code it one way, or give each file its positive class, as in "
            f"""--set 'files={{"{tables[-1].path.name}"={{positive="LABEL"}}}}'. """
            "If these are amounts, state --kind."
        )


def _require_numbers(target: str, tables: list[Table], labels: list[str]) -> None:
    if all(as_number(label) is not None for label in labels):
        return
    if all(table.kind(target) == "text" for table in tables) and not are_quantities(
        Column(target, np.empty(0), labels)
    ):
        raise InputError(
            f"column {target!r} holds {len(labels)} labels ({listing(labels)}), and a fit "
            "tells two classes apart. Name one with --positive."
        )
    for table in tables:
        table.numbers(target)  # Raises, with the cell that is no number.


def _positive(target: str, columns: list[Column], labels: list[str]) -> str | list[str]:
    """Of two labels: the one whose meaning says so, or else the rarer, or else the later."""
    by_site = [column.levels or [] for column in columns]
    rows: Counter[str] = Counter()
    for column in columns:
        for level, count in column.counts().items():
            rows[level_key(level)] += count

    def unlikeliness(label: str) -> tuple[bool, bool, int]:
        key = level_key(label)
        meaning = MEANINGS.get(key) if as_number(key) is None else None
        return meaning is not True, meaning is False or bool(_NO_EVENT.fullmatch(key)), rows[key]

    if len(labels) == 2:
        label = min(reversed(labels), key=unlikeliness)
        return [label] if parse_rule(label) else label
    # Grades, as from 0 for healthy to 4. A site with no 0 may count from 1.
    if all(map(str.isdecimal, labels)) and all("0" in own for own in by_site if len(own) > 1):
        return "> 0"
    raise InputError(
        f"column {target!r} holds {listing(labels)}. Say which are the positive class "
        'with --positive, as a label or a rule such as "> 0".'
    )


def guess_features(guess: Guess, tables: list[Table]) -> None:
    """Fill in `features`. A cell in doubt raises InputError."""
    first, problem = tables[0], guess.problem
    taken = {column_key(first.find(problem[key])) for key in ROLES if key in problem}
    forced = {column_key(first.find(name)) for name in problem.get("categorical", [])}
    names = {column_key(name): name for table in reversed(tables) for name in table.names}
    order = dict.fromkeys(column_key(name) for table in tables for name in table.names)
    reasons = {
        names[key]: _unusable(tables, names[key], key in forced)
        for key in order
        if key not in taken
    }
    problem["features"] = [name for name, reason in reasons.items() if not reason]
    if left := [f"{name!r} ({reason})" for name, reason in reasons.items() if reason]:
        guess.notes["features"] = f"Left out: {listing(left, 40)}."


def _unusable(tables: list[Table], name: str, forced: bool) -> str:
    """Why a column is no feature; nothing if it is one."""
    if lacking := [table.path.name for table in tables if not table.has(name)]:
        return f"not in {listing(lacking)}"
    if has_id_name(name) and any(table.kind(name) == "mixed" for table in tables):
        columns = [read_levels(table, name) for table in tables]
    else:
        columns = [read_feature(table, name, forced) for table in tables]
    if not forced and (likeness := _likeness(columns)):
        return likeness
    gaps = [np.isnan(column.values) for column in columns]
    if np.concatenate(gaps).mean() > _MOSTLY:
        return "mostly missing"
    sites = [(table.path.name, flags.mean()) for table, flags in zip(tables, gaps, strict=True)]
    if empty := {site: share for site, share in sites if share >= LOST_SHARE}:
        return f"{'empty' if min(empty.values()) == 1 else 'nearly empty'} in {listing(empty)}"
    words = {level_key(level) for column in columns for level in column.levels or []}
    if len(words) > MAX_LEVELS:
        return "too many different words"
    varies = len(words) > 1 if words else np.ptp(np.concatenate([c.present() for c in columns]))
    return "" if varies else "constant"


def _likeness(columns: list[Column]) -> str:
    """What one column of all the files seems to be, if that is no feature."""
    if any(map(are_dates, columns)):
        return "dates"
    levels = [level for column in columns for level in column.levels or []]
    count, rows = len(set(levels)), sum(len(column.present()) for column in columns)
    # Each person is at one site, where a category is shared.
    private = len(columns) > 1 and count == len(levels) >= FEWEST_IDS * len(columns)
    repeated = (private or count >= MANY_LEVELS) and rows <= _VISITS * count
    if not (repeated or any(map(are_ids, columns))):
        return ""
    if any(map(are_quantities, columns)):
        return "numbers with a percent sign, a unit or markup: write them without it"
    return "like an id"
