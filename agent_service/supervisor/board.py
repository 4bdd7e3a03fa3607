"""How the root's procedures talk to the network.

A procedure is a generator. It yields a call and is sent the whole network's report, or yields None
to let the method work and is resumed when it is time to look again.
"""

from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, TypeVar

from agent_service.numerics.arrays import NOTHING
from agent_service.problems.evaluation import Inquiry, Query, Sample, drive
from agent_service.stopping import Reading
from agent_service.stopping.stages import StageQuery
from agent_service.supervisor.planning import Planner
from agent_service.work.iteration import Relayed
from agent_service.work.records import Call, Plan, Progress, Report, Trouble, Way
from agent_service.work.work import Work

_T = TypeVar("_T")
Procedure = Generator[Call | None, Any, _T]


class Troubled(Exception):
    """An agent has trouble that no other point or step would cure."""

    def __init__(self, trouble: Trouble) -> None:
        self.trouble = trouble


class Board:
    """What the root is saying, and what it has last heard.

    `watched` is the latest report on the agents' own iterates, on which any verdict rests.
    """

    def __init__(self, work: Work, new_id: Callable[[], int]) -> None:
        self.work, self.planner, self._new_id = work, Planner(work, new_id), new_id
        self.has_planned = False
        self.missing: list[str] = []
        self.progress: Progress | None = None  # These two go out with the next call.
        self.iterate = NOTHING
        self.best: Reading | None = None
        self.latest: Report | None = None
        self.watched: Report | None = None

    @property
    def plan(self) -> Plan | None:
        """What the root has brought with it is no plan for the others until it has been fitted."""
        return self.work.plan if self.has_planned else None

    @property
    def limit_message(self) -> str:
        return f"Stopped at the limit of {self.work.assignment.stop.updates} updates."

    def call(self, **fields: Any) -> Call:
        plan = self.plan.id if self.plan else 0
        news: Any = {"progress": self.progress, "iterate": self.iterate}
        self.progress, self.iterate = None, NOTHING
        return Call(self._new_id(), plan, self.missing, **news, **fields)

    def report_on(self, **fields: Any) -> Procedure[Report]:
        """One all-reduce. Raises Troubled."""
        iteration = self.work.iteration
        wave = iteration.schedule.wave if isinstance(iteration, Relayed) else 0.0
        call = self.call(asks=True, wave=wave, **fields)
        report: Report = yield call
        self.latest = report
        if call.watches:
            self.watched = report
        if report.trouble and report.trouble.kind != "not finite":
            raise Troubled(report.trouble)
        return report

    def ask(self, inquiry: Inquiry[_T], watches: bool = False) -> Procedure[_T]:
        """Answer each of the inquiry's queries by an all-reduce. With `watches`, the first also
        measures how far the agents are from its point. Raises Troubled."""

        def all_reduce(query: Query) -> Procedure[Sample | None]:
            nonlocal watches
            if isinstance(query, StageQuery):
                query = yield from self._switch_way(query)
            is_newton = bool(self.plan and self.plan.way == "newton")
            report = yield from self.report_on(query=query, watches=watches or is_newton)
            watches = False
            if report.trouble or not report.totals:
                return None
            return Sample(query.point, report.totals)

        return drive(inquiry, all_reduce)

    def _switch_way(self, query: StageQuery) -> Procedure[Query]:
        """Start or stop the agents' own iteration on a stage, as the query asks."""
        way: Way = "relay" if query.relays else "newton"
        if self.plan and self.plan.way != way:
            self.planner.start(query.point, None, 1.0, way)
        if not query.relays:
            return query
        yield None
        return replace(query, point=self.work.x)
