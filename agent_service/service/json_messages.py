"""Neighbors' messages in their JSON form, which names each part, for people and other programs."""

import json
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from agent_service.errors import MessageError
from agent_service.network import wire
from agent_service.settings import AgentId, Settings, explain

_Wide = Annotated[int, Field(ge=0, lt=2**53)]
_Narrow = Annotated[int, Field(ge=0, lt=2**32)]


class _Addressed(Settings):
    run: str = Field(max_length=64)
    sender: AgentId
    recipient: AgentId
    incarnation: _Wide = Field(ge=1)
    addressee: _Wide = 0
    hearing: bool = False
    stamp: float = 0.0
    echo: float = -1.0
    note: dict[str, Any] | None = None
    numbers: list[float] = Field([], description="Any beside y and z.")


class JsonMessage(_Addressed):
    """A neighbor's message, field for field as in the binary form."""

    version: Literal[2, 3] = Field(description="2 shows only that its sender needs an upgrade.")
    kind: Literal[wire.KINDS]  # type: ignore[valid-type]
    packet: _Wide
    urgent: bool = False
    lazy: bool = False
    pulse: float = -1.0
    ack: _Wide = 0
    ack_bits: _Narrow = 0
    tag: _Wide = 0
    count: _Wide = 0
    digest: _Wide = 0
    y: list[float] = Field([], description="The method's y: summed, weighted or as it is.")
    z: list[float] = Field([], description="Its z, likewise. A matrix is its upper triangle.")

    def encoded(self) -> bytes:
        route = self.run, self.sender, self.recipient
        if self.version < wire.VERSION:
            return wire.encode_earlier(self.version, route, self.incarnation)
        envelope = tuple(getattr(self, name) for name in wire.Envelope._fields)
        payload = wire.Payload(
            wire.KINDS.index(self.kind), self.tag, self.count, self.digest,
            len(self.y), len(self.z),
            np.array([*self.y, *self.z, *self.numbers], float),
            b"" if self.note is None else json.dumps(self.note).encode(),
        )  # fmt: skip
        return wire.encode(route, envelope, payload)


class JsonMessage1(_Addressed):
    """Version 1. It is accepted, and shows only that its sender runs an older peeropt."""

    version: Literal[1]
    kind: Literal["beat", "probe", "note", "offer", "answer", "round", "want"]
    ack: _Narrow = 0
    seq: _Narrow = 0
    epoch: _Wide = 0

    @model_validator(mode="after")
    def _note_names_its_tree(self) -> Self:
        match self.kind, self.note:
            case "note", {"tree": [int(), str(), int()]}:
                return self
            case "note", _:
                raise ValueError("a note's `tree` is its number, root and incarnation")
        return self

    def encoded(self) -> bytes:
        return wire.encode_earlier(1, (self.run, self.sender, self.recipient), self.incarnation)


def from_json(text: str | bytes) -> bytes:
    """The binary form. Raises MessageError."""
    try:
        given = json.loads(text)
        is_first = isinstance(given, dict) and given.get("version") == 1
        return (JsonMessage1 if is_first else JsonMessage).model_validate(given).encoded()
    except ValidationError as error:
        raise MessageError(explain(error, "message")) from None
    except (ValueError, RecursionError) as error:
        raise MessageError(f"message: invalid JSON: {error}") from None
