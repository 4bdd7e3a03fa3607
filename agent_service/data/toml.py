"""TOML as people type it, or paste it from a page or a word processor."""

import re
import tomllib
from pathlib import Path
from typing import Any

from agent_service.data.tables.text import file_status, read_text
from agent_service.errors import InputError

_MAX_BYTES = 16 * 2**20
_ODD_SPACE = "[\u00a0\u2000-\u200b\u202f\u205f\u2060\u3000]"
# Strings and comments are matched only to be passed over. One that is left open ends the search.
_TEXT_OR_SPACE = re.compile(
    r'("""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|"(?:\\.|[^"\\])*+"?'
    rf"|'''.*?(?:'{{3,5}}|\Z)|'[^']*+'?|#[^\n]*)|{_ODD_SPACE}",
    re.DOTALL,
)


def parse_toml(text: str) -> dict[str, Any]:
    """As `tomllib.loads`, but outside of strings a non-breaking space is a space."""
    if re.search(_ODD_SPACE, text):
        text = _TEXT_OR_SPACE.sub(lambda found: found[1] or " ", text)
    return tomllib.loads(text)


def read_toml(path: Path) -> dict[str, Any]:
    """Raises InputError."""
    if file_status(path).st_size > _MAX_BYTES:
        raise InputError(f"{path}: a TOML file has at most {_MAX_BYTES >> 20} MiB")
    try:
        return parse_toml(read_text(path))
    except InputError as error:  # The file has no key for its own encoding.
        raise InputError(str(error).replace(", or set `encoding`", "")) from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write paths with forward slashes." if "\\" in str(error) else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
