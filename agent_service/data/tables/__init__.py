"""The one reader of users' files: delimited text, xlsx, Parquet, LIBSVM and NIST StRD."""

from agent_service.data.tables.reader import forget_tables, read_table
from agent_service.data.tables.settings import TableSettings
from agent_service.data.tables.sheet import column_key
from agent_service.data.tables.table import Table
from agent_service.data.tables.text import read_text

__all__ = ["Table", "TableSettings", "column_key", "forget_tables", "read_table", "read_text"]
