"""The root's side of the interior-point method. It sees readings alone, and no network.

    own lengths ──stall──▶ any feasible point? ──yes──▶ one agreed length ──stall──▶ stopped
                                   └──no──▶ infeasible

Each `yield` of an order is one wave. A `yield` of None waits for a late agent's news.
"""

import math
from collections.abc import Generator

from agent_service.methods.interior import barrier, orders
from agent_service.methods.interior.barrier import LineSearch, cut, mean_gap, primal_residual
from agent_service.numerics.readings import Readings
from agent_service.stopping.residuals import Certificate, Outcome, residual

Waves = Generator[orders.Order | None, Readings, Outcome]

_FEASIBLE = 1e-7  # A violation, in usual sizes.
_PROOF = 1e-7  # Of the least violation: the gap and the residuals that make it a proof.
# A start is too small if this share of a step is cut while the step is so long, before mu has
# fallen below this share of the cost's unit. It is then stretched, at most so many times.
_BLOCKED, _LONG, _EARLY, _STRETCHES = 0.95, 100.0, 1e-2, 3
_CONCAVE = 1e-4  # A shift above this is no rounding.
_SHAKES = 2
_ALONE = 10  # Waves in which the others go on without a late agent, at most.
_FAR = 1e10  # Times the usual size.
_MOST_PENALTY = 1e9


class Steering:
    """`run` is the procedure. `readings` and `error` are the latest, and `agrees` says whether
    the agents now take one agreed length."""

    def __init__(self, tolerance: float, agrees: bool, warmth: float = 1.0) -> None:
        self._tolerance, self.agrees, self._warmth = tolerance, agrees, warmth
        self.readings, self.error = Readings(), math.inf
        self.least_violation = 0.0
        self._start, self._usual, self._kept_spread = orders.Start(), 0.0, 0.0

    def run(self) -> Waves:
        self.readings = yield orders.Scale(self._warmth)
        self._usual = self.readings.usual_squared
        self.agrees |= bool(self.readings.proximal)
        outcome = yield from self._minimize()
        if outcome is Outcome.STALLED:
            self.agrees, has_feasible = True, self._kept_violation() <= _FEASIBLE
            if (yield from self.seek_feasible()) is Outcome.INFEASIBLE:
                return Outcome.INFEASIBLE
            yield from self._begin(orders.Start(back=has_feasible))
            outcome = yield from self._minimize()
        for shake in range(1, _SHAKES + 1):
            if outcome is Outcome.SADDLE:
                yield from self._begin(self._start._replace(back=False, shake=shake))
                outcome = yield from self._minimize()
        return outcome

    def seek_feasible(self) -> Waves:
        """Break the limits as little as possible. If they are still broken, the multipliers are a
        proof that no point meets them (Farkas): of any point, where the limits are convex."""
        yield from self._begin(orders.Start(elastic=True, back=True))
        outcome = yield from self._minimize()
        if outcome is not Outcome.FEASIBLE and self.readings.nonconvex:  # It may be at a saddle.
            yield from self._begin(orders.Start(elastic=True, shake=1))
            outcome = yield from self._minimize()
        return outcome

    def _begin(self, start: orders.Start) -> Generator[orders.Order, Readings, None]:
        self._start, self.readings = start, (yield start)

    def _minimize(self) -> Waves:
        certificate, search = Certificate(self._tolerance), None
        softness, penalty, kink, stretches, alone = 1.0, 1.0, math.inf, 0, 0
        since_tightened = math.inf
        while True:
            here = self.readings
            # A step that follows new multipliers shows how far those were from the answer.
            if outcome := self._judge(certificate, not here.proximal or since_tightened == 1):
                return outcome
            if stretches < _STRETCHES and self._is_cramped():
                stretch, start = here.step / 10, self._start
                worth = start.worth * stretch * max(here.dual_step, 1.0)
                yield from self._begin(orders.Start(start.stretch * stretch, worth))
                certificate, search, stretches = Certificate(self._tolerance), None, stretches + 1
                continue
            alone = alone + 1 if here.late else 0
            if here.late and (here.fresh_step <= self._tolerance or alone > _ALONE):
                self.readings, alone = (yield None), 0
                here = self.readings
            if not self.agrees:
                self.readings = yield orders.Step(barrier.next_mu(here), softness, self._keeps())
            elif here.proximal and here.step <= max(here.kink, self._tolerance) / 3:
                penalty = min(penalty * (10 if here.kink > kink else 2), _MOST_PENALTY)
                self.readings = yield orders.Tighten(penalty)
                search, kink, since_tightened = None, here.kink / 5, 0
                continue
            else:
                if search is None or cut(here) < 0.5:
                    search = LineSearch(barrier.next_mu(here))
                aim = yield orders.Aim(search.mu, softness, self._keeps())
                self.readings = yield from search.search(here, aim)
            since_tightened += 1
            softness = barrier.next_softness(softness, here, self.readings)

    def _judge(self, certificate: Certificate, may_end: bool) -> Outcome | None:
        here, holds = self.readings, certificate.holds(self.readings) and may_end
        self.error = certificate.error
        if self._start.elastic:
            self.least_violation = fines = here.smoothed / here.unit
            if fines <= _FEASIBLE or (self._violation() <= _FEASIBLE and not here.priced):
                return Outcome.FEASIBLE
            if max(residual(here), here.gap / here.unit) <= max(_PROOF * min(fines, 1.0), 1e-12):
                return Outcome.INFEASIBLE
        elif holds and here.shift > _CONCAVE:
            return Outcome.SADDLE
        elif holds:
            return Outcome.FLAT if certificate.is_flat else Outcome.MINIMUM
        elif here.point_squared > _FAR**2 * self._usual and primal_residual(here) < _FEASIBLE:
            return Outcome.UNBOUNDED if here.objective < 0 else Outcome.STALLED
        has_blown_up = mean_gap(here) > _FAR**2 * here.unit  # As multipliers do in a conflict.
        return Outcome.STALLED if certificate.is_stalled or has_blown_up else None

    def _is_cramped(self) -> bool:
        here = self.readings
        is_early = mean_gap(here) > _EARLY * here.unit and not self._start.elastic
        return is_early and cut(here) > _BLOCKED and here.step > _LONG

    def _violation(self) -> float:
        here = self.readings
        return max(here.violation, here.imbalance if here.priced else here.spread)

    def _kept_violation(self) -> float:
        return max(self.readings.kept_violation, self._kept_spread)

    def _keeps(self) -> bool:
        """Whether the present point is the best so far: first by its limits, then by its cost."""
        here, violation = self.readings, self._violation()
        kept = self._kept_violation()
        is_lower = violation <= _FEASIBLE and here.objective <= here.kept_objective
        is_audit = self._warmth < 1  # It measures from its start.
        if (
            is_audit
            or here.late
            or self._start.elastic
            or not (is_lower or _FEASIBLE < kept > violation)
        ):
            return False
        self._kept_spread = violation
        return True
