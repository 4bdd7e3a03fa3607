"""Solvers whose method mixes a vector with its neighbors: in rounds, or by gossip."""

from collections.abc import Sequence

import numpy as np

from agent_service.agent.messages import Call, Deposit, Inspect, Plan, Question, Report
from agent_service.agent.solvers.base import Solver, Surroundings, Trace
from agent_service.assignment import Assignment
from agent_service.errors import InputError, NotFiniteError
from agent_service.exchange.gossip import Gossip
from agent_service.exchange.rounds import Rounds
from agent_service.exchange.schedule import Layout, Schedule
from agent_service.methods.base import Context, Guide, Heard, Method, TrackingMethod
from agent_service.numerics.arrays import Vector, all_finite
from agent_service.problems.base import WHOLE, Model
from agent_service.settings import Json
from agent_service.stopping.localized import Gauge

FAR = 1e100  # An iterate beyond this has diverged.
TURNS_BETWEEN_LOOKS = 10
_FRESH_SWEEPS = 2  # With localized blocks, every link must have spoken since the call.


def context_for(assignment: Assignment, model: Model, agents: int) -> Context:
    """What a method may know of the network, before anything has been measured."""
    counts = [assignment.holders.get(name, 1) for name in model.blocks] or [agents]
    holders = np.repeat(counts, list(model.blocks.values()) or len(model.start)).astype(float)
    degree, seed = len(assignment.neighbors), assignment.seed + assignment.index
    return Context(model, agents, holders, assignment.rho, degree, assignment.max_degree, seed=seed)


class Mixing(Solver):
    """Runs a `Method`."""

    schedule: Schedule
    forgets_nothing = deposits_midway = False

    def __init__(self, around: Surroundings, plan: Plan, model: Model, x: Vector) -> None:
        super().__init__(around, plan, model, x)
        self.method = self._create(plan.epoch.warm)
        self._first_update, self._is_new = self.method.updates, True
        self._gauge, self._sweeps_needed, self._moved_to = Gauge(), 0, x

    @property
    def name(self) -> str:
        return "nrc" if self.method.name == "auto" else self.method.name

    def _context(self, warm: bool) -> Context:
        epoch, agents = self.plan.epoch, self.plan.agents
        context = context_for(self.around.assignment, self.model, agents)
        context.guide = Guide.of(epoch.guide, agents) if epoch.guide else None
        context.warm, context.step_scale, context.updates = warm, epoch.step_scale, epoch.updates
        return context

    def _create(self, warm: bool) -> Method:
        choice = self.around.choice
        return choice.method.create(self._context(warm), choice.options, self.x)

    def _layout(self, size: int, y_size: int) -> Layout:
        blocks = self.model.blocks or {WHOLE: len(self.x)}
        if len(blocks) > 1 and size % len(self.x):
            raise InputError(f"{self.method.name!r} must mix whole vectors to handle blocks")
        return Layout(size, y_size, blocks)

    def _checked(self, vector: Vector) -> Vector:
        """After each update of the method."""
        vector, x = np.ascontiguousarray(vector, float), self.method.x
        if not all_finite(vector):
            raise NotFiniteError("its iterate, or its cost's derivatives there, are not finite")
        if not x.dot(x) < FAR**2:
            raise NotFiniteError("its iterate grew without bound")
        if x is not self._moved_to:  # Else a verdict may have put the iterate at its answer.
            self.x = self._moved_to = x
        self.updates = self.method.updates - self._first_update
        return vector

    def attend(self, plan: Plan, height: int, kept: Sequence[Deposit], now: float) -> None:
        self.plan = plan
        if self._is_new:
            self._is_new = False
            self.schedule.catch_up(self.around.tree.neighbors, now)

    def poll(self, now: float) -> None:
        self.schedule.poll(now)

    def hear(self, call: Call) -> None:
        self._sweeps_needed = self.schedule.sweeps() + _FRESH_SWEEPS

    def can_answer(self, question: Question) -> bool:
        if not (isinstance(question, Inspect) and self.around.may_update()):
            return True
        is_cut = not all(link.up for link in self.around.tree.neighbors)
        return self.schedule.sweeps() >= self._sweeps_needed and not is_cut

    def answer(self, question: Question, report: Report) -> None:
        report.sound, report.sweeps = self.schedule.is_sound(), self.schedule.sweeps()
        if isinstance(question, Inspect):
            report.gauges = self._gauge.read(self.method, *self.schedule.compared())
        else:
            super().answer(question, report)

    def wants_look(self, turns: int) -> bool:
        return turns >= TURNS_BETWEEN_LOOKS

    def fill(self, deposit: Deposit) -> None:
        """Nothing can stand in for this agent, so a deposit serves only to keep a verdict."""
        deposit.inference = self.model.own_inference(self.x)

    def trace(self) -> Trace:
        return Trace(self.model, self.x, *self.method.trace())

    def show(self) -> Json:
        return super().show() | {"y": None, "z": None} | self.method.show()


