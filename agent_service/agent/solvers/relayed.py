"""The solver for one x that all agents share: each steps on the exact mean of all their signals."""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np

from agent_service.agent.messages import Call, Deposit, Evaluate, Plan, Progress, Question
from agent_service.agent.solvers.base import Solver, Surroundings
from agent_service.agent.solvers.mixing import FAR, TURNS_BETWEEN_LOOKS, Tracking
from agent_service.errors import NotFiniteError
from agent_service.exchange.relay import Relay, Total
from agent_service.exchange.sums import Sums
from agent_service.exchange.waiting import Patience
from agent_service.methods.base import Context
from agent_service.numerics.arrays import Vector
from agent_service.numerics.local_model import norm
from agent_service.problems.base import Model
from agent_service.stopping.standing import StandIn

# A step below this share of the tolerance, or within rounding, is not worth another wave.
_NEGLIGIBLE, _ROUNDING = 1e-2, 1e-14
# Such steps still count for so many updates after each look by the root, because a slow method
# needs many of them. So agents rest while a member is away, and go on while all are there.
_CREDIT = 16
# The root sees the network's progress in its own steps, so while they shrink it need not look, up
# to this many turns.
_MOST_TURNS_UNSEEN = 45


class Relayed(Tracking):
    """The agents' costs are summed too, so each can follow the network's progress by itself.

    `objective` is the value at `point`, from which the last step was taken. `error` is the
    iterate's relative error as far as the shrinking of the steps shows it.
    """

    schedule: Relay
    mixing = "relay"
    forgets_nothing = deposits_midway = True

    def __init__(self, around: Surroundings, plan: Plan, model: Model, x: Vector) -> None:
        super().__init__(around, plan, model, x)
        self._patience = Patience(around.port, around.interval_s)
        self.schedule = Relay(self._patience, Sums(self.layout, around.me), self._update)
        self._kept: Sequence[Deposit] = ()
        self._stand_ins: list[StandIn] = []
        self.schedule.replace(*self._own(self._vector(self.method.own)))
        self.point, self.is_whole = x, False
        self.objective = self.error = self._step = self._least_step = math.inf
        self._idle = self._credit = 0  # The former counts the updates since the step last halved.
        self._negligible = max(_NEGLIGIBLE * around.assignment.stop.tolerance, _ROUNDING)

    def _context(self, warm: bool) -> Context:
        context = super()._context(warm=False)
        context.relayed, context.rho = True, 0.0
        return context

    def attend(self, plan: Plan, height: int, kept: Sequence[Deposit], now: float) -> None:
        self.plan, tree, relay = plan, self.around.tree, self.schedule
        self._patience.height, self._patience.depth = height, tree.up.depth or 0
        if kept is not self._kept and (kept or self._kept):
            self._kept = kept
            self._stand_ins = [
                StandIn(one.sample if one.units == plan.units else None, one.misses, len(self.x))
                for one in kept
            ]
            relay.stand_for(1 + len(kept), self.around.me + sum(one.stamps.digest for one in kept))
            relay.replace(*self._own(self._vector(self.method.own)))
        relay.expect(plan.agents, plan.stamps.digest)
        relay.relink(tree.tag ^ plan.epoch.id, tree.up.parent, tree.up.children, now)

    def _own(self, vector: Vector) -> tuple[Vector, float]:
        """This agent's part of the sums. The root adds that of absent members, at its own x."""
        if not abs(value := self.method.summand()) < FAR**2:
            raise NotFiniteError(
                f"its cost is {value}" if math.isnan(value) else "its cost overflows"
            )
        for stand_in in self._stand_ins:
            other = copy(self.method)
            other.cost = stand_in
            other.own = other.signal(other.x)
            vector = vector + (np.concatenate((other.own, other.x)) if other.mixes_x else other.own)
            value += other.summand()
        return vector, value

    def _update(self, total: Total) -> tuple[Vector, float, bool] | None:
        if not self.around.may_update():
            return None
        method, before, x = self.method, self.method.x, self._take(total.mean)
        value = method.observe(x, total.number, total.steady, total.whole)
        self.point, self.objective = x, value + method.region.value(x)
        self.is_whole, vector = total.whole, self._advance(x, 1.0)
        size = math.sqrt(max(method.x.dot(method.x), before.dot(before))) or 1.0
        self._follow(norm(method.x - before) / size)
        self._credit -= self._step <= self._negligible
        least = _ROUNDING if self._credit >= 0 else self._negligible
        return *self._own(vector), self._step > least

    def _follow(self, step: float) -> None:
        """If steps go on shrinking at their present rate, they add up to the error."""
        rate = step / self._step if 0 < self._step < math.inf else 0.0
        shrinks = rate < 1 and (rate > 0 or not step)
        residual = step / (1 - rate) if shrinks else step
        self.error = rate * residual if shrinks else step
        self.progress = Progress(residual, None, self.objective)
        self._step, self._idle = step, self._idle + 1
        if step < self._least_step / 2:
            self._least_step, self._idle = step, 0

    def replace(self, model: Model) -> None:
        self.schedule.replace(*self._own(self._succeed(model)))
        self._least_step = math.inf

    def hear(self, call: Call) -> None:
        if isinstance(call.word, Question) and self.around.tree.is_root:
            self._credit = _CREDIT  # The root has no verdict yet, so the waves must go on.
            self.schedule.wake()

    def can_answer(self, question: Question) -> bool:
        watches = isinstance(question, Evaluate) and question.watches
        return not watches or self.schedule.has_ended(question.wave)  # type: ignore[union-attr]

    @property
    def is_lost(self) -> bool:
        """Whether `auto` should hand over at once. A kind that is known to be nonconvex is given
        time to leave negative curvature behind; on any other, that is a bad sign."""
        choice = self.around.choice
        return choice.options.hands_over and choice.convex and self.method.is_lost

    def wants_look(self, turns: int) -> bool:
        is_resting = self.schedule.is_resting
        if not turns:
            return is_resting and self.is_whole
        most = _MOST_TURNS_UNSEEN
        if self.plan.epoch.guide and self.method.guided:
            # The first steps are the longest, and may soon leave the guide's curvature behind.
            most = min(most, max(TURNS_BETWEEN_LOOKS, self.schedule.turns - turns))
        is_near = self.error <= self.around.assignment.stop.tolerance or is_resting
        is_idle = min(self._idle, turns) >= TURNS_BETWEEN_LOOKS
        return is_near or self.is_lost or is_idle or turns >= most

    fill = Solver.fill
