"""The one vocabulary of faults: scenario files, the simulator, REST and the command line."""

import math
import random
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from agent_service.errors import suggestion
from agent_service.limits import MAX_AGENTS
from agent_service.settings import AgentId, Settings

Kind = Literal[
    "loss", "duplicate", "reorder", "corrupt", "delay", "bandwidth",
    "slow", "partition", "pause", "crash", "churn", "leave",
]  # fmt: skip
KINDS = get_args(Kind)
ON_MESSAGES = ("loss", "duplicate", "reorder", "corrupt", "delay", "bandwidth")

# The keys that each kind takes beside `agents` and the times. All but `_OPTIONAL` are required.
_KEYS = {
    **dict.fromkeys(("loss", "duplicate", "reorder", "corrupt"), ("probability", "to")),
    "delay": ("ms", "jitter_ms", "to"),
    "bandwidth": ("kbit_s", "to"),
    "slow": ("factor",),
    "partition": ("groups",),
    "churn": ("share", "down_s"),
}
_OPTIONAL = ("to", "jitter_ms")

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
    share: float | None = Field(
        None, ge=0, lt=1, description="The share of the time for which each agent is down."
    )
    down_s: float | None = Field(None, ge=0.01, le=1e9, description="The length of an outage.")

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
        for key in dict.fromkeys(key for some in (keys, *_KEYS.values()) for key in some):
            if getattr(self, key) is None and key in keys and key not in _OPTIONAL:
                raise ValueError(f"a {self.kind} fault needs `{key}`")
            if getattr(self, key) is not None and key not in keys:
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

    def outage(self, seed: str, now: float) -> tuple[float, float]:
        """Under churn, the beginning and end of one agent's present outage, or else of its next.

        The agent's time is cut into periods of `down_s / share`, from a random phase, and each
        period has one outage at a random place. So the chance of being down is `share` at every
        moment, and any outage is found without going through those before it.
        """
        if not (self.share and self.down_s and self.down_s < 1e18 * self.share):
            return math.inf, math.inf
        period_s = self.down_s / self.share
        zero = self.start_s - period_s * random.Random(seed).random()
        period = math.floor((now - zero) / period_s)
        while True:
            offset = (period_s - self.down_s) * random.Random(f"{seed} {period}").random()
            begins = zero + period * period_s + offset
            if begins + self.down_s > now:
                return begins, begins + self.down_s
            period += 1
