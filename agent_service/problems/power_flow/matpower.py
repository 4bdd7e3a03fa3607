"""Reading a MATPOWER case file, of version 1 or 2."""

import re
from pathlib import Path

import numpy as np

from agent_service.data.tables.text import decode, read_bytes
from agent_service.errors import InputError, listing
from agent_service.problems.power_flow import screening
from agent_service.problems.power_flow.case import Case
from agent_service.problems.power_flow.matlab import Statement, statements

Fields = dict[str, Statement]

_TABLES = ("baseMVA", "bus", "gen", "branch", "gencost")
# Fields that would change the answer. Any other, such as the buses' names, is passed over.
_UNMODELLED = {
    **dict.fromkeys(("dcline", "dcbus", "dcbranch", "dcconv"), "DC lines"),
    **dict.fromkeys(("busdc", "branchdc", "convdc"), "DC lines"),
    **dict.fromkeys(("A", "user_constraints"), "constraints of the user's own"),
    **dict.fromkeys(("N", "H", "Cw"), "costs of the user's own"),
    **dict.fromkeys(("bus3p", "line3p"), "three-phase parts"),
    "reserves": "reserves",
    "if": "limits on interface flows",
    "softlims": "soft limits",
    "userfcn": "callbacks",
    "storage": "storage units",
    "switch": "switches",
}
_DCLINE_STATUS = 2
_HARMLESS = re.compile(r"(end|endfunction|define_constants|clc|clear|close|format|disp|fprintf)\b")
_CONTROL = re.compile(r"(if|for|parfor|while|switch|try)\b")
_REMEDY = "Load the case in MATPOWER, and write it out again with savecase."


def read_fields(path: Path) -> Fields:
    """The statement that sets each field of the case. Raises InputError."""
    data = read_bytes(path)
    if data.startswith((b"MATLAB ", b"\x89HDF")):
        raise InputError(f"{path} is a MAT-file, and a case must be a .m file. {_REMEDY}")
    try:
        text = decode(path, data, None)[0]
    except InputError:  # A stray byte in a comment does no harm.
        text = decode(path, data, "latin-1")[0]
    name = str(path).encode(errors="backslashreplace").decode()
    if not re.search(r"\bbus[\s.]*=", text):
        raise InputError(f"{name} is not a MATPOWER case: it does not set mpc.bus.")
    fields: Fields = {}
    struct: str | None = None  # The name of the case's variable. Version 1 has none: "".
    for each in statements(text, name):
        is_function = re.match(r"function\b", each.text)
        if each.text == "return" or (is_function and fields):
            break
        if is_function:
            outputs = re.findall(r"\w+", each.sides()[0])[1:]
            struct = outputs[0] if len(outputs) == 1 else ""
        elif field := _field(each, "mpc" if struct is None else struct):
            fields[field] = each
    if missing := [table for table in _TABLES if table not in fields]:
        why = " Without costs there is nothing to minimize." * (missing == ["gencost"])
        raise InputError(f"{name} does not set {listing(f'mpc.{one}' for one in missing)}.{why}")
    return fields


def _field(statement: Statement, struct: str) -> str | None:
    """The field that a statement sets, if any. Raises InputError if it may do more than that."""
    target, value = statement.sides()
    if not target and _HARMLESS.match(statement.text):
        return None
    if not target or _CONTROL.match(statement.text):
        raise statement.error(f"{statement.quoted()} is code, which is not run. {_REMEDY}")
    is_empty = re.fullmatch(r"\[\s*\]|\{\s*\}|struct(\(\))?", value)
    prefix = rf"{struct}\s*\.\s*" if struct else ""
    found = re.fullmatch(rf"{prefix}(\w+)(.*)", target, re.DOTALL)
    field, is_indexed = (found[1], bool(found[2])) if found else ("", True)
    touched = not found and re.search(rf"\b({struct or '|'.join(_TABLES)})\b", target)
    if (touched and not (is_empty and target == struct)) or (is_indexed and field in _TABLES):
        raise statement.error(f"{statement.quoted()} changes the case by code. {_REMEDY}")
    if field in _UNMODELLED and struct and not is_empty:
        is_table = field == "dcline" and not is_indexed
        rows = statement.table().values if is_table else np.empty((0, 0))
        if rows.shape[1] <= _DCLINE_STATUS or rows[:, _DCLINE_STATUS].any():
            raise statement.error(
                f"{struct}.{field} gives {_UNMODELLED[field]}, which cannot be modelled. "
                "Delete it to solve the case without them."
            )
    return None if is_indexed else field


def case_of(fields: Fields, is_ac: bool) -> Case:
    """Raises InputError for a case that the model cannot take."""
    is_old = "." not in fields["bus"].sides()[0]
    if "version" in fields:
        version = fields["version"].sides()[1].strip("'\"")
        if version not in ("1", "2"):
            raise fields["version"].error(f"versions 1 and 2 can be read, not {version[:20]!r}.")
        is_old = version == "1"
    base, *tables = (fields[name].table() for name in _TABLES)
    if base.values.size != 1 or not 1e-9 <= base.values.item() <= 1e12:
        raise fields["baseMVA"].error("baseMVA must be one positive number, from 1e-9 to 1e12.")
    return screening.checked(base.values.item(), tables, is_old, is_ac)
