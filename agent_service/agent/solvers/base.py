"""What a solver is, and the simplest one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agent_service.agent.messages import (
    Call,
    Deposit,
    Evaluate,
    Plan,
    Progress,
    Question,
    Report,
)
from agent_service.assignment import Assignment
from agent_service.exchange.schedule import Schedule
from agent_service.limits import DENSE_VARIABLES
from agent_service.methods import Choice
from agent_service.network.link import Port
from agent_service.network.tree import Tree
from agent_service.numerics.arrays import NOTHING, Matrix, Vector, unpack
from agent_service.problems.base import Model
from agent_service.problems.evaluation import Sample, evaluate
from agent_service.problems.program import Program
from agent_service.settings import Json
from agent_service.stopping import Verdict
from agent_service.stopping.standing import check_alone

_FARTHEST = 1e100  # Distances are capped, so that they stay finite.


@dataclass(frozen=True)
class Surroundings:
    """What every solver of one agent is run with."""

    assignment: Assignment
    choice: Choice
    port: Port
    tree: Tree
    me: int  # This agent's fingerprint.
    may_update: Callable[[], bool]

    @property
    def interval_s(self) -> float:
        return self.choice.interval_ms / 1e3


class Trace(NamedTuple):
    """An iterate for the history. `x` is in the working units of `model`."""

    model: Model
    x: Vector
    y: ArrayLike = NOTHING
    z: ArrayLike = NOTHING


class Solver:
    """One epoch at one agent. This class runs no method: its iterate moves only when the root says
    so, as under `newton`, or while a method waits for its guide.

    `x` is in the model's working units, and `updates` counts this solver's own. Calls raise
    whatever the method or the cost does.
    """

    schedule: Schedule | None = None
    mixing: str | None = None
    # Whether an agent that restarts with the same data can go on as if it had only been away.
    forgets_nothing = True
    # Set when what the epoch conserves is lost, so that the root must begin another.
    is_spoiled = False
    deposits_midway = True  # Whether its model is worth leaving with others before the end.
    leads = False  # Whether it steers its epoch, which must then end when it ceases to.

    def __init__(self, around: Surroundings, plan: Plan, model: Model, x: Vector) -> None:
        self.around, self.plan, self.model, self.x = around, plan, model, x
        self.updates = 0
        self.progress: Progress | None = None  # What the last update showed of the whole network.
        self._sample: Sample | None = None  # This agent's own last evaluation with curvature.

    @property
    def name(self) -> str:
        """Of the method that is doing the work, where the user's name leaves a choice."""
        name = "newton" if self.plan.epoch.way == "newton" else self.around.choice.method.name
        return "nrc" if name == "auto" else name

    def attend(self, plan: Plan, height: int, kept: Sequence[Deposit], now: float) -> None:
        """Follow the tree and the members. At the root, `kept` stand in for absent ones."""
        self.plan = plan

    def poll(self, now: float) -> None:
        """Do what the `schedule` has due."""

    @property
    def due(self) -> float:
        return self.schedule.due if self.schedule else math.inf

    def wait_s(self, now: float) -> float:
        return self.schedule.wait_s(now) if self.schedule else 0.0

    @property
    def turns(self) -> int:
        return self.schedule.turns if self.schedule else 0

    def takes(self, model: Model) -> bool:
        """Whether it can `replace` its model with this one. If not, the root will start another."""
        return len(model.start) == len(self.x) and not isinstance(model, Program)

    def replace(self, model: Model) -> None:
        """Go on from the same iterate: this agent's cost has changed."""
        self.model, self._sample = model, None

    def hear(self, call: Call) -> None:
        if len(call.iterate) == len(self.x):
            self.x = call.iterate

    def can_answer(self, question: Question) -> bool:
        return True

    def answer(self, question: Question, report: Report) -> None:
        """Fill in this agent's own part of the report."""
        assert isinstance(question, Evaluate)
        point = question.query.point
        if self.plan.epoch.way == "newton":
            self.updates += 1
        elif question.watches:
            user = math.dist(self.model.to_user(self.x), self.model.to_user(point))
            report.spread = min(math.dist(self.x, point), _FARTHEST), min(user, _FARTHEST)
        report.totals = evaluate(self.model.cost, question.query)
        if len(report.totals.curvature):
            self._sample = Sample(point, report.totals)

    def settle(self, verdict: Verdict, tested: Vector | None) -> None:
        """`tested` is the iterate that the verdict rests on. The method may have gone on since."""
        tested = verdict.point if tested is None else tested
        if verdict.status == "converged" and len(tested) == len(self.x):
            reach = self.around.assignment.stop.tolerance * math.hypot(*tested)
            if self.schedule or not self.updates:
                self.x = self.x if math.dist(self.x, tested) <= reach else tested

    def wants_look(self, turns: int) -> bool:
        """At the root: whether to look at the network, so many of its turns after the last look."""
        return False

    def fill(self, deposit: Deposit) -> None:
        """Put this agent's model into a deposit."""
        if not isinstance(self.model, Program) and not self.model.blocks:
            deposit.sample, deposit.misses = check_alone(self.model, self.x)
        deposit.inference = self.model.own_inference(self.x)

    def trace(self) -> Trace:
        if (terms := self._terms()) is None:
            return Trace(self.model, self.x)
        return Trace(
            self.model, self.x, terms[0], terms[1].diagonal() if terms[1].ndim == 2 else terms[1]
        )

    def show(self) -> Json:
        """This solver's fields of the state."""
        model, x, terms = self.model, self.x, self._terms()
        shown = {"names": model.names, "x": model.to_user(x).tolist(), "view": model.view(x)}
        shown |= {"y": terms[0].tolist(), "z": terms[1].tolist()} if terms else {}
        return shown | {"violation": model.violation(x)}

    def _terms(self) -> tuple[Vector, Matrix] | None:
        """`newton` tracks nothing. Its `y` and `z` are this agent's terms of the root's sums."""
        if self._sample is None:
            return None
        x, totals = self._sample.point, self._sample.totals
        z = unpack(totals.curvature) if len(x) <= DENSE_VARIABLES else totals.curvature
        return np.asarray((z @ x if z.ndim == 2 else z * x) - totals.gradient), z
