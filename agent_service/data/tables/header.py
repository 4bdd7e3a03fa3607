"""What a file itself calls its columns, whatever a scenario's keys make of it.

Column names are sent to other sites. With a wrong `skip_rows`, `header` or `delimiter`, those
names would be the cells of a data row.
"""

from pathlib import Path

from agent_service.data.tables.cells import is_word
from agent_service.data.tables.reader import read_table
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import column_key
from agent_service.data.tables.table import Table
from agent_service.errors import InputError, PublicError

_LAYOUT_KEYS = {"skip_rows", "header", "delimiter", "format", "columns"}


def states_layout(settings: TableSettings) -> bool:
    """Whether the columns may get other names than the reader would find by itself."""
    return bool(settings.model_dump(include=_LAYOUT_KEYS, exclude_none=True))


def own_names(path: Path, settings: TableSettings) -> list[str]:
    """For each column, its name in the file's header, or else its place from 1.

    Raises InputError if the names that `settings` give may be cells.
    """
    if not states_layout(settings):
        return read_table(path, settings).names
    table, plain = read_table(path, settings), _unaided(path, settings)
    places = [str(place + 1) for place in range(len(table.names))]
    stated = {*places, *map(column_key, settings.columns or ())}
    taken = {name for name in table.names if column_key(name) not in stated}
    if not taken:
        return plain.names if plain and len(plain.names) == len(places) else places
    if plain and taken <= set(plain.names):
        return table.names
    if _has_words_above_numbers(table) and not (plain and _has_words_above_numbers(plain)):
        return table.names
    raise PublicError(
        f"{path}: under `skip_rows`, `header` or `delimiter`, the row that names the columns may "
        "be one of data. Leave those keys out, or also name the columns in `columns`."
    )


def _unaided(path: Path, settings: TableSettings) -> Table | None:
    try:
        return read_table(path, TableSettings(encoding=settings.encoding, sheet=settings.sheet))
    except InputError:
        return None


def _has_words_above_numbers(table: Table) -> bool:
    kinds = (table.kind(place + 1) for place in range(len(table.names)))
    return all(map(is_word, table.names)) and "numbers" in kinds
