"""Scenarios: what to solve, on which network, by which method, under which faults."""

from __future__ import annotations

import copy
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, StrictInt, field_validator

from agent_service.assignment import Stop
from agent_service.data.toml import parse_toml, read_toml
from agent_service.errors import InputError
from agent_service.limits import MAX_FAULTS
from agent_service.network.faults import Fault
from agent_service.settings import Json, Settings, parse
from coordinator.network import NetworkSettings

VERSION = 1
BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("builtin").glob("*.toml"))}
DEFAULT = "clinics"
# The key that someone means who gives a whole section a single value.
_MAIN_KEYS = {"problem": "kind", "network": "topology", "method": "name", "stop": "tolerance"}


class Sections(Settings):
    """A scenario, validated but for `problem` and `method`, which plugins may extend."""

    version: StrictInt = VERSION
    seed: StrictInt = Field(0, ge=0, lt=2**63)
    plugins: list[str] = []
    problem: Json
    network: NetworkSettings = NetworkSettings()
    method: Json = {}
    stop: Stop = Stop()
    faults: list[Fault] = Field([], max_length=MAX_FAULTS)

    @field_validator("version")
    @classmethod
    def _is_known(cls, version: int) -> int:
        if version != VERSION:
            raise ValueError(f"this peeropt reads scenarios of version {VERSION}, not {version}")
        return version


class Scenario:
    """The contents of a scenario file, as nested dicts. Paths in it are relative to `folder`.

    Raises InputError for an unknown key or an unfit value. The problem, its data and the method
    are checked when it is run.
    """

    def __init__(self, settings: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> None:
        self._settings = copy.deepcopy(dict(settings))
        self.folder = Path(folder).absolute()
        parse(Sections, self._settings, "")

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None
    ) -> Scenario:
        """Read a TOML file, or a built-in example by its name, and apply `changes`."""
        file = Path(path)
        if not file.is_file() and str(path) in BUILT_IN:
            file = BUILT_IN[str(path)]
        if not file.exists():
            raise InputError(f"{file}: no such file. The built-in examples: {', '.join(BUILT_IN)}.")
        return cls(_changed(read_toml(file), changes or {}), file.parent)

    def replace(self, changes: Mapping[str, Any]) -> Scenario:
        """A copy with `changes` such as `{"method.name": "nrc"}`. None removes a key."""
        return Scenario(_changed(self.to_dict(), changes), self.folder)

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self._settings)

    def __repr__(self) -> str:
        return f"Scenario({self._settings!r}, {str(self.folder)!r})"


ScenarioLike = Scenario | str | os.PathLike[str]


def as_scenario(given: ScenarioLike) -> Scenario:
    return given if isinstance(given, Scenario) else Scenario.load(given)


def _changed(settings: Json, changes: Mapping[str, Any]) -> Json:
    for dotted, value in changes.items():
        if dotted in _MAIN_KEYS and not (value is None or isinstance(value, Mapping)):
            meant = f"{dotted}.{_MAIN_KEYS[dotted]}={value}"
            raise InputError(f"{dotted} is a section, not a key. Did you mean {meant}?")
        *path, key = dotted.split(".")
        table: Any = settings
        try:
            for part in path:
                table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
            if value is None:
                table.pop(int(key)) if isinstance(table, list) else table.pop(key, None)
            else:
                table[int(key) if isinstance(table, list) else key] = value
        except (AttributeError, LookupError, TypeError, ValueError):
            raise InputError(f"cannot set {dotted}: the scenario has no such place") from None
        # A graph is given in one way, so a new way replaces the file's.
        rival = {"network.topology": "edges", "network.edges": "topology"}.get(dotted)
        if rival and value is not None and f"network.{rival}" not in changes:
            table.pop(rival, None)
    return settings


def parse_change(text: str) -> tuple[str, Any]:
    """`section.key=value`, with the value as in TOML or else as bare text. Nothing removes it."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set takes section.key=value, not {text!r}")
    try:
        return key, parse_toml(f"value = {value}")["value"] if value else None
    except tomllib.TOMLDecodeError:
        return key, value