class InRounds(Mixing):
    """The method's own recurrence, `Method.rounds`. It cannot take a new cost, so after a change of
    data the root begins another."""

    def __init__(self, around: Surroundings, plan: Plan, model: Model, x: Vector) -> None:
        super().__init__(around, plan, model, x)
        self._recurrence = self.method.rounds()
        first = self._checked(next(self._recurrence))
        layout = self._layout(len(first), self.method.y_size(len(first)))
        message, links = first if around.may_update() else None, around.tree.neighbors
        self.schedule = Rounds(
            plan.epoch.id, layout, links, message, self._update, around.interval_s
        )

    def _update(self, mixed: Vector, received: dict[str, Vector]) -> Vector | None:
        # The generator goes on to the next round's step, so it must see that round's number.
        self.method.updates += 1
        message = self._checked(self._recurrence.send(Heard(mixed, received)))
        return message if self.around.may_update() else None


class Tracking(Mixing):
    """What is mixed is the method's signal, followed by its iterate if it `mixes_x`."""

    method: TrackingMethod

    def __init__(self, around: Surroundings, plan: Plan, model: Model, x: Vector) -> None:
        super().__init__(around, plan, model, x)
        if not isinstance(self.method, TrackingMethod):
            raise InputError(f"method {self.method.name!r} runs only with schedule = 'rounds'")
        self.method.begin()
        self._summed, size = len(self.method.own), len(self._vector(self.method.own))
        self.layout = self._layout(size, self.method.y_size(size))

    def _vector(self, signal: Vector) -> Vector:
        method = self.method
        return self._checked(np.concatenate((signal, method.x)) if method.mixes_x else signal)

    def _take(self, mean: Vector) -> Vector:
        """Give the method the mean signal, and return the point that it is to step from."""
        self.method.tracked = mean[: self._summed]
        return mean[self._summed :] if self.method.mixes_x else self.method.x

    def _advance(self, x: Vector, damping: float) -> Vector:
        method = self.method
        method.x, method.own = method.advance(x, damping)
        method.updates += 1
        return self._vector(method.own)

    def _succeed(self, model: Model) -> Vector:
        """Go on with a new instance of the method, and return its vector."""
        super().replace(model)
        method = self._create(warm=False)
        assert isinstance(method, TrackingMethod)
        method.begin()
        method.tracked, method.updates = self.method.tracked, self.method.updates
        self.method = method
        return self._vector(method.own)


class Gossiped(Tracking):
    """Each update steps on this agent's push-sum estimate of the mean."""

    schedule: Gossip
    mixing = "gossip"

    def __init__(self, around: Surroundings, plan: Plan, model: Model, x: Vector) -> None:
        super().__init__(around, plan, model, x)
        own, estimate = self._vector(self.method.own), self._vector(self.method.tracked)
        self.schedule = Gossip(
            plan.epoch.id, self.layout, around.tree.neighbors, around.assignment.directed, own,
            self._summed, estimate, self._update, around.interval_s,
        )  # fmt: skip
        self._damps = not self.method.options.tuned

    def _update(self, mean: Vector, weight: float) -> Vector | None:
        if not self.around.may_update():
            return None
        # The signal's change is divided by the weight, so a light agent takes a shorter step.
        return self._advance(self._take(mean), min(1.0, weight) if self._damps else 1.0)

    def replace(self, model: Model) -> None:
        self.schedule.replace(self._succeed(model))
