"""The root's duty on one tree: plan for those who can be heard, and run a procedure for them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from agent_service.network.members import Roster, fingerprint
from agent_service.stopping import Verdict
from agent_service.supervisor.board import Board, Procedure, Troubled
from agent_service.supervisor.procedures import supervise
from agent_service.work.iteration import Relayed
from agent_service.work.records import Call, Census, Plan, Report, Trouble
from agent_service.work.trouble import trouble_from
from agent_service.work.work import Work

_SETTLING_S = 0.5  # A census is short for about this long while a tree forms.
_GIVE_UP_S = 2.5  # How much longer the others hold their place for a member that has gone silent.
_TURNS_BETWEEN_LOOKS = 10
# A relaying root sees the network's progress in its own steps, so while they shrink it need not
# look, up to this many turns.
_MOST_TURNS_UNSEEN = 45
_QUIET_S = 1.0  # A root that has had no turn for this long looks anyway: someone may have failed.


class Supervisor:
    """Feed it each census and report, and `poll` it, and pass its `news` on."""

    def __init__(self, work: Work, roster: Roster, seed: object) -> None:
        """`seed` must differ from that of any other root, or of this one in an earlier life."""
        self._work, self._roster, self._seed, self._ids = work, roster, seed, 0
        self.board = Board(work, self._new_id)
        self.call: Call | None = None
        self.due = math.inf
        self._census: Census | None = None
        self._changes: dict[str, int] | None = None
        self._planned: Census | None = None  # The census that the plan was last fitted to.
        self._short_since = self._count_due = math.inf
        self._procedure: Procedure[Verdict] | None = None
        self._next: Call | None = None  # Held back by `method.interval_ms`.
        self._asked_at = -math.inf
        self._is_waiting = False  # The procedure lets the method work.
        self._turns = self._turns_at_look = 0
        self._turn_at = -math.inf

    def _new_id(self) -> int:
        self._ids += 1
        return fingerprint(self._seed, self._ids)

    def news(self) -> tuple[Plan | None, Call | None]:
        """What is to go down the tree."""
        return self.board.plan, self.call

    def count(self, census: Census, now: float) -> None:
        """Take the latest census of the whole tree."""
        changes = self._roster.changes
        if census is self._census and changes is self._changes and now < self._count_due:
            return
        self._census, self._changes, self._count_due = census, changes, math.inf
        heard, members = set(census.members), self._roster.members()
        missing = [member for member in members if member not in heard]
        if len(census.members) + len(missing) != len(members):
            return  # Someone is moving in the tree, or news of a change is still on its way.
        if missing and self._awaits(census, missing, now):
            return
        self._short_since = math.inf
        before, self._planned = self._planned, census
        same = before and (before.digest, before.obstacles) == (census.digest, census.obstacles)
        # A member may leave and return unseen. It then answers only a plan that knows of that.
        is_current = not self._work.plan or self._work.plan.changes == changes
        if same and before and is_current and missing == self.board.missing:
            if before.stamp == census.stamp:
                return
            if self._procedure and (before.data, before.lives) == (census.data, census.lives):
                return  # Any verdict will be put to the proof.
        self.board.missing = missing
        self._plan(census, now, goes_on=bool(same and self._procedure and not self._is_waiting))

    def _awaits(self, census: Census, missing: list[str], now: float) -> bool:
        """Whether to go on waiting for the missing, before the rest are planned for alone."""
        if self._planned and self._planned.digest == census.digest:
            return False
        plan, since = self._work.plan, min(self._short_since, now)
        self._short_since = since
        if now < since + _SETTLING_S:
            self._count_due = since + _SETTLING_S
            return True
        # No one updates meanwhile, which a moving optimum does not wait for.
        given_up_at = since + _SETTLING_S + (0.0 if self._work.choice.moving else _GIVE_UP_S)
        if now >= given_up_at or not plan or set(missing) <= set(plan.absent):
            return False
        self._count_due, self._planned = given_up_at, None
        if missing != self.board.missing:
            self.board.missing = missing
            self._say()
        return True

    def _plan(self, census: Census, now: float, goes_on: bool) -> None:
        work, board = self._work, self.board
        if work.needs_everyone and (board.missing or census.obstacles):
            return self._say(halts=True, message=" ".join(census.obstacles))
        if census.trouble:
            return self._refuse(census.trouble)
        before = work.plan
        try:
            with np.errstate(all="ignore"):
                afresh = board.planner.fit(census, self._roster.changes, board.missing)
        except Exception as error:
            return self._refuse(trouble_from(work.assignment.id, error))
        board.has_planned = True
        # An all-reduce under way outlasts a restart. Else, with one agent after another going
        # down, none would ever end.
        if not (goes_on and work.plan is before):
            self._begin(afresh, now)

    def _begin(self, afresh: bool, now: float) -> None:
        board = self.board
        board.latest = board.watched = board.best = None
        if self.call and not self.call.plan:  # It names no plan, so the new one would not end it.
            self.call = board.call()
        self._procedure = supervise(board, afresh)
        self._resume(None, now)

    def hear(self, report: Report, now: float) -> None:
        """Take the report of the whole tree on the current call."""
        call, plan = self.call, self._work.plan
        asks = self._procedure and not (self._is_waiting or self._next)
        if asks and call and plan and (report.serial, report.digest) == (call.serial, plan.digest):
            self._resume(report, now)

    def poll(self, now: float) -> None:
        """Do what is due, and set `due`."""
        if self._census and now >= self._count_due:
            self.count(self._census, now)
        if self._is_waiting and self._wants_look(now):
            self._resume(None, now)
        ask_at = self._asked_at + self._work.choice.interval_ms / 1e3
        if self._next and now >= ask_at:
            self.call, self._next, self._asked_at = self._next, None, now
        look_at = self._turn_at + self._quiet_s(now) if self._is_waiting else math.inf
        self.due = min(self._count_due, look_at, ask_at if self._next else math.inf)

    def _quiet_s(self, now: float) -> float:
        iteration = self._work.iteration
        return _QUIET_S + (2 * iteration.schedule.wait_s(now) if iteration else 0.0)

    def _wants_look(self, now: float) -> bool:
        work, iteration = self._work, self._work.iteration
        if iteration is None:
            return work.trouble is not None
        if work.choice.moving:  # Its steps tell nothing, so it looks by the clock.
            return now >= self._turn_at + self._quiet_s(now)
        if (turns := iteration.schedule.turns) != self._turns:
            self._turns, self._turn_at = turns, now
        unseen = turns - self._turns_at_look
        if work.exhausted or now >= self._turn_at + self._quiet_s(now):
            return True
        if not isinstance(iteration, Relayed):
            return unseen >= _TURNS_BETWEEN_LOOKS
        if not unseen:
            return iteration.schedule.is_resting and iteration.is_whole
        is_lost = work.is_lost
        is_near = iteration.error <= work.assignment.stop.tolerance or iteration.schedule.is_resting
        is_idle = min(iteration.idle, unseen) >= _TURNS_BETWEEN_LOOKS
        most = _MOST_TURNS_UNSEEN
        if work.plan and work.plan.guide and work.choice.method.guided:
            # The first steps are the longest, and may soon leave the guide's curvature behind.
            most = min(most, max(_TURNS_BETWEEN_LOOKS, self._turns_at_look))
        return is_near or is_lost or is_idle or unseen >= most

    def _resume(self, report: Report | None, now: float) -> None:
        assert self._procedure
        try:
            with np.errstate(all="ignore"):
                self._next = self._procedure.send(report)
        except StopIteration as end:
            return self._conclude(end.value, now)
        except Troubled as troubled:
            return self._conclude(troubled.trouble, now)
        except Exception as error:
            return self._refuse(trouble_from(self._work.assignment.id, error))
        self._is_waiting, iteration = self._next is None, self._work.iteration
        self._turns = self._turns_at_look = iteration.schedule.turns if iteration else 0
        self._turn_at = now

    def _conclude(self, outcome: Verdict | Trouble, now: float) -> None:
        watched = self.board.watched
        evidence = self.board.latest if isinstance(outcome, Trouble) or not watched else watched
        if evidence and self._census and evidence.stamp != self._census.stamp:
            self._begin(False, now)  # An agent has changed since it was looked at.
        elif isinstance(outcome, Trouble):
            self._refuse(outcome)
        else:
            if not (self._work.model and self._work.model.infers):
                outcome = replace(outcome, sample=None)  # Only the inference needs its Hessian.
            self._end(outcome, basis=watched.serial if watched else 0)

    def _refuse(self, trouble: Trouble) -> None:
        agent, message = trouble.agent, trouble.message
        verdict = {
            "input": Verdict("stopped", message),
            "exception": Verdict("diverged", f"Agent {agent} raised:\n{message}"),
            "not finite": Verdict("diverged", f"Agent {agent} diverged: {message}."),
            "bug": Verdict(
                "stopped",
                f"Agent {agent} met a bug in peeropt itself, which says nothing about your "
                f"problem. Please report it:\n{message}",
            ),
        }[trouble.kind]
        # The rest's data may be at fault only for want of the missing sites'.
        self._end(verdict, bad_input=trouble.kind == "input" and not self.board.missing)

    def _end(self, verdict: Verdict, **fields: Any) -> None:
        self._say(halts=True, verdict=verdict, **fields)

    def _say(self, **fields: Any) -> None:
        """End the procedure, with a last word."""
        self._procedure, self._next, self._is_waiting = None, None, False
        self.call = self.board.call(**fields)
