"""The one vocabulary of faults: scenario files, the simulator, REST and the command line."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from agent_service.errors import suggestion
from agent_service.limits import MAX_AGENTS
from agent_service.settings import AgentId, Settings

Kind = Literal[
    "loss", "duplicate", "reorder", "corrupt", "delay", "bandwidth",
    "slow", "partition", "pause", "crash", "leave",
]  # fmt: skip
KINDS = get_args(Kind)
ON_MESSAGES = ("loss", "duplicate", "reorder", "corrupt", "delay", "bandwidth")

# The keys that each kind takes beside `agents` and the times. The first is required.
_KEYS = {
    **dict.fromkeys(("loss", "duplicate", "reorder", "corrupt"), ("probability", "to")),
    "delay": ("ms", "jitter_ms", "to"),
    "bandwidth": ("kbit_s", "to"),
    "slow": ("factor",),
    "partition": ("groups",),
}

_Group = Annotated[list[AgentId], Field(min_length=1, max_length=MAX_AGENTS)]


class Fault(Settings):
    """One disturbance. Faults on messages act on what `agents` send, to `to` or to anyone."""

    kind: Kind
    agents: _Group | None = Field(None, description="Where it acts. Default: every agent.")
    to: _Group | None = Field(None, description="Only messages to these agents.")
    start_s: float = Field(0.0, ge=0, le=1e9)
    duration_s: float | None = Field(None, gt=0, le=1e9, description="Default: for ever.")
    probability: float | None = Field(None, ge=0, le=1, description="Drawn for each message.")
    ms: float | None = Field(None, ge=0, le=3.6e6, description="Added to each message's trip.")
    jitter_ms: float | None = Field(None, ge=0, le=3.6e6, description="Uniform, either way.")
    kbit_s: float | None = Field(None, ge=0.1, le=1e9, description="The rate of each link's queue.")
    factor: float | None = Field(None, ge=1, le=1e6, description="How much longer a turn takes.")
    groups: list[_Group] | None = Field(
        None, min_length=1, description="The sides. Agents left out form one more."
    )

    @model_validator(mode="before")
    @classmethod
    def _as_people_write_it(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        kind = given.get("kind")
        if isinstance(kind, str) and kind not in KINDS:
            raise ValueError(f"unknown kind of fault {kind!r}. {suggestion(kind, KINDS)}")
        alone = [key for key in ("agents", "to") if isinstance(given.get(key), int | str)]
        jitter_only = kind == "delay" and given.get("ms") is None and given.get("jitter_ms")
        return given | {key: [given[key]] for key in alone} | ({"ms": 0} if jitter_only else {})

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        keys = _KEYS.get(self.kind, ())
        if keys and getattr(self, keys[0]) is None:
            raise ValueError(f"a {self.kind} fault needs `{keys[0]}`")
        for key in ("to", "probability", "ms", "jitter_ms", "kbit_s", "factor", "groups"):
            if key not in keys and getattr(self, key) is not None:
                raise ValueError(f"a {self.kind} fault takes no `{key}`")
        grouped = [agent for group in self.groups or () for agent in group]
        if len(set(grouped)) < len(grouped):
            raise ValueError("an agent is in two groups of one partition")
        return self

    @property
    def end_s(self) -> float:
        return math.inf if self.duration_s is None else self.start_s + self.duration_s

    def named(self) -> set[str]:
        """Every agent that this fault mentions."""
        return {a for group in (self.agents, self.to, *(self.groups or ())) for a in group or ()}

    def acts_on(self, agent: str) -> bool:
        return self.agents is None or agent in self.agents

    def separates(self, first: str, second: str) -> bool:
        return any((first in group) != (second in group) for group in self.groups or ())
