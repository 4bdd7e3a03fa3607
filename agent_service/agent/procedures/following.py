"""The root's procedure for an optimum that moves. There is nothing to converge to, so it starts the
method, and then only looks now and then, for the record and to notice trouble."""

from agent_service.agent.inquiry import Inquirer, Procedure, Troubled
from agent_service.agent.messages import Progress
from agent_service.agent.work import Work
from agent_service.methods.step_control import has_outgrown
from agent_service.problems.evaluation import Sample
from agent_service.stopping import StoppingTest, Verdict

# A guided method takes its step from a curvature that was read once, and cannot test that step on
# a cost that keeps changing. Half of it stays stable until the curvature is read again.
_GUIDED_SCALE = 0.5


def follow(inquirer: Inquirer) -> Procedure[Verdict]:
    """Returns only at `stop.updates`. Raises Troubled."""
    work, stop = inquirer.work, inquirer.work.assignment.stop
    while True:
        assert work.model and work.plan and work.x is not None
        # A new test each time, since earlier readings were of another cost.
        inquiry = StoppingTest(work.model, stop.tolerance).look(work.x, curvature=True)
        reading = yield from inquirer.ask(inquiry, watches=True)
        report = inquirer.watched
        assert report
        if reading is None:
            assert report.trouble
            raise Troubled(report.trouble)
        if report.exhausted:
            return Verdict("stopped", inquirer.limit_message)
        inquirer.progress = Progress(
            reading.error, reading.relative(report.spread), reading.objective
        )
        if not (work.plan.epoch.id and report.sound) or _has_stale_guide(work, reading.sample):
            scale = _GUIDED_SCALE if work.choice.method.guided else 1.0
            inquirer.planner.start(work.x, reading.sample, scale)
        yield None


def _has_stale_guide(work: Work, now: Sample) -> bool:
    if not (work.plan and work.choice.method.guided) or work.choice.options.tuned:
        return False
    then = work.plan.epoch.guide
    return not then or has_outgrown(then.totals.curvature, now.totals.curvature, len(now.point))
