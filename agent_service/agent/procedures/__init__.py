"""The root's side of each solver. Each procedure joins a stopping test to a method.

The test only observes. The iterates are moved by the agents' own exchanges, by the coordinated
Newton method, or by step control, which starts a stalled method again with a shorter step.
"""

from agent_service.agent.inquiry import Inquirer, Procedure, Troubled
from agent_service.agent.messages import Tally
from agent_service.agent.procedures.blocks import watch_blocks
from agent_service.agent.procedures.following import follow
from agent_service.agent.procedures.interior import watch_interior
from agent_service.agent.procedures.pooled import Pooled
from agent_service.stopping import Verdict


def supervise(inquirer: Inquirer, afresh: bool) -> Procedure[Verdict]:
    """See a problem through, or each of a sequence. `afresh`: the agents are at its start."""
    work = inquirer.work
    while True:
        if work.model is None or work.plan is None:
            assert work.trouble
            raise Troubled(work.trouble)
        if work.choice.moving:
            return (yield from follow(inquirer))
        if work.plan.epoch.way == "interior":
            verdict = yield from watch_interior(inquirer)
        elif work.assignment.holders:
            verdict = yield from watch_blocks(inquirer)
        else:
            verdict = yield from Pooled(inquirer).run(afresh)
        if verdict.status != "converged" or inquirer.missing or inquirer.doubted or work.x is None:
            return verdict
        answer = verdict.point if len(verdict.point) else work.x
        tally = work.site.tally(work.plan.agreed, answer)
        if len(tally):
            tally = (yield from inquirer.report_on(Tally(verdict.point))).tally
        if (agreed := work.site.following(work.plan.agreed, answer, tally)) is None:
            return verdict
        inquirer.planner.advance(agreed)
        afresh = True
