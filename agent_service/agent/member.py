"""What every agent does on the tree: it is counted, follows the plan, and answers the calls."""

import math
from dataclasses import replace

import numpy as np
from pydantic_core import to_json

from agent_service.agent.census import merge_censuses
from agent_service.agent.keeping import Keeper
from agent_service.agent.messages import (
    Call,
    Census,
    Conclude,
    Hold,
    Notice,
    Plan,
    Question,
    Report,
    Stamps,
    Tally,
)
from agent_service.agent.trouble import trouble_from
from agent_service.agent.work import Work
from agent_service.errors import NotFiniteError
from agent_service.exchange.allreduce import Reduction, from_parent, tell
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.members import fingerprint
from agent_service.numerics.arrays import Vector
from agent_service.settings import Json
from agent_service.stopping import Verdict


class Member:
    """`call` is the root's latest word. `conclusion` is its verdict, while this agent has reason to
    believe it, and `verdict_at` when the root last halted the method."""

    def __init__(self, work: Work, keeper: Keeper) -> None:
        self._work, self._keeper, self._tree = work, keeper, work.around.tree
        self.call: Call | None = None
        self.conclusion: Conclude | None = None
        self.verdict_at: float | None = None
        self.missing: list[str] = []
        self.is_halted = False
        self.is_planned_for = False  # The plan counts this agent among its own.
        self.stamps: Stamps | None = None  # This agent's own, once it has been counted.
        self._is_as_before = False  # They are those of its last life.
        self._changes = 0
        self._summary: Json | None = None
        self._censuses = Reduction[Census](wire.CENSUS, self._merge_censuses)
        self._reports = Reduction[Report](wire.REPORT, self._merge_reports)
        self._census: Census | None = None  # These two are this agent's own parts.
        self._report: Report | None = None
        self._passed_on: Plan | None = None
        self._offers_plan = True
        self._watched: tuple[int, Vector | None] = (0, None)  # A call's serial, and x at the time.

    @property
    def verdict(self) -> Verdict | None:
        return self.conclusion.verdict if self.conclusion else None

    @property
    def question(self) -> Question | None:
        return self.call.word if self.call and isinstance(self.call.word, Question) else None

    @property
    def hold(self) -> Hold | None:
        return self.call.word if self.call and isinstance(self.call.word, Hold) else None

    def awaited(self) -> list[Link]:
        """The children whose census or report is still to come."""
        return self._censuses.awaited or (self._reports.awaited if self.question else [])

    def disturb(self, *stamps: str) -> None:
        """Something has changed here, so no verdict stands. Name the stamps that are to show it."""
        self._changes += 1
        if self.stamps:
            new = {name: self._new_stamp(name) for name in ("checks", *stamps)}
            self.stamps = self.stamps._replace(**new)
        self._census, self._watched, self._is_as_before = None, (0, None), False
        self.conclusion = self.verdict_at = None

    def _new_stamp(self, name: str) -> int:
        around = self._work.around
        return fingerprint(name, around.me, around.port.incarnation, self._changes)

    def enter_tree(self) -> None:
        """Where absent members are kept, a verdict stands until the new root has spoken."""
        self.call = self._census = self._report = self._passed_on = None
        self._offers_plan = True
        if not self._work.keeps:
            self.conclusion = self.verdict_at = None

    def withdraw(self) -> None:
        """This agent has left. If it comes back, it is as if it had restarted."""
        if not self.is_halted or self.call:
            self.disturb("lives")
            self.call, self.missing, self.is_halted = None, [], True

    def greet(self, link: Link) -> None:
        """A neighbor has just started. Its parent may be down, so all who can hand it the plan."""
        work = self._work
        if work.plan and link.gives and not link.dormant:
            tag = self._tree.tag if self._passed_on else 0  # Else it is an earlier root's plan.
            tell(tag, [link], wire.PLAN, self._passed_on or work.plan, work.with_point)
        self._keeper.refund(link)

    def meet_again(self, link: Link) -> None:
        """A neighbor has restarted. If it is the root, it must not plan without the last plan."""
        if link is self._tree.up.parent:
            self._census, self._offers_plan = None, True

    def count(self, obstacles: list[str], now: float) -> Census | None:
        """Pass the subtree's census up, and return it, once each child's has come."""
        tree, keeper, own = self._tree, self._keeper, self._census
        if not tree.is_attached or (not self.stamps and keeper.awaits_refund(tree.neighbors, now)):
            return None
        silent = (link for link in tree.neighbors if not link.up)
        deposits = keeper.held(silent) if self._work.keeps else []
        if own is None or own.obstacles != obstacles:
            own = self._own_census(obstacles)
        if (own.height, own.deposits) != (tree.up.depth or 0, deposits):
            own = replace(own, height=tree.up.depth or 0, deposits=deposits)
        self._census = own
        if (census := self._censuses.gather(tree, own)) and tree.up.parent:
            told = tree.up.parent.told.get(wire.CENSUS)
            if told and told.record is census and told.tag == tree.tag:
                return census
            is_idle = told and told.tag == tree.tag and _gist(told.record) == _gist(census)
            tell(tree.tag, [tree.up.parent], wire.CENSUS, census, None, now if is_idle else None)
        return census

    def _own_census(self, obstacles: list[str]) -> Census:
        work, me, trouble = self._work, self._work.assignment.id, None
        try:
            self._summary = work.site.summary()
        except Exception as error:
            self._summary, trouble = None, trouble_from(me, error)
        if self.stamps is None:
            former = self._keeper.former_stamps(self._tree.neighbors, self._summary)
            data = fingerprint(me, to_json(self._summary))
            self.stamps = former or Stamps(work.around.me, self._new_stamp("lives"), data, 0)
            self._is_as_before = former is not None
            if self._is_as_before and self.call and isinstance(self.call.word, Conclude):
                self.call = None  # It is heard again, now that it can be believed.
        census = Census([me], self._summary, self.stamps, 0, trouble, obstacles)
        if self._offers_plan and not self._is_as_before:
            if work.plan and work.is_credible:
                census.plan = work.with_point(work.plan)
            if work.has_one_x and (work.model or not work.plan):
                census.checkpoint = work.checkpoint()
        self._offers_plan = False
        return census

    def _merge_censuses(self, first: Census, second: Census) -> Census:
        return merge_censuses(self._work.site, self._work.assignment.id, first, second)

    def _merge_reports(self, first: Report, second: Report) -> Report:
        try:
            return first.merged(second)
        except Exception as error:
            trouble = trouble_from(self._work.assignment.id, error)
            return replace(first, totals=None, trouble=trouble).merged(second)

    def take_plan(self, own: Plan | None, changes: dict[str, int]) -> None:
        """Follow the latest plan, and pass it on. `own` is the plan if this agent is the root."""
        work, tree, me = self._work, self._tree, self._work.assignment.id
        plan = own if tree.is_root else from_parent(tree, wire.PLAN)
        if plan is None:
            handed = (link.heard.get(wire.PLAN) for link in tree.neighbors)
            if not work.plan and (note := next(filter(None, handed), None)):
                work.follow(note.record)
                self.missing, self.is_planned_for = note.record.absent, note.record.has(me, changes)
            return
        before = self._passed_on
        if not before or plan.version > before.version:
            if not tree.is_root:
                work.follow(plan)
            if before and before.stage != plan.stage:
                self._census = None  # A site's summary may tell of the problems solved so far.
            self._passed_on, self.missing, self.call = plan, plan.absent, None
            if not (self.conclusion and self.conclusion.stamps == plan.stamps and work.keeps):
                self.conclusion, self.verdict_at, self.is_halted = None, None, False
        assert self._passed_on
        self.is_planned_for = self._passed_on.has(me, changes)
        tell(tree.tag, tree.down.children, wire.PLAN, self._passed_on, work.with_point)

    def take_notice(self, own: Notice | None, now: float) -> None:
        tree, keeper = self._tree, self._keeper
        notice = own if tree.is_root else from_parent(tree, wire.NOTICE)
        if notice:
            keeper.notice = notice
            tell(tree.tag, tree.down.children, wire.NOTICE, notice, lazily_at=now)

    def take_call(self, own: Call | None, now: float) -> None:
        """Heed the latest call, and pass it on. `own` is the call if this agent is the root."""
        tree, plan = self._tree, self._work.plan
        call = own if tree.is_root else from_parent(tree, wire.CALL)
        if call is None or call.plan not in (0, plan.id if plan else 0):
            return
        if not self.call or call.version > self.call.version:
            self._heed(call, now)
        tell(tree.tag, tree.down.children, wire.CALL, self.call)

    def _heed(self, call: Call, now: float) -> None:
        work, word, before = self._work, call.word, self.conclusion
        self.call, self.missing, self.is_halted = (
            call,
            call.missing,
            isinstance(word, Hold | Conclude),
        )
        self._report = self.conclusion = None
        self.verdict_at = now if self.is_halted else None
        if solver := work.solver:
            x = solver.x
            solver.hear(call)
            if solver.x is not x:
                work.history.add_iterate(now, work.updates, *solver.trace())
        # A call that watches brings the last look's progress, which the relay has long overtaken.
        if call.progress and not (
            self.question and self.question.watches and solver and solver.progress
        ):
            work.note(call.progress, now)
        if isinstance(word, Conclude):
            self._settle(word, before)

    def _settle(self, word: Conclude, before: Conclude | None) -> None:
        work, (serial, tested) = self._work, self._watched
        is_known = word.basis in (0, serial) or (before and before.basis == word.basis)
        if not (is_known or self._is_as_before):
            self.verdict_at = None  # The census will bring the root to look again.
            return
        self.conclusion = word
        if word.verdict.status == "diverged":
            work.is_credible = False
        if work.solver:
            with work.guarded():
                work.solver.settle(word.verdict, tested if word.basis == serial else None)

    def can_answer(self) -> bool:
        """Whether a call is waiting for this agent's own answer, which can now be given."""
        question, solver = self.question, self._work.solver
        if self._report or not (question and self.is_planned_for and self.stamps):
            return False
        return not solver or solver.can_answer(question)

    def report(self) -> Report | None:
        """Pass the subtree's report up, and return it, once each child's has come."""
        call, work, tree, question = self.call, self._work, self._tree, self.question
        if not (call and question and work.plan and call.plan == work.plan.id):
            return None
        if self.can_answer() and self.stamps:
            self._report = self._answer(question, Report(call.serial, self.stamps))
            if question.watches:
                self._watched = call.serial, work.x
        if self._report is None:
            return None
        report = self._reports.gather(tree, self._report, lambda one: one.serial == call.serial)
        if report and tree.up.parent:
            tell(tree.tag, [tree.up.parent], wire.REPORT, report)
        return report

    def _answer(self, question: Question, report: Report) -> Report:
        work, solver = self._work, self._work.solver
        with work.guarded():
            try:
                if solver and not work.trouble and isinstance(question, Tally):
                    point = question.point if len(question.point) else solver.x
                    report.tally = np.asarray(work.site.tally(solver.plan.agreed, point), float)
                elif solver and not work.trouble:
                    solver.answer(question, report)
            except NotFiniteError as error:  # Only this point is at fault; the next may do.
                report.trouble = trouble_from(work.assignment.id, error)
        report.trouble, report.exhausted = work.trouble or report.trouble, work.exhausted
        return report

    def due(self, now: float) -> float:
        """When it next has something to do, unless a message comes first."""
        keeper, tree = self._keeper, self._tree
        if self.stamps:
            return keeper.due if self._work.keeps and self._summary is not None else math.inf
        if keeper.awaits_refund(tree.neighbors, now):
            return keeper.listens_until
        return now if tree.is_attached else math.inf

    def deposit(self, now: float) -> None:
        if self._work.keeps and self.stamps and self._summary is not None:
            self._keeper.leave(self.stamps, self._summary, self.conclusion is not None, now)


def _gist(census: Census) -> tuple:
    """What the root must hear of at once."""
    return census.stamps, census.summary, census.trouble, census.obstacles, census.plan is None
