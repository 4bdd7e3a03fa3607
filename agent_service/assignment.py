"""What the coordinator tells an agent, once. It names no file and no code."""

from typing import Literal, Self

from pydantic import Field

from agent_service.limits import MAX_AGENTS, MAX_TIMEOUT_SCALE
from agent_service.methods import choose_method, find_method
from agent_service.network.faults import Fault
from agent_service.network.neighbor import Neighbor
from agent_service.network.tree import NO_TREE, TreeId
from agent_service.problems import parse_problem
from agent_service.problems.base import Problem, Seat
from agent_service.settings import AgentId, Json, Settings


class Stop(Settings):
    """A scenario's `[stop]` section."""

    tolerance: float = Field(1e-8, ge=0, lt=1)
    acceptable: float = Field(
        0.0, ge=0, lt=1, description="OFDMA: a gain that is small enough once progress is slow."
    )
    seconds: float = Field(60.0, gt=0)
    updates: int | None = Field(None, ge=1)
    absent: Literal["keep", "drop"] | None = Field(
        None, description="Whether a silent member's last model stays in the answer."
    )
    remove_after_s: float | None = Field(None, gt=0)


class Start(Settings):
    """One start of a run. The first is the coordinator's, and each restart makes another."""

    number: int = Field(0, ge=0, lt=2**53)
    at_s: float = Field(0.0, description="When it began, on the run's clock.")
    nonce: str = Field("", max_length=16, description="Tells apart two that were made at once.")

    @property
    def order(self) -> tuple[float, str, int]:
        """Agents follow the greatest that they hear of."""
        return self.at_s, self.nonce, self.number


class Assignment(Settings):
    """An agent's part in one run."""

    version: Literal[1] = 1
    run: str = Field(min_length=1, max_length=64)
    lineage: list[str] = Field([], description="The network's runs, by their tags; this one last.")
    start: Start = Start()
    id: AgentId
    index: int = Field(ge=0)
    founders: int = Field(ge=1, description="How many agents the run began with.")
    members: list[AgentId] = Field(max_length=MAX_AGENTS)
    seed: int
    neighbors: list[Neighbor]
    holders: dict[str, int] = Field({}, description="How many agents hold each localized block.")
    rho: float = Field(ge=0, le=1, description="The share of disagreement that a round leaves.")
    rhos: dict[str, float] = Field({}, description="The same, by schedule, for a restart.")
    directed: bool = False
    varying: bool = Field(False, description="Links come and go in phases.")
    weighted: bool = Field(False, description="The scenario gives the mixing weights.")
    tree: TreeId = Field(NO_TREE, description="The spanning tree to begin on, if there is one.")
    depth: int = Field(0, ge=0, description="This agent's, in that tree.")
    max_degree: int = Field(0, ge=0)
    phase_ms: float = Field(20.0, gt=0)
    timeout_scale: float = Field(
        1.0,
        ge=1,
        le=MAX_TIMEOUT_SCALE,
        description="Lengthens heartbeats and timeouts, on a crowded machine.",
    )
    position: tuple[float, float] | None = None
    problem: Json
    method: Json
    stop: Stop
    faults: list[Fault] = []
    started_at: float = Field(0.0, description="The Unix time from which `faults` count.")

    def for_newcomer(self, agent: str, index: int, neighbors: list[Neighbor]) -> Self:
        """The same run's terms, for an agent that joins it."""
        own = {"id": agent, "index": index, "neighbors": neighbors, "faults": [], "position": None}
        return self.model_copy(update=own | {"tree": NO_TREE, "depth": 0})

    @property
    def is_founder(self) -> bool:
        """Whether the scenario names this agent. If not, it has joined."""
        return self.id in self.members

    @property
    def run_and_start(self) -> str:
        """What messages carry as their run, so that none of another network or start is taken."""
        tag = self.lineage[-1] if self.lineage else self.run
        return f"{tag}/{self.start.number}/{self.start.nonce}" if self.start.number else tag

    @property
    def suits_relay(self) -> bool:
        return not (self.directed or self.varying or self.weighted or self.holders)

    def seat(self, problem: Problem | None = None) -> Seat:
        """`problem` saves parsing it again."""
        neighbors = tuple(neighbor.id for neighbor in self.neighbors)
        choice = choose_method(self.method, problem or parse_problem(self.problem))
        bounded = "bounds" in find_method(choice.name).handles
        own = choice.takes_programs and (self.suits_relay or not choice.is_nrc)
        return Seat(
            self.id, self.index, self.founders, self.seed, neighbors, choice.name, bounded, own
        )
