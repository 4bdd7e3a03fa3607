"""One agent's side of the method: it answers each of the root's orders with a new front."""

from typing import NamedTuple

import numpy as np

from agent_service.errors import NotFiniteError
from agent_service.methods.interior import orders
from agent_service.methods.interior.duals import Duals
from agent_service.methods.interior.evaluator import Evaluation, Evaluator
from agent_service.methods.interior.model import QuadraticModel
from agent_service.methods.interior.point import Direction, Point
from agent_service.methods.interior.sharing import Sharing
from agent_service.methods.interior.units import Clues, Scaling, Units
from agent_service.numerics.arrays import Vector
from agent_service.numerics.fronts import NEAR_ZERO, Front, Values, no_front
from agent_service.numerics.readings import Readings
from agent_service.problems.program import PRIVATE, Multipliers, Program

_SHAKE = 0.1  # Of each variable's size.
_SHAKEN_WARMTH = 1e-5  # A larger mu would draw a shaken point back to the center.
_NUDGE = 1e-2  # Of the range or the size, off a bound at which the cost is not finite.
_INVOLVED = 1e-4  # Of the fine: a multiplier that takes part in a proof of infeasibility.


class Kept(NamedTuple):
    """The point that an agent shows if the run fails: at first its start."""

    x: Vector
    multipliers: Multipliers
    objective: float
    violation: float


