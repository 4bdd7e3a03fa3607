"""A fitted regression, applied to new rows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from agent_service.data.tables import Table, TableSettings, column_key, read_table
from agent_service.errors import InputError
from agent_service.numerics.arrays import Vector
from agent_service.problems.regression.predicting import needed_columns
from agent_service.problems.regression.predicting import predict as respond
from agent_service.settings import Json, parse


def predict(details: Json, solution: Vector, rows: Path, stated: Mapping[str, Any]) -> Vector:
    """The mean response for each row, NaN for an empty one too, so that none loses its place.

    `stated` holds table keys, and perhaps the `site` whose rows these are. Raises InputError.
    """
    coding, kind = details.get("coding"), details.get("kind")
    if not isinstance(coding, dict):
        raise InputError(f"only a regression can predict, and this result is of the kind {kind!r}")
    keys = dict(stated)
    site = str(keys.pop("site")) if "site" in keys else None
    try:
        own = details.get("reading", {}).get("files", {}).get(rows.name, {})
        table = _read(rows, coding, details.get("reading", {}), own | keys)
        return table.with_empty_rows(respond(str(kind), coding, solution, table, site))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"the model's coding is damaged: {error!r}") from None


def _read(rows: Path, coding: Json, fitted: Json, stated: Mapping[str, Any]) -> Table:
    """With the fit's markers of missing values, and its column names if the file lacks its own.

    The rest of the layout is detected afresh: new rows are often saved in another way.
    """
    keys = {key: fitted.get(key) for key in ("missing", "not_missing")} | dict(stated)
    table = read_table(rows, parse(TableSettings, keys, ""))
    needed = needed_columns(coding)
    if table.sparse or "columns" in stated or not (names := fitted.get("columns")):
        return table
    headed = table.names != [str(place + 1) for place in range(len(table.names))]
    if headed and (all(map(table.has, needed)) or not fitted.get("header")):
        return table
    features = [name for name in names if column_key(name) != column_key(coding["target"])]
    keys["columns"] = features if len(table.names) == len(features) else names
    return read_table(rows, parse(TableSettings, {"header": headed, **keys}, ""))
