"""How the root's procedures talk to the network.

A procedure is a generator. It yields a question and is sent the whole network's report, or yields
None to let the method work and is resumed when it is time to look again.
"""

import math
from collections.abc import Generator
from typing import Any, TypeVar

from agent_service.agent.messages import Deposit, Evaluate, Progress, Question, Report, Trouble
from agent_service.agent.planning import Planner
from agent_service.agent.solvers.relayed import Relayed
from agent_service.agent.work import Work
from agent_service.numerics.arrays import NOTHING, Vector
from agent_service.problems.evaluation import Inquiry, Query, Sample, drive, evaluate
from agent_service.stopping import Reading
from agent_service.stopping.standing import StandIn, least_curvature

_T = TypeVar("_T")
Procedure = Generator[Question | None, Any, _T]


class Troubled(Exception):
    """An agent has trouble that no other point or step would cure."""

    def __init__(self, trouble: Trouble) -> None:
        self.trouble = trouble


class Inquirer:
    """One run of a procedure: what it has to tell the agents, and what it has last heard.

    `watched` is the latest report on the agents' own iterates, on which any verdict rests.
    `doubted` are the absent members whose models did not hold where the latest report used them.
    """

    def __init__(self, work: Work, planner: Planner, missing: list[str]) -> None:
        self.work, self.planner, self.missing = work, planner, missing
        self.progress: Progress | None = None  # These two go out with the next call.
        self.iterate = NOTHING
        self.best: Reading | None = None
        self.latest: Report | None = None
        self.watched: Report | None = None
        self.doubted: list[str] = []
        self.has_doubted = False
        self._least_curvature = 0.0

    @property
    def limit_message(self) -> str:
        return f"Stopped at the limit of {self.work.assignment.stop.updates} updates."

    def report_on(self, question: Question) -> Procedure[Report]:
        """One all-reduce. Raises Troubled."""
        report: Report = yield question
        self.latest = report
        if question.watches:
            self.watched = report
        if report.trouble and report.trouble.kind != "not finite":
            raise Troubled(report.trouble)
        return report

    def ask(self, inquiry: Inquiry[_T], watches: bool = False) -> Procedure[_T]:
        """Answer each of the inquiry's queries by an all-reduce. With `watches`, the first also
        measures how far the agents are from its point. Raises Troubled."""

        def all_reduce(query: Query) -> Procedure[Sample | None]:
            nonlocal watches
            solver = self.work.solver
            wave = solver.schedule.wave if isinstance(solver, Relayed) else 0.0
            is_newton = bool(self.work.plan and self.work.plan.epoch.way == "newton")
            report = yield from self.report_on(Evaluate(query, watches or is_newton, wave))
            watches = False
            if report.trouble or not report.totals:
                return None
            return Sample(query.point, report.totals)

        return drive(inquiry, all_reduce)

    def complete(self, question: Question, report: Report, kept: list[Deposit]) -> Report:
        """The report of those who are present, with their deposits' answers for the absent."""
        plan, stand_ins = self.work.plan, {}
        assert plan
        for one in kept:
            own = Report(report.serial, one.stamps, sweeps=report.sweeps, exhausted=True)
            if isinstance(question, Evaluate):
                sample = one.sample if one.units == plan.units else None
                stand_ins[one.agent] = StandIn(sample, one.misses, len(question.query.point))
                own.totals = evaluate(stand_ins[one.agent], question.query)
            report = report.merged(own)
        self.doubted = [one.agent for one in kept if (one.units, one.agents) != plan.terms]
        if stand_ins and isinstance(question, Evaluate) and report.totals:
            if len(report.totals.curvature):
                self._least_curvature = least_curvature(report.totals)
            self.doubted = self._doubted(stand_ins, question.query.point)
        self.has_doubted |= bool(self.doubted)
        return report

    def _doubted(self, stand_ins: dict[str, StandIn], point: Vector) -> list[str]:
        tolerance, least = self.work.assignment.stop.tolerance, self._least_curvature
        doubts = {agent: one.doubt(point, least, tolerance) for agent, one in stand_ins.items()}
        doubts |= dict.fromkeys(self.doubted, math.inf)
        if sum(doubts.values()) <= tolerance:
            return []
        return [agent for agent, doubt in doubts.items() if doubt > tolerance / len(doubts)]
