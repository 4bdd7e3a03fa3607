"""A result as files: `result.json`, `history.csv`, `convergence.png`, and a kind's tables."""

from __future__ import annotations

import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from agent_service.data.tables.text import read_bytes
from agent_service.errors import InputError
from agent_service.settings import Json, parse
from peeropt.results.plotting import Curve, Panel, draw, matplotlib_figure
from peeropt.results.sheets import write_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

VERSION = 1
RESULT, HISTORY, PLOT = "result.json", "history.csv", "convergence.png"
# The details that are rows. Each is also saved as a CSV file of that name.
_SHEETS = {"allocation", "users", "areas", "buses", "generators", "branches"}
_COLUMNS = ("seconds", "updates", "residual", "disagreement", "objective")
_MOST_POINTS = 60  # More markers than this would run together on a curve.


class _Stored(BaseModel):
    """Version 1. Any other key is a detail."""

    model_config = ConfigDict(extra="allow")

    status: Literal["converged", "stopped", "diverged", "partitioned"]
    message: str
    solution: list[float | None]
    names: list[str]
    objective: float | None
    seconds: float
    agents: list[dict[str, Any]]
    members: list[Any]
    history: list[dict[str, Any]]
    missing: list[Any] = []
    warnings: list[str] = []


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def check_folder(folder: Path) -> None:
    """Make the folder, and raise InputError unless a result can be written there."""
    make_folder(folder)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    for path in (folder / name for name in (RESULT, HISTORY, PLOT)):
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"cannot replace {path}: move it, or choose another folder")


def save(result: Json, folder: Path) -> str:
    """Write the files of `Result.to_dict()`. Returns why there is no plot, if there is none.

    Raises InputError.
    """
    check_folder(folder)
    try:
        # A full disk must not leave half of a result in place of an earlier whole one.
        draft = folder / f".{RESULT}.{os.getpid()}"
        draft.write_text(json.dumps(result, indent=1, default=str) + "\n", "utf-8")
        draft.replace(folder / RESULT)
        write_rows(folder / HISTORY, result["history"], _COLUMNS)
        for key in _SHEETS & result.keys():
            write_rows(folder / f"{key}.csv", result[key])
        (folder / PLOT).unlink(missing_ok=True)
        try:
            figure = plot(result)
        except InputError as error:
            return f"No plot was drawn: {error}"
        figure.savefig(folder / PLOT, dpi=130)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None
    return ""


def load(path: Path) -> Json:
    """A result's fields, from a folder that `save` wrote or a file of what `--json` printed.

    Raises InputError.
    """
    path = path / RESULT if path.is_dir() else path
    data = read_bytes(path)
    try:
        given = json.loads(data)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict) or "version" not in given:
        raise InputError(f"{path} is not a saved result. `peeropt run --out DIR` writes one.")
    if (version := given.pop("version")) != VERSION:
        raise InputError(
            f"{path} has version {version!r:.20}, and this peeropt reads version {VERSION}"
        )
    try:
        stored = parse(_Stored, given, "")
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None
    fields = {name: getattr(stored, name) for name in _Stored.model_fields}
    fields["solution"] = np.array(stored.solution, float)
    return fields | {"details": dict(stored.model_extra or {})}


def plot(result: Json) -> Figure:
    """The relative error and the objective over time. Raises InputError without matplotlib."""
    table = {key: np.array([row.get(key) for row in result["history"]], float) for key in _COLUMNS}
    seconds = table["seconds"]
    style: Literal["points", "line"] = "points" if len(seconds) <= _MOST_POINTS else "line"
    errors = [
        Curve(key, seconds, np.where(table[key] > 0, table[key], np.nan), style)
        for key in ("residual", "disagreement")
        if (table[key] > 0).any()
    ]
    objective = [Curve("objective", seconds, table["objective"], style)]
    panels = [
        Panel("Relative error", "seconds", "", errors, log_y=bool(errors)),
        Panel("Objective", "seconds", "", objective, log_y=False),
    ]
    figure = matplotlib_figure()
    kind, method = result.get("kind", ""), result.get("method", "")
    draw(figure, f"{kind} by {method}: {result['status']}", panels)
    return figure
