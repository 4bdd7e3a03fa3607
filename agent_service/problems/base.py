"""What a kind of problem provides.

`Problem` is the settings that every agent shares. Each agent opens its own `Site` from its own
`Source`. The sites' summaries are merged across the network, and give one *preprocessing* (column
names, levels, centers, scales). From that each site builds its `Model`: numbers only, in *working
units*, the centered and scaled variables that all agents share.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from agent_service.numerics.arrays import NOTHING, Matrix, Vector
from agent_service.numerics.regions import Region
from agent_service.settings import Json, Settings

WHOLE = "x"  # The name of the one block in a problem whose variable all agents share.


class LocalCost(ABC):
    """One agent's smooth cost f_i. No method changes `x`, or an array that it returned before."""

    # False where `hessian` falls back on differences of the gradient.
    has_hessian = True

    @abstractmethod
    def value(self, x: Vector) -> float: ...

    @abstractmethod
    def gradient(self, x: Vector) -> Vector: ...

    @abstractmethod
    def hessian(self, x: Vector) -> Matrix: ...

    def diagonal(self, x: Vector) -> Vector:
        """The Hessian's diagonal. Override it where there can be many variables."""
        return np.diagonal(self.hessian(x)).copy()

    def curvature(self, x: Vector) -> Any:
        """The Hessian in its cheapest form: dense, scipy sparse, or a vector if it is diagonal."""
        return self.hessian(x)

    def slope(self, x: Vector) -> tuple[float, Vector]:
        """Value and gradient. Override it where they share work."""
        return self.value(x), self.gradient(x)

    def expand(self, x: Vector) -> tuple[float, Vector, Matrix]:
        """Value, gradient and Hessian. Override it where they share work."""
        return self.value(x), self.gradient(x), self.hessian(x)


@dataclass
class Model:
    """Minimize `sum of every agent's cost + G` over `K`, where `region` holds G and K.

    `start` is feasible. Where agents' starts differ, methods with given steps begin at their own
    and the others at one of them. `blocks` gives the name and length of each block that this
    agent holds, in order; the default is one block, shared by all.
    """

    cost: LocalCost
    region: Region
    start: Vector
    names: list[str]
    blocks: dict[str, int] = field(default_factory=dict)

    # Set both to have a flat optimum, or a cost that levels off for ever, reported as an error.
    # Each is a sentence that tells the user what to do.
    if_not_unique: str = ""
    if_not_finite: str = ""
    # Doubts about the data that do not stop the run. Each sentence names its site or column.
    warnings: list[str] = field(default_factory=list)
    # Whether `inference` needs the network's Hessian, which is then sent to every agent.
    infers: bool = False
    if_stalled: str = ""  # The likely cause, if the run ends for want of progress.
    is_whole: bool = True  # Every agent holds every variable, so one x is the answer for all.
    # Whether an agent's limits act on variables that others hold. Absent members are then kept.
    binds_others: bool = False

    def to_user(self, x: Vector) -> Vector:
        """The point in the data's own units. The map is affine."""
        return x

    def from_user(self, x: Vector) -> Vector:
        return x

    def inference(self, x: Vector, value: float, hessian: Matrix) -> Json:
        """What follows from the whole network's smooth cost and Hessian at the optimum `x`.

        Every agent's state shows its own. `hessian` is empty unless the model `infers`.
        """
        return {}

    def violation(self, x: Vector) -> float:
        return self.region.violation(x)

    def own_inference(self, x: Vector) -> Json:
        """What `inference_for` needs of this agent while it is away. Totals, never rows."""
        return {}

    def inference_for(
        self, own: Json, x: Vector, values: tuple[float, float], hessian: Matrix
    ) -> Json:
        """`inference` on behalf of an absent agent, given its `own_inference`. `values` are the
        network's smooth cost at x, and that agent's."""
        return {}

    def as_program(self) -> Model | None:
        """For localized blocks: the same part as a `Program`, which can audit an answer."""
        return None

    def view(self, x: Vector) -> Json:
        """What this agent's state shows beside x, such as its position. Never a data row."""
        return {}


@dataclass(frozen=True)
class Seat:
    """An agent's place in the run, as far as its problem needs it."""

    id: str
    index: int  # Its place among the run's first agents.
    agents: int  # How many those were.
    seed: int
    neighbors: tuple[str, ...] = ()
    method: str = "auto"
    handles_bounds: bool = True  # Whether that method does.
    takes_programs: bool = False  # Whether it lets each agent hold only its own variables.


