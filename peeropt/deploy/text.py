"""YAML and TOML in plain ASCII, in which a user's text can only ever be read as text."""

import re
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from agent_service.errors import InputError
from agent_service.settings import Json

STAMP = "# Written by `peeropt deploy`."
_WIDTH = 100
_MERGE = "<<"
# Go's YAML reads more as numbers and truth values (1e3, 0o7, y) than PyYAML, which would leave
# them bare.
_PLAIN = re.compile(r"(?![ynYN]$)([A-Za-z]|\.?/|--)[\w./:-]*", re.ASCII)


class Shared(dict[str, Any]):
    """A mapping that is written once, under an anchor, and merged into others by `extend`."""

    def __init__(self, anchor: str, content: Json) -> None:
        super().__init__(content)
        self.anchor = anchor

    def extend(self, more: Json) -> Json:
        return {_MERGE: self, **more}


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return not isinstance(data, Shared)

    def generate_anchor(self, node: Any) -> str:
        return node.anchor

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)

    def text(self, text: str) -> yaml.Node:
        style = None if _PLAIN.fullmatch(text) else "|" if text.startswith(STAMP) else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)

    def words(self, words: tuple[str, ...]) -> yaml.Node:
        return self.represent_sequence("tag:yaml.org,2002:seq", words, flow_style=True)

    def table(self, table: Json) -> yaml.Node:
        node: Any = self.represent_dict(table)
        node.anchor = getattr(table, "anchor", None)
        for key, value in node.value:
            if key.value == _MERGE and isinstance(value, yaml.MappingNode):
                key.tag, key.style = "tag:yaml.org,2002:merge", None
        return node


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(tuple, _Dumper.words)
_Dumper.add_multi_representer(dict, _Dumper.table)
_Dumper.add_representer(dict, _Dumper.table)


def comment(paragraphs: Iterable[str]) -> str:
    """The stamp, then each paragraph. No character in them can end the comment."""
    texts = (text.encode("unicode_escape").decode() for text in paragraphs)
    wrap = textwrap.TextWrapper(_WIDTH - 2, break_long_words=False, break_on_hyphens=False).wrap
    lines = (line for text in texts for line in wrap(text))
    return "".join([f"{STAMP}\n", *(f"# {line}\n" for line in lines)])


def is_stamped(path: Path) -> bool:
    """Whether `path` is absent, empty or ours."""
    old = path.read_bytes() if path.exists() else b""
    return not old or STAMP.encode() in old[:100]


def write_stamped(path: Path, text: str) -> None:
    """Raises InputError rather than replace a file that someone else wrote."""
    if not is_stamped(path):
        raise InputError(f"{path} was not written by peeropt: move it, or choose another --out")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode())
    path.chmod(0o644)


def to_yaml(documents: Iterable[Json]) -> str:
    """Tuples are written on one line."""
    return yaml.dump_all(documents, Dumper=_Dumper, sort_keys=False, width=10**9)


def to_toml(settings: Json) -> str:
    """Long lists are filled into lines: a graph has too many links to give each its own."""
    top, below = [], []
    for key, value in settings.items():
        if isinstance(value, dict):
            below += [f"\n[{_key(key)}]", *_pairs(value)]
        elif value and isinstance(value, list) and all(isinstance(one, dict) for one in value):
            below += [line for one in value for line in (f"\n[[{_key(key)}]]", *_pairs(one))]
        else:
            top += _pairs({key: value})
    return "\n".join([*top, *below, ""])


def _pairs(table: Json) -> list[str]:
    lines = []
    for key, value in table.items():
        if value and isinstance(value, dict):
            lines += [f"{_key(key)}.{line}" for line in _pairs(value)]
        elif value is not None:
            lines.append(f"{_key(key)} = {_filled(value)}")
    return lines


def _filled(value: Any) -> str:
    if len(line := _value(value)) < _WIDTH - 20 or not isinstance(value, list | tuple):
        return line
    lines = [" "]
    for item in map(_value, value):
        if len(lines[-1]) + len(item) > _WIDTH - 12 and lines[-1].strip():
            lines.append(" ")
        lines[-1] += f" {item},"
    return "\n".join(["[", *lines, "]"])


def _key(key: str) -> str:
    return key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, str):
        return '"' + re.sub(r'[^ -~]|["\\]', _escape, value) + '"'
    if isinstance(value, dict):
        pairs = (f"{_key(key)} = {_value(one)}" for key, one in value.items() if one is not None)
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    return str(value).lower()


def _escape(found: re.Match[str]) -> str:
    code = ord(found[0])
    return f"\\u{code:04x}" if code < 0x10000 else f"\\U{code:08x}"
