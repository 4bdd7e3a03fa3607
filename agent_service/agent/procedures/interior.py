"""The root's procedure for interior-point models. Their waves steer and test themselves, so it only
notices trouble, and puts the outcome into words once every agent has confirmed its data."""

from __future__ import annotations

from typing import TYPE_CHECKING

from agent_service.agent.inquiry import Inquirer, Procedure, Troubled
from agent_service.agent.messages import Inspect, Progress
from agent_service.errors import listing
from agent_service.numerics.arrays import NOTHING
from agent_service.numerics.regions.kernels import EPS
from agent_service.problems.program import Program
from agent_service.stopping import Verdict
from agent_service.stopping.residuals import Outcome, dual_residual, primal_residual

if TYPE_CHECKING:
    from agent_service.agent.solvers.interior import Interior

_MOST_NAMED = 12


def watch_interior(inquirer: Inquirer) -> Procedure[Verdict]:
    """Raises Troubled."""
    work = inquirer.work
    assert isinstance(work.model, Program)
    if work.model.infeasible:
        return Verdict("stopped", work.model.infeasible)
    while True:
        yield None
        solver: Interior | None = work.solver if work.is_running else None  # type: ignore[assignment]
        outcome = solver.outcome if solver else None
        report = yield from inquirer.report_on(Inspect(blames=outcome is Outcome.INFEASIBLE))
        if report.trouble:
            raise Troubled(report.trouble)
        inquirer.doubted += solver.awaits_absent if solver else []
        if solver and (outcome or work.exhausted or inquirer.doubted):
            return _verdict(inquirer, solver, outcome, report.blamed)


def _verdict(
    inquirer: Inquirer, solver: Interior, outcome: Outcome | None, blamed: dict[str, bool]
) -> Verdict:
    steering, model = solver.steering, solver.model
    here, kept = steering.readings, solver.method.kept
    if outcome in (Outcome.MINIMUM, Outcome.FLAT):
        message = f"Converged: the relative error is about {max(steering.error, EPS):.1g}."
        if outcome is Outcome.FLAT:
            message = (
                "Converged to rounding. The cost is flat there, so other answers may be as good."
            )
        elif here.flat and model.if_not_unique:
            message += " The cost is flat along some direction, so other answers may be as good."
        inquirer.progress = Progress(min(steering.error, 1.0), here.spread, here.objective)
        point = solver.found()[0] if model.is_whole else NOTHING
        return Verdict("converged", message, point, here.objective)
    point = kept.x if kept and model.is_whole else NOTHING
    if outcome is Outcome.UNBOUNDED:
        message = f"There is no finite optimum: the cost falls without bound. {model.if_not_finite}"
        return Verdict("diverged", message.strip(), point, here.kept_objective)
    if inquirer.doubted:
        message = "They cannot go on from the last models of those who are away."
    elif outcome is Outcome.INFEASIBLE:
        message = _conflict(blamed, bool(here.priced), bool(here.nonconvex))
    elif outcome is Outcome.SADDLE:
        message = "The method has settled on a saddle point or a maximum. Try another start."
    elif outcome is Outcome.STALLED:
        message = (
            f"No step makes progress. Relative to their terms, the limits are missed by "
            f"{primal_residual(here):.1g} and the slopes by {dual_residual(here):.1g}. " + _STALLED
        )
    else:
        message = inquirer.limit_message
    return Verdict("stopped", message, point, here.kept_objective if kept else None)


_STALLED = (
    "Check that the costs and constraints are smooth and that their derivatives are right, try "
    "another start, or loosen stop.tolerance."
)


def _conflict(blamed: dict[str, bool], is_priced: bool, is_nonconvex: bool) -> str:
    alone = [agent for agent, is_alone in blamed.items() if is_alone]
    agents = sorted(alone or blamed, key=lambda agent: (len(agent), agent))
    whose = f"agent{'s' * (len(agents) > 1)} {listing(agents, _MOST_NAMED)}"
    if alone:
        cause = f"those of {whose} cannot be met, whatever the others do"
    elif is_priced:
        return "The agents cannot meet the shared limits at any price, within their own limits."
    else:
        cause = (
            f"those of {whose} cannot all hold"
            if len(agents) > 1
            else (
                f"those of {whose} exclude the shared limits" if agents else "they cannot all hold"
            )
        )
    if is_nonconvex:
        return (
            f"The private constraints have no common point near the iterates: {cause}. They are "
            "not convex, so another start may find one."
        )
    return f"The private constraints have no common point: {cause}."