class InteriorPoint:
    """`x` is the iterate. All calls raise whatever the program's own code does."""

    def __init__(self, program: Program, agents: int, x: Vector) -> None:
        self.program, self._agents = program, agents
        self.x = np.clip(x, program.region.lower, program.region.upper)
        self.updates = 0
        self.point: Point | None = None
        self.kept: Kept | None = None
        self.front = no_front(Readings())  # The latest that had a model.
        self._model: QuadraticModel | None = None
        self._softness, self._tries = 1.0, 0
        self._aimed: tuple[Vector, Duals, Direction, Readings]

    def begin(self, counts: Vector) -> Front:
        """Given the holders of each of `keys_of(program)`: this agent's part in finding units."""
        program, evaluator = self.program, Evaluator(self.program)
        self._sharing = sharing = Sharing(program, counts, self._agents)
        try:
            self._first = evaluator.at(self.x)
        except NotFiniteError:
            lower, upper = program.region.lower, program.region.upper
            nudge = _NUDGE * np.minimum(upper - lower, np.maximum(np.abs(self.x), 1.0))
            self.x = np.clip(self.x, lower + nudge, upper - nudge)
            self._first = evaluator.at(self.x)
        kinks = program.region.l1 + np.abs(program.region.linear) + self._prox_slopes()
        clues = Clues.of(evaluator, sharing.sources, self._first, kinks)
        self._scaling = Scaling(sharing.sources, self._first, clues, sharing.shared)
        holders = sharing.holders[sharing.shared]
        self._scales = self._scaling.front(sharing.variable_keys, holders, self._agents)
        return self._scales

    def _prox_slopes(self) -> Vector:
        slopes = np.zeros(len(self.x))
        for term in self.program.proximals:
            slopes[term.places] += term.slopes(self.x[term.places])
        return slopes

    def obey(self, order: orders.Order, values: Values) -> Front:
        if isinstance(order, orders.Scale):
            self._units = self._scaling.units(values.step_from(self._scales))
            return self._start(self._units, self.x, order.warmth, False)
        assert self.point and self._model and self.kept
        point, model = self.point, self._model
        match order:
            case orders.Start(stretch, worth, elastic, back, shake):
                units, x = self._units.stretched(stretch, worth), self.kept.x if back else self.x
                if shake:
                    x = x + _SHAKE * (np.abs(x) + units.lengths) * self._noise(shake)
                warmth = _SHAKEN_WARMTH if shake and not elastic else 1.0
                return self._start(units, x, warmth, bool(elastic))
            case orders.Step() | orders.Aim():
                if order.keep:
                    self.kept = Kept(self.x, point.multipliers(np.inf), *self._standing)
                step, self._softness = model.direction(values, order.mu), order.softness
                measured = model.measure(step)
                if isinstance(order, orders.Aim):
                    self._tries = 0
                    self._aimed = point.x, point.duals, step, measured
                    return no_front(measured)
                taken, self.updates = point.advance(step, model.bend(step.dx)), self.updates + 1
                point.damp(taken.primal < step.primal / 2)
                return self._post(measured._replace(primal_cut=1 - taken.primal))
            case orders.Try(primal, dual):
                (x, duals, step, measured), self.updates = self._aimed, self.updates + 1
                point.damp(self._tries > 0 and not point.envelopes)
                self._tries += 1
                try:
                    point.move(x, duals, step._replace(primal=primal, dual=dual))
                    front = self._post(measured._replace(primal_cut=1 - primal, dual_cut=1 - dual))
                    slope = self._model.measure(step).descent
                    front.readings = front.readings._replace(descent=slope)
                    return front
                except NotFiniteError:
                    return no_front(Readings(undefined=True))
            case orders.Tighten(penalty):
                for envelope in point.envelopes:
                    envelope.tighten(penalty)
                    envelope.move_to(point.x)
                return self._post(Readings(step=1.0))

    def _noise(self, seed: float) -> Vector:
        """From -1 to 1, and the same at all holders of a variable."""
        keys = np.where(self.program.keys == PRIVATE, np.arange(len(self.x)), self.program.keys)
        return 2 * ((keys + 1.0) * (seed + 0.5) * np.pi % 1) - 1

    def _start(self, units: Units, x: Vector, warmth: float, elastic: bool) -> Front:
        self.point = Point(self.program, self._sharing, units, x, warmth * units.cost, elastic)
        self._model, self._softness = None, 1.0
        if self.kept is None:
            self.kept = self._kept_start(self.point, self._first)
        return self._post(Readings(step=1.0, fresh_step=1.0))

    def _kept_start(self, point: Point, first: Evaluation) -> Kept:
        rows, x = point.rows, first.sources[-len(self.x) :]
        c = first.sources[rows.source] - rows.target
        objective = first.value + float(point.linear @ x) + rows.kinks_cost(c)
        objective += sum(term.value(x[term.places]) for term in self.program.proximals)
        violation = (rows.excess(c) / point.row_units).max(initial=0.0)
        if not np.isfinite(objective):  # A prox may be that of a set.
            objective, violation = 0.0, 1e100
        return Kept(x, self.program.no_multipliers(), float(objective), float(violation))

    def _post(self, measured: Readings) -> Front:
        point, kept = self.point, self.kept
        assert point and kept
        self._model = QuadraticModel(point, self._softness, self._model.shift if self._model else 0)
        self.x, self.front = point.x, self._model.front
        stretch = point.units.lengths[0] / self._units.lengths[0]
        readings, apart = self.front.readings, np.abs(self.x - kept.x)
        readings = readings._replace(violation=stretch * readings.violation)
        self._standing = readings.objective, readings.violation
        self.front.readings = readings.merged(measured)._replace(
            kept_objective=kept.objective,
            kept_violation=kept.violation,
            kept_squared=float(apart @ apart),
            kept_distance=(apart / (np.abs(self.x) + NEAR_ZERO * point.units.lengths)).max(),
            updates=-self.updates,
        )
        return self.front

    def is_involved(self) -> bool:
        """At the elastic problem's answer: whether a limit of this agent's own holds it there."""
        point, program = self.point, self.program
        assert point
        rows, count = point.rows, point.sharing.sources.limit_rows
        of_limits = [np.full(len(one.lower), not one.is_common) for one in program.limits]
        is_own = np.concatenate([*of_limits, np.ones(len(self.x), bool)])[rows.source]
        if program.common_bounds is not None:
            bounds = np.flatnonzero(rows.source >= count)
            common = program.common_bounds[:, rows.source[bounds] - count]
            is_own[bounds] = (common != rows.target[bounds]).all(axis=0)
        pulls = np.abs(point.duals.y) * point.row_units / point.units.cost
        return bool((pulls[is_own] > _INVOLVED).any())
