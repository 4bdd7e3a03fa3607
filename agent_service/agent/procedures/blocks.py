"""The root's procedure for localized blocks, where each agent reports on its own variables."""

import math
from dataclasses import replace
from typing import Any

from agent_service.agent.inquiry import Inquirer, Procedure, Troubled
from agent_service.agent.messages import Inspect, Progress
from agent_service.methods.step_control import StepControl, window
from agent_service.numerics.arrays import NOTHING
from agent_service.numerics.regions.kernels import EPS
from agent_service.stopping import Verdict
from agent_service.stopping.localized import LocalizedTest
from agent_service.stopping.residuals import Outcome, relative

_FIRST_SWEEPS = 40  # Allowed beyond the usual window, since no guide has set the first steps.
_FAR, _SAME = 1e-4, 1e-14  # A relative distance, and a relative cost that is far below its square.


def watch_blocks(inquirer: Inquirer) -> Procedure[Verdict]:
    """Raises Troubled."""
    work = inquirer.work
    assert work.plan
    is_controlled = work.choice.method.governed and not work.choice.options.tuned
    stop, sweeps = work.assignment.stop, _FIRST_SWEEPS + window(work.assignment.rho)
    control, before = StepControl(sweeps, work.plan.epoch.step_scale), None
    test = LocalizedTest(stop.tolerance, stop.acceptable, sweeps)
    while True:
        report = yield from inquirer.report_on(Inspect())
        starts_again = not report.sound
        if report.trouble:
            if not (is_controlled and work.updates and control.slow_down()):
                raise Troubled(report.trouble)
            starts_again = True
        elif (gauges := report.gauges) and report.sound:
            inquirer.progress = Progress(gauges.error, None, gauges.value)
            if verdict := test.verdict(gauges, report.sweeps):
                if gauges.knows_gain or not (work.model and work.model.as_program()):
                    return verdict
                distance = yield from _audit(inquirer)
                if distance <= stop.tolerance:
                    message = f"Converged: the relative error is about {max(distance, EPS):.1g}."
                    return replace(verdict, message=message)
                if not test.tighten(gauges, distance):
                    return test.explain(gauges, distance)
            if report.exhausted:
                return Verdict("stopped", inquirer.limit_message)
            if test.stalled(gauges, report.sweeps):
                starts_again = is_controlled and control.slow_down()
                if not starts_again and (is_controlled or gauges == before):
                    return test.explain(gauges)
            before = gauges
        if starts_again:
            inquirer.planner.start(NOTHING, None, control.scale)
            test = LocalizedTest(stop.tolerance, stop.acceptable, sweeps)
        yield None


def _audit(inquirer: Inquirer) -> Procedure[float]:
    """The iterates' relative distance from the answer. Residuals do not show it where the cost is
    ill-conditioned, so Newton's method is run from there by elimination, and moves no agent."""
    work, audit = inquirer.work, None
    inquirer.planner.audit(begins=True)
    while not (audit and audit.outcome):
        yield None
        audit: Any = work.audit  # type: ignore[no-redef]
        if (report := (yield from inquirer.report_on(Inspect()))).trouble:
            raise Troubled(report.trouble)
    here = audit.steering.readings
    inquirer.planner.audit(begins=False)
    yield from inquirer.report_on(Inspect())
    if audit.outcome not in (Outcome.MINIMUM, Outcome.FLAT):
        return math.inf
    distance = max(here.kept_distance, relative(here.kept_squared, here))
    # Among many minima the audit may drift to another. A true error would show in the cost.
    gain = (here.kept_objective - here.objective) / (here.gross_objective + here.unit)
    return (
        min(distance, work.assignment.stop.tolerance)
        if distance > _FAR and gain < _SAME
        else distance
    )
