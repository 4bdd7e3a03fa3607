"""What travels on the tree, beside a method's own messages.

    up:    Census    who is here, with a summary of their data
    down:  Plan      what those agents are to solve, and how
    down:  Call      the root's latest word: a question, or how the run has ended
    up:    Report    the sum of the answers to that question

And where absent members are kept:

    to neighbors:  Deposits  this agent's model, in case it goes silent
    down:          Notice    the deposits that stand in for their agents
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, ClassVar, Literal, NamedTuple

from pydantic import Field

from agent_service.network.tree import Count
from agent_service.numerics.arrays import NOTHING, Vector
from agent_service.numerics.packing import Array
from agent_service.problems.evaluation import Query, Sample, Totals
from agent_service.settings import Json
from agent_service.stopping import Verdict
from agent_service.stopping.localized import Gauges

Way = Literal["relay", "gossip", "rounds", "newton", "interior"]
# Its author's incarnation, and a count. Of two messages of one kind and author, the greater holds.
Version = tuple[Count, Count]


def _nothing() -> Vector:
    return NOTHING


class Stamps(NamedTuple):
    """Sums of `fingerprint`s over some agents. Each changes whenever any agent's part does."""

    digest: Count  # With who they are;
    lives: Count  # when one loses its memory;
    data: Count  # when one's data changes;
    checks: Count  # and when one is asked for a fresh verdict.

    def plus(self, other: Stamps) -> Stamps:
        return Stamps(*(own + more for own, more in zip(self, other, strict=True)))


@dataclass(slots=True)
class Trouble:
    """Why an agent cannot go on: bad input, an exception in a user's code, a number that is not
    finite, or a bug of ours."""

    agent: str
    kind: Literal["input", "exception", "not finite", "bug"]
    message: str


def worse(first: Trouble | None, second: Trouble | None) -> Trouble | None:
    troubles = [trouble for trouble in (first, second) if trouble]
    return min(troubles, key=lambda trouble: trouble.kind == "not finite", default=None)


@dataclass(slots=True)
class Checkpoint:
    """An iterate in the user's units, by name, so that it outlives a change of preprocessing."""

    updates: Count
    names: list[str]
    x: list[float]

    def __post_init__(self) -> None:
        if len(self.names) != len(self.x):
            raise ValueError("names and x differ in length")


@dataclass(slots=True)
class Progress:
    """What is known of the whole network. Errors are relative."""

    residual: float | None = None
    disagreement: float | None = None
    objective: float | None = None


@dataclass(slots=True, eq=False)
class Epoch:
    """One start of a solver. With an `id` of 0 it has yet to start."""

    way: Way
    id: Count = 0
    warm: bool = False  # All agents start at one point, rather than each at its own.
    guide: Sample | None = None  # The network's gradient and curvature there.
    step_scale: float = 1.0  # The share of their automatic step that methods take.
    updates: Count = 0  # Where step rules go on from.
    audit: Count = 0  # Names a second solver, which only measures how far the iterates are off.


@dataclass(slots=True, eq=False)
class Plan:
    """The problem of the agents that are counted, and the present start of its solver."""

    id: Count
    version: Version
    agreed: Json  # The preprocessing that the sites have agreed on; see `Site.agree`.
    units: Count  # Stays while the variables and their working units do; see `Site.carry`.
    # Its agents: the members after these `changes`, less the `absent`.
    changes: dict[str, Count]
    absent: list[str]
    agents: Count
    stamps: Stamps
    height: Count  # Of the tree.
    epoch: Epoch
    stage: Count = 0  # In a sequence of problems.
    point: Array = field(default_factory=_nothing)  # The sender's iterate.

    @property
    def terms(self) -> tuple[int, int]:
        """What an agent's cost depends on, beside its data."""
        return self.units, self.agents

    def has(self, agent: str, changes: dict[str, int]) -> bool:
        """Whether it counts this member, given what that member knows of its own changes."""
        return agent not in self.absent and self.changes.get(agent) == changes.get(agent)


@dataclass(slots=True, eq=False)
class Deposit:
    """All that the network needs of one agent while it is away. It has no row and no limit."""

    agent: str
    version: Version
    summary: Json
    stamps: Stamps
    taken_at: float  # On the run's clock.
    units: Count = 0  # These two as in the plan that the model is for.
    agents: Count = 0
    # A smooth cost's model, and how well it held at several distances; see `stopping.standing`.
    sample: Sample | None = None
    misses: Array = field(default_factory=_nothing)
    inference: Json = field(default_factory=dict)  # The agent's own terms of a fit's statistics.
    # Or else the keys that it holds, and its last front, as `exchange.waves` packs them.
    holdings: Array = field(default_factory=_nothing)
    front: Array = field(default_factory=_nothing)


