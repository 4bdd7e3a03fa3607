"""The solver for agents with their own variables or limits: interior-point models, eliminated."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from agent_service.agent.messages import Call, Deposit, Inspect, Plan, Progress, Question, Report
from agent_service.agent.solvers.alone import is_infeasible_alone
from agent_service.agent.solvers.base import Solver, Surroundings, Trace
from agent_service.agent.solvers.steering import Steering
from agent_service.errors import MessageError
from agent_service.exchange.elimination import Elimination, Lead
from agent_service.exchange.holders import Holders
from agent_service.exchange.waiting import Patience
from agent_service.exchange.waves import Up
from agent_service.methods.interior import orders
from agent_service.methods.interior.method import InteriorPoint
from agent_service.methods.interior.sharing import keys_of
from agent_service.network import wire
from agent_service.network.wire import Payload
from agent_service.numerics.arrays import Indices, Vector
from agent_service.numerics.fronts import ANCHOR, Front, Values, Y
from agent_service.numerics.readings import Readings
from agent_service.problems.base import Model
from agent_service.problems.program import Multipliers, Program
from agent_service.settings import Json
from agent_service.stopping import Verdict
from agent_service.stopping.residuals import Outcome

_SNAP = 0.1  # Of the tolerance: how far a variable is moved to lie exactly on its bound.
_LARGEST = 1e200


class Interior(Solver):
    """At the root, `steering` leads the waves until it has an `outcome`."""

    schedule: Elimination
    model: Program
    mixing = "relay"
    forgets_nothing = deposits_midway = False

    def __init__(
        self, around: Surroundings, plan: Plan, model: Program, x: Vector, warmth: float = 1.0
    ) -> None:
        """A `warmth` below 1 makes it an audit, which begins near x."""
        super().__init__(around, plan, model, x)
        self.method = InteriorPoint(model, plan.agents, x)
        self._patience = Patience(around.port, around.interval_s)
        tag = plan.epoch.id if warmth == 1 else plan.epoch.audit
        self.schedule = Elimination(tag, around.tree, self, around.me, plan.agents, self._patience)
        choice, stop = around.choice, around.assignment.stop
        agrees = choice.options.coordinated or choice.schedule == "rounds"
        self._agrees = agrees or around.assignment.directed
        self.steering = Steering(stop.tolerance, self._agrees, warmth)
        self.outcome: Outcome | None = None
        self.leads = around.tree.is_root
        self._waves, self._has_begun, self._is_new = self.steering.run(), False, True
        self._kept: Sequence[Deposit] = ()
        self._is_halted = self._has_converged = False
        self._answer: tuple[Vector, Multipliers] | None = None
        self._prices = replace(model, names=model.price_names) if model.price_names else None

    @property
    def name(self) -> str:
        return "newton" if self._agrees else "nrc"

    def attend(self, plan: Plan, height: int, kept: Sequence[Deposit], now: float) -> None:
        self.plan, tree = plan, self.around.tree
        self._patience.height, self._patience.depth = height, tree.up.depth or 0
        if self._is_new:
            self._is_new, self._kept = False, kept
            self.schedule.catch_up(tree.neighbors, now)
        elif not (self._is_halted or self._has_converged):
            has_others = [one.agent for one in kept] != [one.agent for one in self._kept]
            self.is_spoiled |= has_others or not self.schedule.fits(tree)

    def takes(self, model: Model) -> bool:
        return False

    def poll(self, now: float) -> None:
        self.schedule.poll(now)

    # The agent's part in the waves; see `exchange.elimination.Party`.

    def keys(self) -> Indices:
        return keys_of(self.model)

    def begin(self, counts: Vector) -> Front:
        return self.method.begin(counts)

    def obey(self, order: Vector, values: Values) -> Front:
        kind, error, spread, objective, *fields = order.tolist()
        said = orders.ORDERS[int(kind)](*fields)
        front = self.method.obey(said, values)
        self.x, self.updates, self._answer = self.method.x, self.method.updates, None
        self._has_converged = False
        self._agrees |= isinstance(said, orders.Aim)
        if isinstance(said, orders.Step | orders.Aim):
            self.progress = Progress(error, spread, objective)
        return front

    def lead(self, readings: Readings) -> Lead | None:
        steering = self.steering
        if self.outcome or not self.leads:
            return None
        try:
            order = self._waves.send(readings) if self._has_begun else next(self._waves)
        except StopIteration as end:
            self.outcome = end.value
            return None
        self._has_begun = True
        # A stand-in has no part in a line search, or in a proof of infeasibility.
        self.leads = self.around.may_update() and not (self._kept and steering.agrees)
        if order is None or not self.leads:
            return None
        news = steering.error, steering.readings.spread, steering.readings.objective
        numbers = np.clip([orders.ORDERS.index(type(order)), *news, *order], -_LARGEST, _LARGEST)
        mu = getattr(order, "mu", 0.0 if isinstance(order, orders.Scale) else None)
        return Lead(numbers, mu, not isinstance(order, orders.Step))

    @property
    def awaits_absent(self) -> list[str]:
        """At the root: the members without which it cannot go on, or cannot judge an outcome."""
        has_failed = self.outcome not in (None, Outcome.MINIMUM, Outcome.FLAT)
        is_stuck = has_failed or not self.leads or len(self.stand_ins()) < len(self._kept)
        return [one.agent for one in self._kept] if is_stuck else []

    def stand_ins(self) -> list[tuple[Holders, Front]]:
        found = []
        for one in self._kept:
            with suppress(MessageError):
                found.append((Holders.unpacked(one.holdings), _standing(one.front)))
        return found

    def hear(self, call: Call) -> None:
        self._is_halted = not isinstance(call.word, Question) and call.word.kind != "proceed"

    def answer(self, question: Question, report: Report) -> None:
        if isinstance(question, Inspect) and question.blames and self.method.is_involved():
            tolerance = self.around.assignment.stop.tolerance
            report.blamed = {self.around.assignment.id: is_infeasible_alone(self.model, tolerance)}

    def found(self) -> tuple[Vector, Multipliers]:
        """The iterate as an answer: exactly on its active bounds, with no idle multiplier."""
        point, tolerance = self.method.point, self.around.assignment.stop.tolerance
        assert point
        return point.snapped(_SNAP * tolerance), point.multipliers(tolerance**0.5)

    def settle(self, verdict: Verdict, tested: Vector | None) -> None:
        self._has_converged = verdict.status == "converged" and self.method.point is not None
        if self._has_converged:
            self._answer = self.found()
        elif self.method.kept:
            self.leads = False
            self._answer = self.method.kept[:2]
        self.x = self._answer[0] if self._answer else self.x

    def wants_look(self, turns: int) -> bool:
        return self.outcome is not None

    def fill(self, deposit: Deposit) -> None:
        deposit.inference = self.model.own_inference(self.x)
        if self._has_converged:
            deposit.holdings = Holders(keys := self.keys(), np.ones(len(keys))).packed()
            payload = Up(self.method.front, 0, 0, 1, 0).payload(0)
            deposit.front = np.append(payload.numbers, payload.y_size)

    def _multipliers(self) -> Multipliers:
        if self._answer:
            return self._answer[1]
        point = self.method.point
        return point.multipliers(np.inf) if point else self.model.no_multipliers()

    def trace(self) -> Trace:
        front = self.method.front
        y = front.z @ front.table[:, ANCHOR] - front.table[:, Y]
        model: Model = self._prices or self.model
        x = self.model.prices(self._multipliers()) if self._prices else self.x
        return Trace(model, x, y, front.z.diagonal())

    def show(self) -> Json:
        trace, kept = self.trace(), self.method.kept
        shown: Json = self._shown(self.x, self._multipliers()) | {"names": trace.model.names}
        shown |= {"y": np.asarray(trace.y).tolist(), "z": self.method.front.z.tolist()}
        if kept and not self._has_converged:
            shown["best"] = self._shown(kept.x, kept.multipliers) | {"objective": None}
            shown["best"]["own_objective"] = kept.objective
        return shown

    def _shown(self, x: Vector, multipliers: Multipliers) -> Json:
        model = self.model
        shown: Json = {
            "x": (model.prices(multipliers) if self._prices else model.to_user(x)).tolist()
        }
        with suppress(Exception), np.errstate(all="ignore"):  # The run has reported it.
            shown |= {"violation": model.violation(x), "view": model.describe(x, multipliers)}
        return shown


def _standing(numbers: Vector) -> Front:
    """A deposit's front. Nobody waits for its agent's next step. Raises MessageError."""
    size = int(numbers[-1]) if len(numbers) else 0
    payload = Payload(wire.FRONT, 0, 1, 0, size, size * (size + 1) // 2, numbers[:-1])
    front = Up.read(payload).front
    front.readings = front.readings._replace(fresh_step=0.0, unit=0.0, updates=Readings().updates)
    return front
