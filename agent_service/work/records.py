"""What travels on the tree beside the method's own messages.

    up:    Census   who is here, with a summary of their data
    down:  Plan     what those agents are to solve, and how
    down:  Call     evaluate your cost at this point; or how the run has ended
    up:    Report   the sum of those evaluations

Many fields are sums of `fingerprint`s. Such a sum changes whenever any agent's part does.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from agent_service.errors import InputError
from agent_service.network.tree import Count
from agent_service.numerics.arrays import NOTHING
from agent_service.numerics.packing import Array
from agent_service.problems.base import Site
from agent_service.problems.evaluation import Query, Sample, Totals
from agent_service.settings import Json
from agent_service.stopping import Verdict
from agent_service.stopping.localized import Gauges

Way = Literal["relay", "gossip", "rounds", "newton"]

_MOST_OBSTACLES = 8  # That a census lists.


@dataclass(slots=True)
class Trouble:
    """Why an agent cannot go on: bad input, an exception in a user's code, a number that is not
    finite, or a bug of ours."""

    agent: str
    kind: Literal["input", "exception", "not finite", "bug"]
    message: str


@dataclass(slots=True)
class Checkpoint:
    """An iterate in the user's units, by name, so that it outlives a change of preprocessing."""

    updates: Count
    names: list[str]
    x: list[float]

    def __post_init__(self) -> None:
        if len(self.names) != len(self.x):
            raise ValueError("names and x differ in length")


@dataclass(slots=True, eq=False)
class Plan:
    """The problem of the agents that could be heard, and the current start of the method."""

    id: Count
    agreed: Json  # The preprocessing that the sites have agreed on; see `Site.agree`.
    # Its agents: the members after these `changes`, less the `absent`.
    changes: dict[str, Count]
    absent: list[str]
    agents: Count
    digest: Count
    lives: Count  # These three as in the census.
    data: Count
    height: Count
    way: Way
    stage: Count = 0  # In a sequence of problems.
    epoch: Count = 0  # Names one start of the method. 0: it has yet to start.
    warm: bool = False  # All agents start at one point, rather than each at its own.
    guide: Sample | None = None  # The network's gradient and curvature there.
    step_scale: float = 1.0  # The share of their automatic step that methods take.
    updates: Count = 0  # Where step rules go on from.
    point: Array = field(default_factory=lambda: NOTHING)  # The sender's iterate.

    def has(self, agent: str, changes: dict[str, int]) -> bool:
        """Whether it counts this member, given what that member knows of its own changes."""
        return agent not in self.absent and self.changes.get(agent) == changes.get(agent)


@dataclass(slots=True, eq=False)
class Census:
    """The agents of one subtree."""

    members: list[str]
    summary: Json | None
    digest: Count  # Changes with who they are;
    lives: Count  # when one restarts;
    data: Count  # when one's data changes;
    checks: Count  # and when one is asked for a fresh verdict.
    height: Count  # The greatest depth among them.
    trouble: Trouble | None = None
    obstacles: list[str] = field(default_factory=list)  # Sentences on links that hold up the run.
    # For a root that is new to the run: the plan with the most agents, and the furthest iterate
    # that anyone has found on disk.
    plan: Plan | None = None
    checkpoint: Checkpoint | None = None

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.lives, self.data, self.checks


@dataclass(slots=True)
class Progress:
    """What is known of the whole network. Errors are relative."""

    residual: float | None = None
    disagreement: float | None = None
    objective: float | None = None


@dataclass(slots=True, eq=False)
class Call:
    """The root's latest word. With `halts`, agents stop updating until the next."""

    serial: Count
    plan: Count  # The id of the plan that it is for.
    missing: list[str] = field(default_factory=list)
    asks: bool = False  # For a report: on `query`, or with none on each agent's own blocks.
    query: Query | None = None
    tally_at: Array | None = None  # Or else for `Site.tally`, there or at each agent's iterate.
    wave: float = 0.0  # Of the relay. Agents finish those before it, and only then answer.
    watches: bool = False  # The report is also to say how far the iterates are from its point.
    iterate: Array = field(default_factory=lambda: NOTHING)  # Where `newton` has moved to.
    progress: Progress | None = None
    halts: bool = False
    verdict: Verdict | None = None
    basis: Count = 0  # The serial of the call that watched the iterates for this verdict.
    bad_input: bool = False
    message: str = ""  # Why the run is held up.


@dataclass(slots=True, eq=False)
class Report:
    """The answer of one subtree to the call numbered `serial`."""

    serial: Count
    digest: Count  # These four as in a census.
    lives: Count
    data: Count
    checks: Count
    totals: Totals | None = None
    gauges: Gauges | None = None
    trouble: Trouble | None = None
    sound: bool = True  # No gossip share is stranded on a link that is down.
    sweeps: Count = 0  # The fewest times that any of them has mixed with all its neighbors.
    exhausted: bool = False  # All have used up `stop.updates`.
    # The farthest iterate from the point asked about, in working and in the user's units.
    spread: tuple[float, float] = (0.0, 0.0)
    tally: Array = field(default_factory=lambda: NOTHING)

    @property
    def stamp(self) -> tuple[int, int, int]:
        return self.lives, self.data, self.checks


def _worse(first: Trouble | None, second: Trouble | None) -> Trouble | None:
    troubles = [trouble for trouble in (first, second) if trouble]
    return min(troubles, key=lambda trouble: trouble.kind == "not finite", default=None)


def merge_censuses(site: Site, agent: str, first: Census, second: Census) -> Census:
    """The census of two disjoint groups, as put together by `agent`."""
    summary, trouble = None, _worse(first.trouble, second.trouble)
    if first.summary is not None and second.summary is not None:
        try:
            summary = site.merge(first.summary, second.summary)
        except InputError as error:
            trouble = Trouble(agent, "input", str(error))
    plans = [plan for plan in (first.plan, second.plan) if plan]
    checkpoints = [found for found in (first.checkpoint, second.checkpoint) if found]
    return Census(
        first.members + second.members,
        summary,
        first.digest + second.digest,
        first.lives + second.lives,
        first.data + second.data,
        first.checks + second.checks,
        max(first.height, second.height),
        trouble,
        (first.obstacles + second.obstacles)[:_MOST_OBSTACLES],
        max(plans, key=lambda plan: plan.agents, default=None),
        max(checkpoints, key=lambda checkpoint: checkpoint.updates, default=None),
    )


def merge_reports(first: Report, second: Report) -> Report:
    return Report(
        first.serial,
        first.digest + second.digest,
        first.lives + second.lives,
        first.data + second.data,
        first.checks + second.checks,
        first.totals + second.totals if first.totals and second.totals else None,
        first.gauges + second.gauges if first.gauges and second.gauges else None,
        _worse(first.trouble, second.trouble),
        first.sound and second.sound,
        min(first.sweeps, second.sweeps),
        first.exhausted and second.exhausted,
        (max(first.spread[0], second.spread[0]), max(first.spread[1], second.spread[1])),
        first.tally + second.tally if len(first.tally) and len(second.tally) else NOTHING,
    )
