"""An agent's site, its model for the root's plan, and the solver that works on that model."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from agent_service.agent.history import History
from agent_service.agent.messages import Checkpoint, Deposit, Plan, Progress, Trouble
from agent_service.agent.solvers.base import Solver, Surroundings
from agent_service.agent.solvers.choosing import make_audit, make_solver
from agent_service.agent.trouble import trouble_from
from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.exchange.schedule import Schedule
from agent_service.limits import MAX_VARIABLES
from agent_service.methods import Choice
from agent_service.network.link import Port
from agent_service.network.members import fingerprint
from agent_service.network.tree import Tree
from agent_service.numerics.arrays import NOTHING, Vector
from agent_service.problems.base import Model, Site

_EPOCHS_KEPT = 64  # Far more than one side of a split starts before it comes to rest.


class Work:
    """Costs and methods may be a user's own code, so nothing here raises: a failure stops the
    method, and is kept as `trouble` for the next report.

    There is a `solver` whenever there is a model. It is the plan's own once `is_running`, and
    until then one that only holds the iterate. `running` has those with a schedule.
    """

    def __init__(
        self,
        assignment: Assignment,
        choice: Choice,
        site: Site,
        checkpoint: Checkpoint | None,
        port: Port,
        tree: Tree,
    ) -> None:
        self.assignment, self.choice, self.site = assignment, choice, site
        me = fingerprint(assignment.id)
        self.around = Surroundings(assignment, choice, port, tree, me, lambda: not self.exhausted)
        self.plan: Plan | None = None
        self.model: Model | None = None
        self.keeps = assignment.stop.absent == "keep"  # Whether a silent member's model stands.
        self.solver: Solver | None = None
        self.audit: Solver | None = None
        self.running: list[Solver] = []
        self.is_running = False
        self.trouble: Trouble | None = None
        self.history, self.progress = History(), Progress()
        self.is_credible = True  # False after a divergence: any later attempt begins afresh.
        self._epochs: deque[int] = deque(maxlen=_EPOCHS_KEPT)
        self._spoiled: Solver | None = None  # The last of which the root has been told.
        self._restored, self._earlier_updates = checkpoint, 0

    @property
    def x(self) -> Vector | None:
        return self.solver.x if self.solver else None

    @property
    def updates(self) -> int:
        return self._earlier_updates + (self.solver.updates if self.solver else 0)

    @property
    def exhausted(self) -> bool:
        return (limit := self.assignment.stop.updates) is not None and self.updates >= limit

    @property
    def needs_everyone(self) -> bool:
        """Rounds and localized blocks cannot go on without any member or link."""
        return self.choice.schedule == "rounds" or bool(self.assignment.holders)

    @property
    def has_one_x(self) -> bool:
        """Whether every agent holds the same variables."""
        return not self.assignment.holders and (not self.model or self.model.is_whole)

    def schedule_for(self, tag: int) -> Schedule | None:
        for solver in self.running:
            if solver.schedule and solver.schedule.tag == tag:
                return solver.schedule
        return None

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self.trouble = trouble_from(self.assignment.id, error)
        self.stand_at(self.x)

    def stand_at(self, x: Vector | None, model: Model | None = None) -> None:
        """End the solver, and hold this iterate until the next begins."""
        model, self._earlier_updates = model or self.model, self.updates
        self.solver, self.audit, self.running, self.is_running = None, None, [], False
        self.model = None
        if model and self.plan and x is not None:
            self.solver, self.model = Solver(self.around, self.plan, model, x), model
            self.keeps |= model.binds_others and self.assignment.stop.absent is None

    def checkpoint(self) -> Checkpoint | None:
        if self.solver is None or not (self.updates and self.is_credible):
            return self._restored if self.is_credible else None
        model = self.solver.model
        return Checkpoint(self.updates, model.names, model.to_user(self.solver.x).tolist())

    def with_point(self, plan: Plan) -> Plan:
        """The plan as this agent passes it on: with its iterate, for any neighbor that has none."""
        return replace(plan, point=self.solver.x if self.solver and self.has_one_x else NOTHING)

    def follow(self, plan: Plan) -> None:
        """Take up a plan. Within one epoch the solver goes on; a new one starts it again."""
        old, self.plan = self.plan, plan
        same_model = old and self.solver and (old.agreed, old.agents) == (plan.agreed, plan.agents)
        same_epoch = old and (old.epoch.id, old.epoch.way) == (plan.epoch.id, plan.epoch.way)
        if old and plan.stage > old.stage:
            self._restored = None
            self.stand_at(None)
        if self.trouble or not same_epoch:
            self.trouble = same_epoch = None
            self.stand_at(self.x)
        with self.guarded():
            is_fresh = not (same_model and self.solver) and self._build_model(plan)
            if is_fresh or not same_epoch:
                self.stand_at(self._starting_point(plan, is_fresh))
                self.is_credible = True

    def _build_model(self, plan: Plan) -> bool:
        """True if there is no iterate to go on from."""
        checkpoint = self.checkpoint()
        try:
            model = self.site.model(plan.agreed, plan.agents)
            if not 0 < (size := len(model.start)) <= MAX_VARIABLES and model.is_whole:
                raise InputError(f"a problem has from 1 to {MAX_VARIABLES} variables, not {size}")
        except Exception:
            self._restored = checkpoint
            self.stand_at(None)
            raise
        if self.solver and self.is_running and self.solver.takes(model):
            self.model, self.solver.plan = model, plan  # The method must know the new members.
            self.solver.replace(model)
            return False
        self.stand_at(place(model, checkpoint) if checkpoint else model.start, model)
        return checkpoint is None

    def _starting_point(self, plan: Plan, is_fresh: bool) -> Vector:
        assert self.solver
        epoch, model = plan.epoch, self.solver.model
        if epoch.warm and epoch.guide and epoch.way != "relay":
            return epoch.guide.point  # Only there do the trackers sum to the signals.
        if len(plan.point) and (epoch.warm or (is_fresh and epoch.updates)):
            if len(plan.point) != len(model.start):
                raise InputError("the agents' problems differ in their number of variables")
            return plan.point
        return self.solver.x if self.is_credible else model.start

    def replace_site(self, site: Site) -> None:
        """Go on with new data. If it does not fit the plan, the root will make another."""
        self.site, self.trouble = site, None
        if self.plan:
            with self.guarded():
                if self._build_model(self.plan):
                    self.stand_at(self._starting_point(self.plan, True))

    def renew_site(self, now: float) -> None:
        """Take the site's own new data. It fits the plan, so the root need not hear of it."""
        self.site = self.site.renewed(now)
        if self.plan and self.solver and not self.trouble:
            with self.guarded():
                self.model = self.site.model(self.plan.agreed, self.plan.agents)
                self.solver.replace(self.model)

    def attend(self, height: int, kept: Sequence[Deposit], now: float) -> bool:
        """Start the plan's solver, unless it runs already or has failed, and let it follow the
        tree. True if what its epoch conserves has just been lost."""
        plan = self.plan
        if not (plan and plan.epoch.id and self.solver) or self.trouble:
            return False
        with self.guarded():
            if not self.is_running:
                solver = make_solver(self.around, plan, self.solver.model, self.solver.x)
                solver.is_spoiled = plan.epoch.id in self._epochs and not solver.forgets_nothing
                self._epochs.append(plan.epoch.id)
                self._earlier_updates, self.solver, self.is_running = self.updates, solver, True
            if not (self.audit and self.audit.plan.epoch.audit == plan.epoch.audit):
                given = self.around, plan, self.solver.model, self.solver.x
                self.audit = make_audit(*given) if plan.epoch.audit else None
            self.running = [one for one in (self.solver, self.audit) if one and one.schedule]
            for one in (self.solver, self.audit) if self.audit else (self.solver,):
                one.attend(plan, height, kept, now)
                if one.is_spoiled and one is not self._spoiled:
                    self._spoiled = one
                    return True
        return False

    @np.errstate(all="ignore")
    def poll(self, solver: Solver, now: float) -> None:
        """Let a running solver do what is due."""
        before = solver.updates
        try:
            solver.poll(now)
        except Exception as error:
            return self._fail(error)
        if solver.updates > before and solver is self.solver:
            self.history.add_iterate(now, self.updates, *solver.trace())
            if progress := solver.progress:
                self.note(progress, now)

    def note(self, progress: Progress, now: float) -> None:
        self.history.add_progress(now, self.updates, progress)
        if progress.disagreement is None:  # Only an all-reduce shows it, so the last one stands.
            progress = Progress(progress.residual, self.progress.disagreement, progress.objective)
        self.progress = progress


def place(model: Model, checkpoint: Checkpoint) -> Vector:
    """A checkpoint in the model's working units. Variables that it lacks are at their start."""
    if checkpoint.names == model.names:
        x = np.array(checkpoint.x)
    else:
        known = dict(zip(checkpoint.names, checkpoint.x, strict=True))
        start = zip(model.names, model.to_user(model.start), strict=True)
        x = np.array([known.get(name, value) for name, value in start])
    return model.region.project(model.from_user(x))