@dataclass(frozen=True)
class Source:
    """Where an agent's private part comes from: its own command line, never a message.

    With neither `path` nor `cost`, the kind generates its paper's instance from the seed.
    """

    path: Path | None = None
    pooled: bool = False  # The file holds all agents' rows, and this agent takes its share.
    # A user's own `Cost`, or a function that makes it (see `plugins.call_factory`).
    cost: Any = None
    # Keywords of `Region` that are code, and so cannot be settings: constraints and a prox.
    region: Mapping[str, Any] = field(default_factory=dict)
    # The site, if the process that forked this one has just opened it. It serves only once.
    opened: list[Site] = field(default_factory=list, init=False, compare=False, repr=False)

    def site(self, problem: Problem, seat: Seat) -> Site:
        """The site that was opened ahead, or else one read afresh. Raises InputError."""
        return self.opened.pop() if self.opened else problem.open(self, seat)


class Site(ABC):
    """One agent's private data. A summary or a preprocessing is JSON, with finite numbers."""

    renews_at = math.inf  # In a `moving` problem: when, on the run's clock, it next has new data.

    def renewed(self, now: float) -> Site:
        """This site with the data that it has by `now`, which must fit the same preprocessing."""
        return self

    def summary(self) -> Json:
        """What the network must learn of this site for the preprocessing: totals, never rows."""
        return {}

    def merge(self, first: Json, second: Json) -> Json:
        """The summary of two disjoint groups of sites. Raises InputError if they do not match."""
        return first

    def agree(self, summary: Json, agents: int, rescale: bool) -> Json:
        """The preprocessing, from the summary of all `agents` sites. Raises InputError.

        Without `rescale`, working units must be the user's own and the start the paper's: a step
        size was given, and it is used as given.
        """
        return {}

    def carry(self, old: Json, new: Json) -> Json | None:
        """After a change of members or data: `new`, but with the variables and working units of
        `old`, so that iterates and sums stay valid. None where those no longer fit."""
        return new if new == old else None

    @abstractmethod
    def model(self, preprocessing: Json, agents: int) -> Model:
        """This site's model in a network of `agents` members. Raises InputError."""

    def tally(self, preprocessing: Json, x: Vector) -> Vector:
        """For a sequence of problems: totals at the answer `x`, which the network adds up."""
        return NOTHING

    def following(
        self, preprocessing: Json, x: Vector = NOTHING, tally: Vector = NOTHING
    ) -> Json | None:
        """For a sequence of problems: the next one's preprocessing, once this one has converged at
        `x`, where the sites' tallies sum to `tally`."""
        return None

    def report(self) -> Json:
        """Counts that the state and the result show for this site, such as rows left out."""
        return {}


@dataclass(frozen=True)
class Layout:
    """What the data says about the network. None leaves the choice to the scenario."""

    ids: list[str] | None = None
    edges: list[tuple[str, str]] | None = None
    positions: dict[str, tuple[float, float]] | None = None


class Problem(Settings):
    """A scenario's `[problem]` section, less `data`: it names no file, so it can be sent."""

    kind: str

    # How many agents the paper's instance has, if neither data nor scenario says.
    default_agents: ClassVar[int] = 30
    # Whether every agent's cost is convex.
    convex: ClassVar[bool] = True
    # Whether sites keep taking new data, so that the agents follow the optimum and never converge.
    moving: ClassVar[bool] = False

    @abstractmethod
    def open(self, source: Source, seat: Seat) -> Site:
        """Read or generate one agent's data. Raises InputError."""

    def layout(self, data: Path | list[Path] | None, agents: int | None, seed: int) -> Layout:
        """The agents that a scenario's `data` implies: one pooled file, one each, or none."""
        return Layout()

    def features_used(self) -> set[str]:
        """What a method must cope with: any of "nonsmooth", "bounds" and "constraints"."""
        return set()

    def makes_programs(self) -> bool:
        """Whether its bounds and constraints go into each agent's `Program`, where the method
        `takes_programs`."""
        return False

    def subnetworks(
        self, neighbors: Mapping[str, Sequence[str]], method: str, tuned: bool
    ) -> dict[str, list[str]] | None:
        """The members of each shared block, by name. None: one block, shared by all.

        `tuned` says whether the method was given a step.
        """
        return None

    def method_for(self, name: str) -> str:
        """The registered method that the user's `name` means for this kind."""
        return name

    def default_stop(self, stated: Json) -> Json:
        """This kind's own defaults for the keys of `[stop]`, given those that were `stated`."""
        return {}

    def warm_up_settings(self) -> Json:
        """The settings of a small generated problem that needs the same kernels as this one."""
        return {"kind": self.kind} | ({"bounds": [-9, 9]} if self.features_used() else {})

    def assemble(self, states: Sequence[Json]) -> Json:
        """Fields to add to the result, or replace in it, from the agents' final REST states.

        Any `warnings` among them are added to the agents' own.
        """
        return {}
