"""The bodies of an agent's HTTP routes."""

from typing import Literal

from pydantic import BaseModel, Field

from agent_service.assignment import Assignment
from agent_service.network.faults import Fault
from agent_service.service.identity import Claim
from agent_service.settings import AgentId, Json

Id = int | str
Numbers = list[float | None]  # null stands for a number that is not finite.


class Health(BaseModel):
    status: str


class LinkHealth(BaseModel):
    """One link, as the agent at this end sees it."""

    id: Id
    url: str
    health: Literal["up", "down", "unused"]
    transport: Literal["stream", "post", "local", "connecting"]
    sends: bool
    receives: bool
    silent_s: float | None = Field(description="Since the last message; null if there was none.")
    round_trip_ms: float | None
    relay: bool = Field(False, description="The link is in the tree, and carries the relay.")
    messages_sent: int = 0
    bytes_sent: int = 0
    outdated: bool = Field(False, description="The neighbor runs an older peeropt.")
    problem: str = Field("", description="Why the link is down, where that is known.")
    key: str = Field("", description="Tells two neighbors apart that have been given one id.")


class Survey(BaseModel):
    """The spanning tree that this agent is on. A verdict holds for all agents on the same one."""

    tree: int
    root: Id
    incarnation: int


class Best(BaseModel):
    """A point with the network's objective there. Until a verdict, only the root knows one."""

    x: Numbers
    objective: float | None


class State(BaseModel):
    """An agent's iterate, its view of the network, and its counters."""

    id: Id
    status: Literal[
        "starting", "running", "converged", "stopped", "diverged", "partitioned",
        "left", "paused", "crashed", "stalled",
    ]  # fmt: skip
    message: str = ""
    bad_input: bool = Field(False, description="It stopped because the sites' data was refused.")
    run: str = Field("", description="A digest of the scenario.")
    coordinator: str | None = Field(None, description="Its address, if this agent was given one.")
    lineage: list[str] = Field([], description="The network's runs, by their tags; this one last.")
    issued_at: float = Field(0.0, description="When the run's latest coordinator started.")
    unsaved: str = Field("", description="Why its state cannot be kept on disk, if it cannot.")
    start: int = Field(0, description="How many times the run has been started over.")
    start_s: float = Field(0.0, description="When it last was, on the clock of `seconds`.")
    part: str = Field("", description="Agents with the same part decide together when to stop.")
    has_other_parts: bool = Field(False, description="No link leads to some of the agents.")
    founders: int = Field(0, description="How many agents the scenario has, in all its parts.")
    kind: str = ""
    method: str = ""
    solved_by: str = Field("", description="The method at work. For `auto`: `nrc` or `newton`.")
    schedule: str = ""
    mixing: Literal["relay", "gossip"] | None = None
    seconds: float = Field(0.0, description="Since the run began.")
    verdict_at_s: float | None = None
    updates: int = 0
    names: list[str] = []
    x: Numbers = Field([], description="This agent's iterate, in the data's units.")
    y: Numbers | None = Field(None, description="As in the method's paper, in working units.")
    z: Numbers | list[Numbers] | None = Field(None, description="Likewise.")
    members: list[Id] = Field([], description="The agents whose data is in `x`.")
    best: Best | None = Field(None, description="The lowest point known here; see `Best`.")
    answer: Numbers | None = Field(None, description="Once converged: the certified answer.")
    objective: float | None = Field(None, description="The network's, as last measured.")
    residual: float | None = Field(None, description="Relative distance to the optimum, likewise.")
    disagreement: float | None = Field(None, description="Relative spread of iterates, likewise.")
    violation: float | None = None
    survey: Survey = Survey(tree=0, root="", incarnation=0)
    missing: list[Id] = Field([], description="Members that this agent's group cannot hear.")
    waiting_for: list[Id] = []
    removed: list[Id] = []
    left_behind: list[Id] = Field([], description="They had joined an earlier run, but not this.")
    left_out: list[Id] = Field([], description="Not linked, since both ends are outbound-only.")
    neighbors: list[LinkHealth] = []
    faults: list[str] = Field([], description="The kinds of fault that act here now.")
    messages_sent: int = 0
    bytes_sent: int = 0
    messages_received: int = 0
    messages_refused: int = 0
    repeats: int = 0
    position: tuple[float, float] | None = None
    view: Json = Field({}, description="What the kind of problem shows beside x.")
    report: Json = Field({}, description="Counts for this site, such as rows left out.")
    inference: Json = {}
    warnings: list[str] = Field([], description="Doubts about the data.")


class Iterate(BaseModel):
    seconds: float
    updates: int
    x: Numbers
    y: Numbers | None = Field(None, description="As in the state.")
    z: Numbers | None = Field(None, description="Likewise; of a matrix, the diagonal.")


class SurveyRecord(BaseModel):
    """The whole network's progress, as one all-reduce measured it."""

    seconds: float
    updates: int
    residual: float | None
    disagreement: float | None
    objective: float | None


class History(BaseModel):
    iterates: list[Iterate]
    surveys: list[SurveyRecord]


class ScheduledFault(Fault):
    """`start_s` is on the run's clock here."""

    id: int


class NewLink(Claim):
    id: AgentId
    joins: bool = Field(False, description="The other end is new, so its id must be free.")


class Terms(BaseModel):
    """All that a new neighbor needs to take part."""

    assignment: Assignment
    changes: dict[str, int]
    key: str = ""
    issued_at: float = 0.0


class Served(BaseModel):
    run: str | None = Field(description="Null if there is no coordinator, or it does not answer.")
