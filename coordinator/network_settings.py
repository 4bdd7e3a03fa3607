"""A scenario's `[network]` section."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from agent_service.data.tables import TableSettings
from agent_service.errors import listing, suggestion
from agent_service.limits import MAX_AGENTS
from agent_service.settings import AgentId
from coordinator.topologies import FIXED

TOPOLOGIES = (*FIXED, "geometric", "random")
MAX_PHASES = 1_000


def _pair(given: Any) -> Any:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ValueError(f"a link is a pair of agents, such as [0, 1], not {given!r:.60}")
    return given


def _shape(given: Any) -> str:
    return "a list" if isinstance(given, list | tuple) else "one value"


# Choosing the branch first keeps the other branch's complaints out of an error.
_EITHER, _LIST, _ONE = Discriminator(_shape), Tag("a list"), Tag("one value")

_Text = Annotated[
    str,
    Field(min_length=1),
    BeforeValidator(lambda given: str(given) if isinstance(given, Path) else given),
]
_Links = list[Annotated[tuple[AgentId, AgentId], BeforeValidator(_pair)]]
_Turns = Annotated[int, Field(strict=True, ge=1, le=MAX_PHASES)]
_Agents = Annotated[
    Annotated[int, Field(strict=True, ge=1, le=MAX_AGENTS), _ONE]
    | Annotated[list[AgentId], Field(min_length=1, max_length=MAX_AGENTS), _LIST],
    _EITHER,
]
_Edges = Annotated[Annotated[_Text, _ONE] | Annotated[_Links, _LIST], _EITHER]
_Weights = Annotated[Annotated[_Text, _ONE] | Annotated[list[list[float]], _LIST], _EITHER]
_Positions = Annotated[
    Annotated[_Text, _ONE] | Annotated[dict[AgentId, tuple[float, float]], Tag("a table")],
    Discriminator(lambda given: "a table" if isinstance(given, dict) else "one value"),
]
_Phases = Annotated[
    Annotated[_Turns, _ONE]
    | Annotated[list[_Links], Field(min_length=1, max_length=MAX_PHASES), _LIST],
    _EITHER,
]


class NetworkSettings(TableSettings):
    """Who the agents are, who talks to whom and when, and with what weights.

    The table keys say how to read the files that this section names.
    """

    agents: _Agents | None = None
    topology: str | None = None
    edges: _Edges | None = None
    directed: bool | None = None  # None: as the graph file or the weights say, else undirected.
    positions: _Positions | None = None
    radius: float | None = Field(default=None, gt=0)
    probability: float | None = Field(default=None, ge=0, le=1)
    weights: _Weights = "metropolis"
    phases: _Phases | None = None
    pool: _Turns | None = None
    phase_ms: float = Field(default=20.0, gt=0)
    # For `peeropt coordinator`: the SHA-256 of the data file that each of these agents must have.
    checksums: dict[AgentId, Annotated[str, Field(pattern="^[0-9a-f]{64}$")]] = {}

    @property
    def shape(self) -> str | None:
        """The topology, as named or as the other keys imply it. None if they imply none."""
        if self.topology or self.edges is not None or isinstance(self.phases, list):
            return self.topology
        if self.pool or self.probability is not None:
            return "random"
        return "geometric" if self.radius or self.positions else None

    @field_validator("topology")
    @classmethod
    def _known_topology(cls, name: str | None) -> str | None:
        if name is not None and name not in TOPOLOGIES:
            raise ValueError(f"unknown topology {name!r}. {suggestion(name, TOPOLOGIES)}")
        return name

    @field_validator("agents")
    @classmethod
    def _distinct(cls, agents: int | list[str] | None) -> int | list[str] | None:
        counts = Counter(agents if isinstance(agents, list) else ())
        if twice := [agent for agent, count in counts.items() if count > 1]:
            raise ValueError(f"each id may appear once, but these repeat: {listing(twice)}")
        return agents

    @model_validator(mode="after")
    def _one_graph(self) -> Self:
        given = [key for key in ("topology", "edges") if getattr(self, key) is not None]
        given += ["phases"] if isinstance(self.phases, list) else []
        if len(given) > 1:
            raise ValueError(f"`{given[0]}` and `{given[1]}` both give the graph. Keep one")
        if self.pool and self.phases:
            raise ValueError("`pool` and `phases` both make the graph vary. Keep one")
        for key, shape in (("radius", "geometric"), ("probability", "random"), ("pool", "random")):
            if getattr(self, key) is not None and self.shape != shape:
                raise ValueError(f'`{key}` applies only to topology = "{shape}"')
        return self
