"""The root's duty on one tree: plan for the members that can be counted, and see them to a verdict.

    COUNTING   the census is short, or there is no plan for it   ─ plan ─▶  ASKING or WATCHING
    ASKING     a procedure waits for the report on a question    ─ report ─▶  any below
    WATCHING   it lets the method work                           ─ time to look ─▶  ASKING
    ENDED      it has given a verdict, or halted the method

In any state, a census with other members or stamps leads to a new plan, or a new procedure.
"""

import math
from dataclasses import replace
from enum import Enum, auto
from functools import partial, reduce

import numpy as np

from agent_service.agent.census import merge_censuses
from agent_service.agent.inquiry import Inquirer, Procedure, Troubled
from agent_service.agent.keeping import Keeper, latest
from agent_service.agent.messages import (
    Call,
    Census,
    Conclude,
    Deposit,
    Hold,
    Notice,
    Plan,
    Proceed,
    Question,
    Report,
    Trouble,
    Word,
)
from agent_service.agent.planning import Planner
from agent_service.agent.procedures import supervise
from agent_service.agent.solvers.choosing import KEEPING
from agent_service.agent.trouble import trouble_from, verdict_on
from agent_service.agent.work import Work
from agent_service.network.members import Roster
from agent_service.numerics.arrays import NOTHING
from agent_service.stopping import Verdict

_SETTLING_S = 0.5  # A census is short for about this long while a tree forms.
_GIVE_UP_S = 2.5  # How much longer the others hold their place for a member that has gone silent.
_MENDING_S = 6.0  # Where members are kept: how long orphans are given to find their way back.
_QUIET_S = 1.0  # A root that has had no turn for this long looks anyway: someone may have failed.


class State(Enum):
    COUNTING = auto()
    ASKING = auto()
    WATCHING = auto()
    ENDED = auto()


