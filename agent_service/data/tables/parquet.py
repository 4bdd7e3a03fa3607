"""Parquet files, which are read with the optional pyarrow."""

from pathlib import Path
from typing import Any

import numpy as np

from agent_service.data.tables.cells import SEPARATOR, as_cell
from agent_service.data.tables.grid import choose_names
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import Column, Sheet, check_shape
from agent_service.data.tables.text import check_size, read_bytes
from agent_service.errors import InputError, PublicError

_SECONDS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}  # How many of each unit make one.


def read_parquet(path: Path, settings: TableSettings) -> Sheet:
    """A Parquet file's columns, without the unnamed index that pandas stores."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise PublicError(
            f"{path} is a Parquet file, which needs pyarrow: pip install 'peeropt[parquet]'"
        ) from None
    data = read_bytes(path)
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        shape = file.metadata
        check_shape(path, shape.num_rows, shape.num_columns)
        groups = map(shape.row_group, range(shape.num_row_groups))
        check_size(path, sum(group.total_byte_size for group in groups))
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a readable Parquet file ({error!s:.80})") from None
    if not table.num_rows:
        raise PublicError(f"{path} has no data rows")
    kept = [
        at for at, name in enumerate(table.column_names) if not name.startswith("__index_level")
    ]

    def column(at: int) -> Column:
        try:
            return _column(table.column(kept[at]))
        except (pa.ArrowException, ValueError, OverflowError):
            field = table.field(kept[at])
            fault = (
                f"{path}, column {field.name!r}: the type {field.type} cannot be read; "
                "save the column as numbers or text, or leave it out"
            )
            return Column(None, fault=fault)

    header = [table.column_names[at] for at in kept]
    names = choose_names(path, header, len(kept), settings)
    return Sheet(names, column, range(1, table.num_rows + 1))


def _column(values: Any) -> Column:
    """Durations become seconds. Integers go as text, which keeps every digit of a long id."""
    import pyarrow as pa

    kind = values.type
    if pa.types.is_floating(kind):
        return Column(None, values.to_numpy().astype(np.float64))
    if pa.types.is_decimal(kind):
        return Column(None, np.array(values.to_pylist(), dtype=np.float64))
    if pa.types.is_duration(kind):
        return Column(None, values.cast(pa.int64()).to_numpy() / np.float64(_SECONDS[kind.unit]))
    if pa.types.is_temporal(kind):
        values = values.cast(pa.string())
    return Column(SEPARATOR.join(map(as_cell, values.to_pylist())))