@dataclass(slots=True, eq=False)
class Deposits:
    """The sender's own, and for its parent also some from further down, which its death could cut
    off. `risks` ranks them: the less, the nearer is their agent and the fewer links it has."""

    deposits: list[Deposit]
    risks: list[Count]


@dataclass(slots=True, eq=False)
class Notice:
    """What the root lets all know, when it is no hurry."""

    version: Version
    height: Count
    kept: list[Deposit]


@dataclass(slots=True, eq=False)
class Census:
    """The agents of one subtree."""

    members: list[str]
    summary: Json | None
    stamps: Stamps
    height: Count = 0  # The greatest depth among them.
    trouble: Trouble | None = None
    obstacles: list[str] = field(default_factory=list)  # Sentences on links that hold up the run.
    deposits: list[Deposit] = field(default_factory=list)  # Of their silent neighbors.
    # For a root that is new to the run: the plan with the most agents, and the furthest iterate
    # that anyone has found on disk.
    plan: Plan | None = None
    checkpoint: Checkpoint | None = None


@dataclass(slots=True, eq=False)
class Evaluate:
    """Evaluate your cost. With `watches`, also say how far your iterate is from the point, once
    you have finished the relay's waves before `wave`."""

    query: Query
    watches: bool = False
    wave: float = 0.0
    kind: Literal["evaluate"] = "evaluate"


@dataclass(slots=True, eq=False)
class Tally:
    """Give `Site.tally` at this point, or at your own iterate if it is empty."""

    point: Array
    kind: Literal["tally"] = "tally"
    watches: ClassVar[bool] = False


@dataclass(slots=True, eq=False)
class Inspect:
    """Report on your own variables. With `blames`, say whether your limits make a conflict."""

    blames: bool = False
    kind: Literal["inspect"] = "inspect"
    watches: ClassVar[bool] = True


@dataclass(slots=True, eq=False)
class Proceed:
    """Go on with the method."""

    kind: Literal["proceed"] = "proceed"


@dataclass(slots=True, eq=False)
class Hold:
    """Stop updating: the method cannot go on without a member or a link."""

    message: str
    kind: Literal["hold"] = "hold"


@dataclass(slots=True, eq=False)
class Conclude:
    """Stop updating. The verdict is on the agents with these `stamps`, and rests on their iterates
    as they were when they answered the call numbered `basis`."""

    verdict: Verdict
    stamps: Stamps | None = None
    basis: Count = 0
    bad_input: bool = False
    kind: Literal["conclude"] = "conclude"


Question = Evaluate | Tally | Inspect
Word = Question | Proceed | Hold | Conclude


@dataclass(slots=True, eq=False)
class Call:
    """The root's latest word, for the plan with that id. `missing` are the members that it is
    without, and the last two fields are news: `iterate` is where `newton` has moved to."""

    serial: Count
    version: Version
    plan: Count
    word: Annotated[Word, Field(discriminator="kind")]
    missing: list[str] = field(default_factory=list)
    progress: Progress | None = None
    iterate: Array = field(default_factory=_nothing)


@dataclass(slots=True, eq=False)
class Report:
    """The answer of one subtree to the call numbered `serial`."""

    serial: Count
    stamps: Stamps
    trouble: Trouble | None = None
    sound: bool = True  # No gossip share is stranded on a link that is down.
    sweeps: Count = 0  # The fewest times that any of them has mixed with all its neighbors.
    exhausted: bool = False  # All have used up `stop.updates`.
    # To `Evaluate`. The farthest iterate from the point, in working and in the user's units.
    totals: Totals | None = None
    spread: tuple[float, float] = (0.0, 0.0)
    tally: Array = field(default_factory=_nothing)  # To `Tally`.
    # To `Inspect`. For each agent in a conflict, whether its limits cannot be met even alone.
    gauges: Gauges | None = None
    blamed: dict[str, bool] = field(default_factory=dict)

    def merged(self, other: Report) -> Report:
        """Raises ValueError if the two answer different questions."""
        has_tallies = len(self.tally) and len(other.tally)
        return Report(
            self.serial,
            self.stamps.plus(other.stamps),
            worse(self.trouble, other.trouble),
            self.sound and other.sound,
            min(self.sweeps, other.sweeps),
            self.exhausted and other.exhausted,
            self.totals + other.totals if self.totals and other.totals else None,
            (max(self.spread[0], other.spread[0]), max(self.spread[1], other.spread[1])),
            self.tally + other.tally if has_tallies else NOTHING,
            self.gauges + other.gauges if self.gauges and other.gauges else None,
            self.blamed | other.blamed,
        )
