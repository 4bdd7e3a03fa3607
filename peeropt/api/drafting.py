"""A first scenario for a user's tables. Every choice that is made for them is a comment in it."""

import os
import textwrap
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import tomli_w

from agent_service.data.tables import Table, read_table
from agent_service.errors import InputError, listing, printable
from agent_service.problems.regression.formula.terms import parse_formula
from agent_service.problems.regression.model import RegressionModel
from agent_service.problems.regression.settings import RegressionSettings
from agent_service.settings import Json, parse
from peeropt.api.checking import check
from peeropt.api.degeneracy import diagnose
from peeropt.api.guessing import Guess, guess_features, guess_kind
from peeropt.running.scenario import VERSION, Scenario

_AGENTS = 4  # For one table.
# Rows times coefficients squared. Beyond this, looking for a degenerate fit takes many seconds.
_MOST_WORK = 2e9

_REST = """
[network]
{agents}
topology = "ring"  # Or star, grid, complete, geometric, random; or edges = [[0, 1], [1, 2]].

[method]
name = "auto"

[stop]
tolerance = 1e-8  # The relative error of the answer.
seconds = 60
absent = "keep"  # A site that goes offline stays in the answer, by its last model.

# To see that the answer survives a bad network:
# [[faults]]
# kind = "loss"
# probability = 0.3
"""
_OPTIONAL = {
    "l2": "l2 = 1.0  # A ridge penalty. With any penalty there are no standard errors.",
    "l1": "l1 = 1.0  # A lasso penalty.",
    "categorical": 'categorical = ["region"]  # Columns whose numbers stand for categories.',
    "subset": 'subset = "age >= 18"  # The rows to use.',
    "weight": 'weight = "w"  # A column of sample weights.',
    "reference": 'reference = { ward = "b" }  # The level that the others are compared with.',
    "covariance": 'covariance = "robust"  # Standard errors that do not rely on the model.',
    "missing": "missing = [-999]  # Markers of a missing value, beside empty, NA and ?.",
}


@dataclass(kw_only=True)
class Draft(Guess):
    """A scenario. `classes` are those of a logistic fit, and `warnings` what a run would give."""

    agents: int | None
    target: str = ""
    classes: Json = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def text(self) -> str:
        lines = [
            "# Run this with `peeropt run`, or `peeropt simulate`. Paths are relative to it.",
            f"version = {VERSION}\nseed = 1\n\n[problem]",
        ]
        tables = []  # Such as [problem.missing], which must follow the plain keys.
        for key, value in self.problem.items():
            entry = tomli_w.dumps({"problem": {key: value}}).rstrip()
            if entry.startswith("[problem]"):
                lines += [
                    f"# {one}" for one in textwrap.wrap(printable(self.notes.get(key, "")), 98)
                ]
                lines.append(entry.removeprefix("[problem]\n"))
            else:
                tables.append(f"\n{entry}")
        lines += [f"# {line}" for key, line in _OPTIONAL.items() if key not in self.problem]
        dealt = f"agents = {self.agents}  # The table's rows are dealt out among them."
        agents = dealt if self.agents else "# There is one agent for each data file."
        return "\n".join(lines + tables) + "\n" + _REST.format(agents=agents)


def draft(files: Sequence[Path], folder: Path, given: Mapping[str, Any]) -> Draft:
    """A scenario to be kept in `folder`. `given` holds keys of `[problem]`. Raises InputError."""
    tables = _read(files, given)
    first, paths = tables[0], [_relative(path, folder) for path in files]
    target = given.get("target", "label" if first.sparse else None)
    if "formula" in given:
        target = parse_formula(given["formula"]).target.name
        if not first.has(target) and "kind" not in given:
            raise InputError(f"the target {target} is no column, so state the fit with --kind")
    if target is None:
        raise InputError(f"name the column to predict with --target: {listing(first.names, 20)}")
    if str(target).isdecimal() and not first.has(target):
        target = int(target)
    problem = {"kind": None, "data": paths if len(paths) > 1 else paths[0], **given}
    made = Draft(problem, agents=min(_AGENTS, len(first)) if len(paths) == 1 else None)
    if first.has(target) or "formula" not in given:
        problem["target"] = first.find(target)
        guess_kind(made, tables)
    if "formula" in given:
        problem.pop("target", None)
    elif "features" not in given and not first.sparse:
        guess_features(made, tables)
    _try_out(made, folder)
    return made


def _read(files: Sequence[Path], given: Mapping[str, Any]) -> list[Table]:
    # Until the kind is guessed, this one allows the keys of every kind that may be.
    keys = {"kind": "logistic"} | {key: one for key, one in given.items() if key != "data"}
    settings = parse(RegressionSettings, keys, "problem")
    return [read_table(one, settings.for_file(one.name, str(at))) for at, one in enumerate(files)]


def _try_out(made: Draft, folder: Path) -> None:
    """Data that the agents would refuse is refused now, and a penalty is added where there is no
    one finite answer without."""
    found = check(Scenario(tomllib.loads(made.text()), folder))
    if found.errors:
        raise InputError(found.errors[0])
    models = cast(list[RegressionModel], found.models)
    preprocessing = models[0].preprocessing
    made.classes, made.warnings = preprocessing["classes"], found.warnings
    made.target = preprocessing["coding"]["target"]
    if preprocessing["rows"] * len(models[0].names) ** 2 > _MOST_WORK:
        return
    needs_penalty, cause = diagnose(models)
    if needs_penalty and "l2" not in made.problem:
        made.problem["l2"] = 1.0
        made.notes["l2"] = f"Added, since {cause}. It shrinks the coefficients."
    elif cause:
        made.warnings.append(f"With no penalty, {cause}." if needs_penalty else cause)


def _relative(path: Path, folder: Path) -> str:
    try:
        near = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    except ValueError:  # They are on different drives.
        near = str(path.absolute())
    # A scenario takes a leading tilde for a home folder.
    return ("./" if near.startswith("~") else "") + Path(near).as_posix()
