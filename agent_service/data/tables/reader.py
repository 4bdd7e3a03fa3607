"""Which kind of file a path holds, and a cache of the last few tables."""

import threading
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from agent_service.data.tables.delimited import read_delimited, read_nist
from agent_service.data.tables.libsvm import looks_like_libsvm, read_libsvm
from agent_service.data.tables.parquet import read_parquet
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import Sheet
from agent_service.data.tables.table import Table
from agent_service.data.tables.text import decode, file_status, read_bytes
from agent_service.data.tables.workbooks import read_xlsx


def read_table(path: Path, settings: TableSettings | None = None) -> Table:
    """Read a table, telling its format from the content and not from the file's name.

    Tables are shared between callers until the file changes. Raises InputError for a file that
    is unreadable, empty, past the size limits, or laid out in a way that has two readings.
    """
    path = Path(path)
    status = file_status(path)
    stated = (settings or TableSettings()).model_dump_json(include=set(TableSettings.model_fields))
    version = status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size
    with _lock_of(path):
        return _cached(path, version, stated)


def forget_tables() -> None:
    """Have every file read afresh, whatever its size and time stamps say."""
    _cached.cache_clear()


@lru_cache
def _lock_of(path: Path) -> threading.Lock:
    """Agents that start together in threads wait for one reading of their common file."""
    return threading.Lock()


@lru_cache(maxsize=4)
def _cached(path: Path, version: tuple[int, ...], stated: str) -> Table:
    settings = TableSettings.model_validate_json(stated)
    return Table(path, _read(path, settings), settings)


def _read(path: Path, settings: TableSettings) -> Sheet:
    start = read_bytes(path, 5)
    kind = settings.format
    if kind == "xlsx" or (not kind and start.startswith(b"PK\x03\x04")):
        return read_xlsx(path, settings)
    if kind == "parquet" or (not kind and start == b"PAR1\x15"):
        return read_parquet(path, settings)
    text, doubt = decode(path, read_bytes(path), settings.encoding)
    return replace(_read_text(path, text, settings), doubt=doubt)


def _read_text(path: Path, text: str, settings: TableSettings) -> Sheet:
    kind = settings.format
    if kind == "nist" or (not kind and text[:200].lstrip().startswith("NIST/ITL StRD")):
        return read_nist(path, text, settings)
    if kind == "libsvm" or (not kind and looks_like_libsvm(text)):
        return read_libsvm(path, text, settings)
    return read_delimited(path, text, settings)