class Root:
    """Feed it each census and report, and `poll` it, and pass its `news` on.

    `kept` are the deposits that stand in for members, and `missing` the members that have none.
    """

    def __init__(
        self, work: Work, roster: Roster, keeper: Keeper, standing: Conclude | None, now: float
    ) -> None:
        """`standing` is the verdict of the root before, if this agent believed it."""
        self._work, self._roster, self._keeper, self._standing = work, roster, keeper, standing
        around = work.around
        self._planner = Planner(work, (around.tree.id, around.port.incarnation, now), now)
        self.state, self.due = State.COUNTING, math.inf
        self.call: Call | None = None
        self.notice: Notice | None = None
        self.kept: list[Deposit] = []
        self.missing: list[str] = []
        self.inquirer = Inquirer(work, self._planner, [])
        self._procedure: Procedure[Verdict] | None = None
        self._heard: tuple[Census, dict[str, int]] | None = None  # With the roster's changes.
        self._counted: Census | None = None  # The last that was whole enough to act on.
        self._short_since = self._count_due = math.inf
        self._question: Question | None = None  # Held back by `method.interval_ms`.
        self._asked_at = self._turn_at = -math.inf
        self._turns = self._turns_at_look = 0

    def news(self) -> tuple[Plan | None, Call | None, Notice | None]:
        """What is to go down the tree."""
        return self._work.plan if self._planner.has_planned else None, self.call, self.notice

    def count(self, census: Census, now: float) -> None:
        """Take the latest census of the whole tree."""
        changes, heard = self._roster.changes, self._heard
        if heard and census is heard[0] and changes is heard[1] and now < self._count_due:
            return
        self._heard, self._count_due = (census, changes), math.inf
        present, members = set(census.members), self._roster.members()
        away = [member for member in members if member not in present]
        if len(census.members) + len(away) != len(members):
            return  # Someone is moving in the tree, or news of a change is still on its way.
        census, kept = self._with_deposits(census, away)
        missing = [member for member in away if member not in kept]
        if missing and self._awaits(census, missing, now):
            return
        before, self._counted, self._short_since = self._counted, census, math.inf
        has_others = self._keep(list(kept.values()), census.height)
        plan, was_missing, self.missing = self._work.plan, self.missing, missing
        if self._stands(census):
            if self.state is not State.ENDED:
                self._planner.confirm(census)
                self._say(State.ENDED, self._standing)  # type: ignore[arg-type]
            return
        # A member may leave and return unseen. It then answers only a plan that knows of that.
        is_same = before is not None and (not plan or plan.changes == changes)
        is_same = is_same and _company(before) == _company(census)  # type: ignore[arg-type]
        if before and is_same and missing == was_missing:
            if before.stamps == census.stamps and not (has_others and self._is_provisional()):
                return
            if self._procedure and before.stamps[:3] == census.stamps[:3]:
                return  # Any verdict will be put to the proof.
        self._plan(census, now, goes_on=is_same and self.state is State.ASKING)

    def _with_deposits(self, census: Census, away: list[str]) -> tuple[Census, dict[str, Deposit]]:
        work = self._work
        if not (away and work.keeps):
            return census, {}
        known = latest([*self._keeper.kept, *self.kept, *census.deposits])
        kept = {member: known[member] for member in away if member in known}
        parts = [Census([one.agent], one.summary, one.stamps) for one in kept.values()]
        whole = reduce(partial(merge_censuses, work.site, work.assignment.id), parts, census)
        can_keep = not work.needs_everyone and (not work.plan or work.plan.epoch.way in KEEPING)
        return (whole, kept) if can_keep or self._stands(whole) else (census, {})

    def _stands(self, census: Census) -> bool:
        """Whether the last verdict is on just these agents, as they are."""
        plan, standing = self._work.plan, self._standing
        is_current = plan is not None and plan.changes == self._roster.changes
        return is_current and standing is not None and standing.stamps == census.stamps

    def _keep(self, kept: list[Deposit], height: int) -> bool:
        """True if the deposits are not the same as before."""
        has_others = [(one.agent, one.version) for one in kept] != [
            (one.agent, one.version) for one in self.kept
        ]
        if has_others:
            self.kept = kept
        plan, notice = self._work.plan, self.notice or self._keeper.notice
        known = notice.height if notice else plan.height if plan else height
        if has_others or height != known or (notice and notice is not self.notice):
            self.notice = Notice(self._planner.stamp()[1], height, self.kept)
        return has_others

    def _is_provisional(self) -> bool:
        """Whether the last word was only for want of a better model of an absent member."""
        return self.state is State.ENDED and bool(self.inquirer.doubted)

    def _awaits(self, census: Census, missing: list[str], now: float) -> bool:
        """Whether to go on waiting for the missing, before the rest are planned for alone."""
        work = self._work
        if self._counted and self._counted.stamps.digest == census.stamps.digest:
            return False
        since = self._short_since = min(self._short_since, now)
        is_known = not work.plan or set(missing) <= set(work.plan.absent)
        settled_at = since + (_MENDING_S if work.keeps and not is_known else _SETTLING_S)
        # No one updates meanwhile, which a moving optimum does not wait for.
        given_up_at = settled_at + (0.0 if work.choice.moving or work.keeps else _GIVE_UP_S)
        if now < settled_at:
            self._count_due = settled_at
            return True
        if now >= given_up_at or is_known:
            return False
        self._count_due, self._counted = given_up_at, None
        if missing != self.missing:
            self.missing = missing
            self._say(State.COUNTING, Proceed())
        return True

    def _plan(self, census: Census, now: float, goes_on: bool) -> None:
        work, self._standing = self._work, None
        if work.needs_everyone and (self.missing or census.obstacles):
            return self._say(State.ENDED, Hold(" ".join(census.obstacles)))
        if census.trouble:
            return self._refuse(census.trouble)
        before = work.plan
        try:
            with np.errstate(all="ignore"):
                afresh = self._planner.fit(census, self._roster.changes, self.missing)
        except Exception as error:
            return self._refuse(trouble_from(work.assignment.id, error))
        # An all-reduce under way outlasts a restart. Else, with one agent after another going
        # down, none would ever end.
        if not (goes_on and work.plan is before):
            self._begin(afresh, now)

    def _begin(self, afresh: bool, now: float) -> None:
        self.inquirer = Inquirer(self._work, self._planner, self.missing)
        if self.call and (self.state is State.ENDED or not self.call.plan):
            self._say(State.COUNTING, Proceed())  # The plan may be the same, and so not end it.
        self._procedure = supervise(self.inquirer, afresh)
        self._resume(None, now)

    def hear(self, report: Report, now: float) -> None:
        """Take the report of the whole tree on the current call."""
        call, plan = self.call, self._work.plan
        if self.state is not State.ASKING or self._question or not (call and plan):
            return
        digest = report.stamps.digest + sum(one.stamps.digest for one in self.kept)
        if (report.serial, digest) == (call.serial, plan.stamps.digest):
            assert isinstance(call.word, Question)
            self._resume(self.inquirer.complete(call.word, report, self.kept), now)

    def poll(self, now: float) -> None:
        """Do what is due, and set `due`."""
        if self._heard and now >= self._count_due:
            self.count(self._heard[0], now)
        if self.state is State.WATCHING and self._wants_look(now):
            self._resume(None, now)
        ask_at = self._asked_at + self._work.around.interval_s
        if self._question and now >= ask_at:
            self.call, self._question, self._asked_at = self._call(self._question), None, now
        look_at = self._turn_at + self._quiet_s(now) if self.state is State.WATCHING else math.inf
        self.due = min(self._count_due, look_at, ask_at if self._question else math.inf)

    def _quiet_s(self, now: float) -> float:
        running = self._work.running
        return _QUIET_S + (2 * running[-1].wait_s(now) if running else 0.0)

    def _wants_look(self, now: float) -> bool:
        work = self._work
        if not work.running:
            return work.trouble is not None
        solver = work.running[-1]
        if not work.choice.moving and (turns := solver.turns) != self._turns:
            self._turns, self._turn_at = turns, now
        if now >= self._turn_at + self._quiet_s(now):
            return True
        # The steps after a moving optimum tell nothing, so it is looked at by the clock.
        unseen = self._turns - self._turns_at_look
        return not work.choice.moving and (work.exhausted or solver.wants_look(unseen))

    def _resume(self, report: Report | None, now: float) -> None:
        assert self._procedure
        try:
            with np.errstate(all="ignore"):
                self._question = self._procedure.send(report)
        except StopIteration as end:
            return self._conclude(end.value, now)
        except Troubled as troubled:
            return self._conclude(troubled.trouble, now)
        except Exception as error:
            return self._refuse(trouble_from(self._work.assignment.id, error))
        self.state = State.ASKING if self._question else State.WATCHING
        running, self._turn_at = self._work.running, now
        self._turns = self._turns_at_look = running[-1].turns if running else 0

    def _conclude(self, outcome: Verdict | Trouble, now: float) -> None:
        inquirer, census = self.inquirer, self._counted
        watched = inquirer.watched
        evidence = inquirer.latest if isinstance(outcome, Trouble) or not watched else watched
        if evidence and census and evidence.stamps[1:] != census.stamps[1:]:
            return self._begin(False, now)  # An agent has changed since it was looked at.
        if isinstance(outcome, Trouble):
            return self._refuse(outcome)
        if outcome.status != "converged" and inquirer.has_doubted and not inquirer.doubted:
            return self._begin(False, now)  # A model that did not hold may be the cause.
        model = self._work.model
        if model and model.if_stalled and outcome.status == "stopped" and not self._work.exhausted:
            outcome = replace(outcome, message=f"No step makes progress. {model.if_stalled}")
        if not (model and model.infers):
            outcome = replace(outcome, sample=None)  # Only the inference needs its Hessian.
        is_firm = (
            census and outcome.status == "converged" and not (self.missing or inquirer.doubted)
        )
        stamps = census.stamps if census and is_firm else None
        self._standing = Conclude(outcome, stamps, watched.serial if watched else 0)
        self._say(State.ENDED, self._standing, inquirer.doubted)

    def _refuse(self, trouble: Trouble) -> None:
        # The rest's data may be at fault only for want of the missing sites'.
        bad_input = trouble.kind == "input" and not self.missing
        self._say(State.ENDED, Conclude(verdict_on(trouble), bad_input=bad_input))

    def _say(self, state: State, word: Word, doubted: list[str] | None = None) -> None:
        """End the procedure, with this word."""
        self.state, self._procedure, self._question = state, None, None
        self.call = self._call(word)
        self.call.missing = self.missing + (doubted or [])

    def _call(self, word: Word) -> Call:
        inquirer, plan = self.inquirer, self.news()[0]
        news = inquirer.progress, inquirer.iterate
        inquirer.progress, inquirer.iterate = None, NOTHING
        return Call(*self._planner.stamp(), plan.id if plan else 0, word, self.missing, *news)


def _company(census: Census) -> tuple[int, list[str]]:
    return census.stamps.digest, census.obstacles
