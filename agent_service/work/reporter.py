"""An agent's part in what goes up and down the tree: census, plan, call and report."""

import math
from dataclasses import replace
from functools import partial

from pydantic_core import to_json

from agent_service.exchange.allreduce import Reduction, from_parent, tell
from agent_service.network import wire
from agent_service.network.link import Link
from agent_service.network.members import fingerprint
from agent_service.network.tree import Tree
from agent_service.numerics.arrays import Vector
from agent_service.stopping import Verdict
from agent_service.work.answers import answer
from agent_service.work.iteration import Relayed
from agent_service.work.records import Call, Census, Plan, Report, merge_censuses, merge_reports
from agent_service.work.trouble import trouble_from
from agent_service.work.work import Work

_FRESH_SWEEPS = 2  # With localized blocks, every link must have spoken since the call.


class Reporter:
    """`verdict` is the root's, while this agent has reason to believe it."""

    def __init__(self, work: Work, tree: Tree, incarnation: int) -> None:
        self._work, self._tree, self._incarnation = work, tree, incarnation
        self.call: Call | None = None
        self.verdict: Verdict | None = None
        self.verdict_at: float | None = None
        self.missing: list[str] = []
        self.is_halted = False
        self.is_planned_for = False  # The plan counts this agent among its own.
        self._censuses = Reduction[Census](wire.CENSUS, self._merge_censuses)
        self._reports = Reduction[Report](wire.REPORT, self._merge_reports)
        self._census: Census | None = None  # These two are this agent's own parts.
        self._report: Report | None = None
        self._passed_on: Plan | None = None
        self._offers_plan = True
        self._lives = self._loads = self._checks = 0
        self._data = 0
        self._watched: tuple[int, Vector | None] = (0, None)  # A call's serial, and x at the time.
        self._sweeps_needed = 0

    @property
    def is_held_up(self) -> bool:
        """Whether the root has halted the method for want of a member or a link."""
        return bool(self.call and self.call.halts and not self.call.verdict)

    def awaited(self) -> list[Link]:
        """The children whose census or report is still to come."""
        asks = self.call and self.call.asks
        return self._censuses.awaited or (self._reports.awaited if asks else [])

    def disturb(self, new_data: bool = False, new_life: bool = False) -> None:
        """Something has changed here, so no verdict so far stands."""
        self._checks += 1
        self._lives += new_life
        if new_data:
            self._loads, self._data = self._loads + 1, 0
        self._census, self._watched = None, (0, None)
        self.verdict = self.verdict_at = None

    def enter_tree(self) -> None:
        self.call = self._census = self._report = self.verdict = self.verdict_at = None
        self._offers_plan = True

    def withdraw(self) -> None:
        """This agent has left. If it comes back, it is as if it had restarted."""
        if not self.is_halted or self.call:
            self.disturb(new_life=True)
            self.call, self.missing, self.is_halted = None, [], True

    def greet(self, link: Link) -> None:
        """A neighbor has just started. Its parent may be down, so all who can hand it the plan."""
        work = self._work
        if work.plan and link.gives and not link.dormant:
            tell(self._tree, [link], wire.PLAN, self._passed_on or work.plan, work.plan_with_point)

    def meet_again(self, link: Link) -> None:
        """A neighbor has restarted. If it is the root, it must not plan without the last plan."""
        if link is self._tree.up.parent:
            self._census, self._offers_plan = None, True

    def count(self, obstacles: list[str]) -> Census | None:
        """Pass the subtree's census up, and return it, once each child's has come."""
        if not self._tree.is_attached:
            return None
        if self._census is None or self._census.obstacles != obstacles:
            self._census = self._own_census(obstacles)
        return self._censuses.gather(self._tree, self._census)

    def _own_census(self, obstacles: list[str]) -> Census:
        work, me = self._work, self._work.assignment.id
        summary = text = trouble = None
        try:
            text = to_json(summary := work.site.summary())  # Its `repr` takes ten times as long.
        except Exception as error:
            summary, trouble = None, trouble_from(me, error)
        self._data = self._data or fingerprint(me, text, self._loads)
        census = Census([me], summary, *self.stamps(), self._tree.up.depth or 0, trouble, obstacles)
        if self._offers_plan:
            self._offers_plan = False
            if work.plan and work.is_credible:
                census.plan = work.plan_with_point(work.plan)
            if not work.assignment.holders:
                census.checkpoint = work.checkpoint()
        return census

    def stamps(self) -> tuple[int, int, int, int]:
        """This agent's parts of a census's `digest`, `lives`, `data` and `checks`."""
        work = self._work
        lives = fingerprint(work.me, self._incarnation, self._lives)
        return work.me, lives, self._data, self._checks

    def _merge_censuses(self, first: Census, second: Census) -> Census:
        me = self._work.assignment.id
        merge = partial(merge_censuses, self._work.site, me)
        try:
            return merge(first, second)
        except Exception as error:
            return merge(replace(first, summary=None, trouble=trouble_from(me, error)), second)

    def _merge_reports(self, first: Report, second: Report) -> Report:
        try:
            return merge_reports(first, second)
        except Exception as error:
            trouble = trouble_from(self._work.assignment.id, error)
            return merge_reports(replace(first, totals=None, trouble=trouble), second)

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
        if not self._passed_on or plan.id != self._passed_on.id:
            before = self._passed_on
            if not tree.is_root:
                work.follow(plan)
            if before and before.stage != plan.stage:
                self._census = None  # A site's summary may tell of the problems solved so far.
            self._passed_on, self.missing = plan, plan.absent
            self.call = self.verdict = self.verdict_at = None
            self.is_halted = False
        self.is_planned_for = plan.has(me, changes)
        tell(tree, tree.down.children, wire.PLAN, self._passed_on, work.plan_with_point)

    def take_call(self, own: Call | None, now: float) -> None:
        """Heed the latest call, and pass it on. `own` is the call if this agent is the root."""
        tree, plan = self._tree, self._work.plan
        call = own if tree.is_root else from_parent(tree, wire.CALL)
        if call is None or call.plan not in (0, plan.id if plan else 0):
            return
        if not self.call or call.serial != self.call.serial:
            self._heed(call, now)
        tell(tree, tree.down.children, wire.CALL, self.call)

    def _heed(self, call: Call, now: float) -> None:
        work = self._work
        self.call, self.missing, self.is_halted = call, call.missing, call.halts
        self._report = self.verdict = None
        self.verdict_at = now if call.halts else None
        if len(call.iterate) and work.model and len(call.iterate) == len(work.model.start):
            work.move(call.iterate, now)
        # A call that watches brings the last look's progress, which the relay has long overtaken.
        if call.progress and not (call.watches and isinstance(work.iteration, Relayed)):
            work.note(call.progress, now)
        if call.asks:
            iteration = work.iteration
            self._sweeps_needed = (iteration.schedule.sweeps() if iteration else 0) + _FRESH_SWEEPS
            if isinstance(iteration, Relayed) and self._tree.is_root:
                iteration.encourage()
        if call.verdict:
            self._settle(call.verdict, call.basis)

    def _settle(self, verdict: Verdict, basis: int) -> None:
        work, (serial, tested) = self._work, self._watched
        if basis and basis != serial:
            self.verdict_at = None  # The census will bring the root to look again.
            return
        self.verdict = verdict
        if verdict.status == "diverged":
            work.is_credible = False
        if verdict.status != "converged" or work.plan is None or work.x is None:
            return
        # The method may have gone on since it answered, and only that iterate was tested.
        if tested is not None and work.iteration:
            reach = work.assignment.stop.tolerance * math.hypot(*tested)
            work.x = work.x if math.dist(work.x, tested) <= reach else tested

    def can_answer(self) -> bool:
        """Whether a call is waiting for this agent's own answer, which can now be given."""
        call, work = self.call, self._work
        if self._report or not (call and call.asks and self.is_planned_for):
            return False
        if isinstance(work.iteration, Relayed) and call.watches:
            return work.iteration.schedule.has_ended(call.wave)
        if call.query or call.tally_at is not None or not work.iteration or work.exhausted:
            return True
        is_cut = bool(self._census and self._census.obstacles)
        return work.iteration.schedule.sweeps() >= self._sweeps_needed and not is_cut

    def report(self) -> Report | None:
        """Pass the subtree's report up, and return it, once each child's has come."""
        call, work = self.call, self._work
        if not (call and call.asks and work.plan and call.plan == work.plan.id):
            return None
        if self.can_answer():
            self._report = Report(call.serial, *self.stamps())
            answer(work, call, self._report)
            if call.watches:
                self._watched = call.serial, work.x
        if self._report is None:
            return None
        return self._reports.gather(self._tree, self._report, lambda r: r.serial == call.serial)
