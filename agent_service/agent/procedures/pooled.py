"""The root's procedure for a variable that all agents share. An all-reduce then gives the pooled
cost, on which the stopping test, step control and the coordinated Newton method all rest."""

import math

from agent_service.agent.inquiry import Inquirer, Procedure
from agent_service.agent.messages import Progress, Report
from agent_service.agent.solvers.relayed import Relayed
from agent_service.methods.step_control import StepControl, has_outgrown, window
from agent_service.numerics.arrays import Vector
from agent_service.problems.evaluation import Sample
from agent_service.stopping import Reading, StoppingTest, Verdict, descend

_STRAYED = 0.5  # At this relative error, the problem's own start may be the better point.
_MOVED = 0.1  # Relative distance, after which the curvature is read again for a guided method.
# Newton's method with exact sums needs a dozen steps where full steps suit the problem at all.
_RELAY_SWEEPS = 40
_STILL = 1e-14  # A relative move this small between two looks is rounding.
_STILL_LOOKS = 3  # In a row. During one or two, another agent's news may be on its way.
_DOUBTFUL_LOOKS = 8  # In a row with no gain, on models that may not hold, before the agents rest.
_NEAR, _FINAL_LOOKS = 1e-4, 2  # After a look at this error, so many may be taken for the last.


class Pooled:
    """Sees one problem through, for one set of members. `run` is the procedure."""

    def __init__(self, inquirer: Inquirer) -> None:
        work = self._work = inquirer.work
        assert work.model and work.plan
        self._inquirer, self._model = inquirer, work.model
        self._test = StoppingTest(work.model, work.assignment.stop.tolerance)
        self._relayed = work.plan.epoch.way == "relay"
        rho = 0.0 if self._relayed else work.assignment.rho
        self._control = StepControl(window(rho), work.plan.epoch.step_scale)
        self._tuned = work.choice.options.tuned
        self._is_controlled = work.choice.method.governed and not self._tuned
        self._start_is_known = False
        self._seen: tuple[Vector, int] | None = None  # The last look's point and sweeps.
        self._earlier_sweeps = 0  # Of this epoch, spent on other members or data.
        self._still_looks = self._idle_looks = 0
        self._doubtful_error = math.inf
        self._final_looks = _FINAL_LOOKS
        self._curved_at = work.x  # Where the curvature was last compared with the guide's.

    @property
    def _x(self) -> Vector:
        assert self._work.x is not None
        return self._work.x

    def run(self, afresh: bool) -> Procedure[Verdict]:
        """Start the method and watch it. If it fails, `auto` goes on with `newton`."""
        work, planner = self._work, self._inquirer.planner
        assert work.plan
        if work.plan.epoch.way == "newton":
            return (yield from self._descend(self._x if afresh else (yield from self._resume())))
        if not work.plan.epoch.id:
            self._start_is_known = afresh
            x = self._x if afresh or self._tuned else (yield from self._resume())
            if not (yield from self._start(x)):
                return self._blame()
        verdict = yield from self._watch(looks_at_once=not (afresh or self._inquirer.latest))
        if self._inquirer.doubted:
            return verdict
        if verdict.status == "converged" or not work.choice.options.hands_over or self._is_spent():
            return verdict
        yield from self._consider_start()
        best = self._test.best
        planner.start(best.point if best else self._model.start, None, 1.0, "newton")
        self._test = StoppingTest(self._model, work.assignment.stop.tolerance)
        return (yield from self._descend(self._x))

    def _descend(self, start: Vector) -> Procedure[Verdict]:
        """The coordinated Newton method: each of its trial points is one all-reduce."""
        inquirer, test = self._inquirer, self._test

        def move(reading: Reading) -> None:
            inquirer.best, inquirer.iterate = test.best, reading.point
            inquirer.progress = Progress(reading.error, 0.0, reading.objective)

        descent = inquirer.ask(descend(test, start, move))
        report = None
        try:
            while not (report and report.exhausted):
                report = yield descent.send(report)
            descent.send(report)
        except StopIteration as end:
            verdict: Verdict = end.value
            inquirer.iterate = verdict.point
            return verdict if len(verdict.point) else self._blame()
        return test.halt("stopped", inquirer.limit_message)

    def _watch(self, looks_at_once: bool) -> Procedure[Verdict]:
        """Let the agents iterate, and look now and then."""
        inquirer, test = self._inquirer, self._test
        resumed = looks_at_once
        while True:
            if not resumed:
                yield None
            curvature = self._wants_curvature() or self._looks_final() or self._work.keeps
            reading = yield from self._look(self._x, curvature, watches=True)
            assert inquirer.watched
            report, spread = inquirer.watched, 0.0
            if reading and inquirer.doubted and not report.exhausted:
                if verdict := self._provisional(reading):
                    return verdict
                resumed = False
                continue
            if resumed:
                self._earlier_sweeps = report.sweeps
            if reading:
                spread = reading.relative(report.spread)
                inquirer.progress = Progress(reading.error, spread, reading.objective)
                if verdict := (yield from self._decide(reading, report, spread)):
                    return verdict
            if report.exhausted:
                return test.halt("stopped", inquirer.limit_message)
            if not (yield from self._steer(reading, report, spread, resumed)):
                if reading is None:
                    return self._blame(report)
                if self._work.choice.options.hands_over:
                    return test.halt("stopped", "Full Newton steps make no progress.")
                return (yield from inquirer.ask(test.explain(reading, spread)))
            resumed = False

    def _provisional(self, reading: Reading) -> Verdict | None:
        """After a look that rests on a model which may not hold: it shows only when to rest."""
        self._test.best = self._inquirer.best = None
        self._control.restart()
        self._inquirer.progress = Progress(reading.error, None, reading.objective)
        self._idle_looks = 0 if reading.error < self._doubtful_error / 2 else self._idle_looks + 1
        self._doubtful_error = min(self._doubtful_error, reading.error)
        if reading.error > self._test.tolerance and self._idle_looks < _DOUBTFUL_LOOKS:
            return None
        return Verdict("converged", "", reading.point, reading.objective)

    def _decide(self, reading: Reading, report: Report, spread: float) -> Procedure[Verdict | None]:
        """The verdict, if this reading calls for one. `spread` is how far the agents are from the
        point that was read."""
        inquirer, test = self._inquirer, self._test
        if self._gives_way(report):
            return None
        hands_over = self._work.choice.options.hands_over
        if reading.error + spread > test.tolerance:
            return None if hands_over else (yield from inquirer.ask(test.foresee(reading)))
        if not hands_over:  # Only `auto` never goes uphill, so others may end above their start.
            yield from self._consider_start()
        return (yield from inquirer.ask(test.confirm(reading, spread)))

    def _steer(
        self, reading: Reading | None, report: Report, spread: float, resumed: bool
    ) -> Procedure[bool]:
        """Step control: start the method again where that is needed. False if it is no use."""
        control, work = self._control, self._work
        if reading and not report.sound:
            return (yield from self._start(reading.point, reading))
        if not self._is_controlled:
            return reading is not None
        if reading is None or reading.error >= _STRAYED:
            yield from self._consider_start()
        best = self._test.best
        lowest = reading and best and reading.objective <= best.objective + best.slack
        if resumed and best and not lowest:  # They were solving another problem until now.
            return (yield from self._start(best.point))
        hands_over = work.choice.options.hands_over
        if self._gives_way(report):
            return False
        if reading:
            error, is_still = reading.error + spread, self._is_still(reading, report)
            if control.gained(report.sweeps, error, reading.objective, reading.slack):
                # Only from the lowest point yet, or new epochs could lead round in a circle.
                if lowest and self._has_outgrown(reading.sample):
                    return (yield from self._start(reading.point, reading))
                return True
            if not control.stalled(report.sweeps, error, is_still):
                return True
        if hands_over or best is None or not control.slow_down():
            return False
        return (yield from self._start(best.point))

    def _is_still(self, reading: Reading, report: Report) -> bool:
        """Whether relayed steps have shrunk to rounding, so that waiting longer is no use."""
        before, self._seen = self._seen, (reading.point, report.sweeps)
        solver = self._work.solver
        if not (before and isinstance(solver, Relayed) and solver.is_whole):
            return False
        has_turned = report.sweeps > before[1] or solver.schedule.is_resting
        is_still = has_turned and reading.ruler.strict(reading.point - before[0]) <= _STILL
        self._still_looks = self._still_looks + 1 if is_still else 0
        return self._still_looks >= _STILL_LOOKS

    def _gives_way(self, report: Report) -> bool:
        """Whether `auto` should hand over although it has not stalled."""
        sweeps = report.sweeps - self._earlier_sweeps
        is_slow = self._work.choice.options.hands_over and sweeps > _RELAY_SWEEPS
        solver = self._work.solver
        return isinstance(solver, Relayed) and (is_slow or solver.is_lost)

    def _look(self, x: Vector, curvature: bool, watches: bool = False) -> Procedure[Reading | None]:
        reading = yield from self._inquirer.ask(self._test.look(x, curvature), watches)
        self._inquirer.best = self._test.best
        return reading

    def _consider_start(self) -> Procedure[None]:
        """See to it that the problem's own start is among the points that `best` is taken from."""
        if not self._start_is_known:
            self._start_is_known = True
            yield from self._look(self._model.start, False)

    def _resume(self) -> Procedure[Vector]:
        """The iterate to go on from. With other members it may have strayed far."""
        reading = yield from self._look(self._x, False)
        if reading is None or reading.error >= _STRAYED:
            yield from self._consider_start()
        return self._test.best.point if self._test.best else self._model.start

    def _start(self, x: Vector, reading: Reading | None = None) -> Procedure[bool]:
        """Begin a new epoch at `x`. False if the cost is not finite there."""
        inquirer, guide = self._inquirer, None
        if inquirer.planner.needs_guide() or (reading and self._work.choice.method.guided):
            if not (reading and len(reading.sample.totals.curvature)):
                reading = yield from self._look(x, True)
            if reading is None:
                return False
            guide, inquirer.progress = (
                reading.sample,
                Progress(reading.error, 0.0, reading.objective),
            )
        self._control.restart()
        self._curved_at, self._seen, self._earlier_sweeps = x, None, 0
        inquirer.planner.start(x, guide, self._control.scale)
        return True

    def _wants_curvature(self) -> bool:
        """Whether the iterate has moved so far that a guided method's step may no longer suit."""
        x, then = self._x, self._curved_at
        if not (self._is_controlled and self._work.choice.method.guided) or then is None:
            return False
        if math.dist(x, then) <= _MOVED * max(math.hypot(*x), 1.0):
            return False
        self._curved_at = x
        return True

    def _looks_final(self) -> bool:
        """Whether this look is likely to be the last, which saves an all-reduce if it has the
        curvature for the verdict."""
        error = self._inquirer.progress.residual if self._inquirer.progress else None
        if self._relayed and self._final_looks and error is not None and error <= _NEAR:
            self._final_looks -= 1
            return True
        return False

    def _has_outgrown(self, sample: Sample) -> bool:
        plan, now = self._work.plan, sample.totals.curvature
        if not (plan and self._work.choice.method.guided and len(now)):
            return False
        return not plan.epoch.guide or has_outgrown(
            plan.epoch.guide.totals.curvature, now, len(sample.point)
        )

    def _is_spent(self) -> bool:
        return bool(self._inquirer.latest and self._inquirer.latest.exhausted)

    def _blame(self, report: Report | None = None) -> Verdict:
        """The verdict when an agent's cost is not finite, and no other point is left to try."""
        report = report or self._inquirer.latest
        assert report and report.trouble
        message = f"Agent {report.trouble.agent} diverged: {report.trouble.message}."
        hint = " Give a smaller step, or none." if self._tuned and self._work.updates else ""
        return self._test.halt("diverged", message + hint)
