"""An agent's model and iterate. It follows the root's plan, and answers its calls."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from agent_service.assignment import Assignment
from agent_service.errors import InputError
from agent_service.exchange.schedule import Schedule
from agent_service.limits import DENSE_VARIABLES, MAX_VARIABLES
from agent_service.methods import Choice
from agent_service.methods.base import Context, Guide, Method, TrackingMethod
from agent_service.network.link import Link, Port
from agent_service.network.members import fingerprint
from agent_service.numerics.arrays import NOTHING, Matrix, Vector, unpack
from agent_service.problems.base import Model, Site
from agent_service.problems.evaluation import Sample
from agent_service.stopping.localized import Gauge
from agent_service.work.history import History
from agent_service.work.iteration import Gossiped, InRounds, Iteration, Relayed, Terms
from agent_service.work.records import Checkpoint, Plan, Progress, Trouble
from agent_service.work.trouble import trouble_from

_EPOCHS_KEPT = 64  # Far more than one side of a split starts before it comes to rest.


class Work:
    """`x` is in the model's working units. Costs and methods may be a user's own code, so nothing
    here raises: a failure stops the method, and is kept as `trouble` for the next report."""

    def __init__(
        self, assignment: Assignment, choice: Choice, site: Site, checkpoint: Checkpoint | None
    ) -> None:
        self.assignment, self.choice, self.site = assignment, choice, site
        self.me = fingerprint(assignment.id)
        self.plan: Plan | None = None
        self.model: Model | None = None
        self.x: Vector | None = None
        self.updates = 0
        self.iteration: Iteration | None = None
        self.trouble: Trouble | None = None
        self.history, self.progress = History(), Progress()
        self.sample: Sample | None = None  # This agent's own last evaluation with curvature.
        self.is_credible = True  # False after a divergence: any later attempt begins afresh.
        self.has_returned = False  # To an epoch that it had left, without what it conserved there.
        self._epochs: deque[int] = deque(maxlen=_EPOCHS_KEPT)
        self._restored = checkpoint
        self.gauge = Gauge()  # For localized blocks.
        self._counted = 0  # The method's count of updates, as far as it is in `updates`.

    @property
    def needs_everyone(self) -> bool:
        """Rounds and localized blocks cannot go on without any member or link."""
        return self.choice.schedule == "rounds" or bool(self.assignment.holders)

    @property
    def exhausted(self) -> bool:
        limit, method = self.assignment.stop.updates, self.iteration and self.iteration.method
        uncounted = method.updates - self._counted if method else 0
        return limit is not None and self.updates + uncounted >= limit

    @property
    def is_lost(self) -> bool:
        """Whether `auto` should hand over at once. A kind that is known to be nonconvex is given
        time to leave negative curvature behind; on any other, that is a bad sign."""
        choice, iteration = self.choice, self.iteration
        return bool(
            choice.options.hands_over and choice.convex and iteration and iteration.method.is_lost
        )

    def schedule_for(self, tag: int) -> Schedule | None:
        """The running method's schedule, if messages with that tag are for it."""
        schedule = self.iteration.schedule if self.iteration else None
        return schedule if schedule and schedule.tag == tag else None

    def fail(self, error: Exception) -> Trouble:
        self.iteration, self.trouble = None, trouble_from(self.assignment.id, error)
        return self.trouble

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            self.fail(error)

    def checkpoint(self) -> Checkpoint | None:
        if self.model is None or self.x is None or not (self.updates and self.is_credible):
            return self._restored if self.is_credible else None
        return Checkpoint(self.updates, self.model.names, self.model.to_user(self.x).tolist())

    def plan_with_point(self, plan: Plan) -> Plan:
        """The plan as this agent passes it on: with its iterate, for any neighbor that has none."""
        shares = self.x is not None and not self.assignment.holders
        return replace(plan, point=self.x if shares else NOTHING)

    def follow(self, plan: Plan) -> None:
        """Take up a plan. Within one epoch the method goes on; a new one starts it again."""
        old, self.plan = self.plan, plan
        same_model = old and self.model and (old.agreed, old.agents) == (plan.agreed, plan.agents)
        same_epoch = old and old.epoch == plan.epoch and old.way == plan.way and not self.trouble
        if not same_epoch:
            self.iteration = self.trouble = None
        with self.guarded():
            if old and plan.stage > old.stage:
                self.x = self._restored = None
            if not same_model:
                self._build_model(plan)
            if self.x is None or not same_epoch:
                self.x, self.is_credible = self._starting_point(plan), True

    def _build_model(self, plan: Plan) -> None:
        checkpoint = self.checkpoint()
        try:
            model = self.site.model(plan.agreed, plan.agents)
            if not 0 < len(model.start) <= MAX_VARIABLES:
                raise InputError(
                    f"a problem has from 1 to {MAX_VARIABLES} variables, not {len(model.start)}"
                )
        except Exception:
            self.model, self.x, self._restored = None, None, checkpoint
            raise
        self.model, self.sample = model, None
        if self.iteration:
            self.iteration.replace(self._method(plan, warm=False))
        else:
            self.x = place(model, checkpoint) if checkpoint else None

    def _starting_point(self, plan: Plan) -> Vector:
        assert self.model
        if plan.warm and plan.guide and plan.way != "relay":
            return plan.guide.point  # Only there do the trackers sum to the signals.
        if len(plan.point) and (plan.warm or (self.x is None and plan.updates)):
            if len(plan.point) != len(self.model.start):
                raise InputError("the agents' problems differ in their number of variables")
            return plan.point
        return self.x if self.x is not None and self.is_credible else self.model.start

    def replace_site(self, site: Site) -> None:
        """Go on with new data. If it does not fit the plan, the root will make another."""
        self.site, self.trouble = site, None
        if self.plan:
            with self.guarded():
                self._build_model(self.plan)
                self.x = self._starting_point(self.plan) if self.x is None else self.x

    def renew_site(self, now: float) -> None:
        """Take the site's own new data. It fits the plan, so the root need not hear of it."""
        self.site = self.site.renewed(now)
        if self.plan and self.model and not self.trouble:
            with self.guarded():
                self.model = self.site.model(self.plan.agreed, self.plan.agents)
                if self.iteration:
                    self.iteration.replace(self._method(self.plan, warm=False))

    def _method(self, plan: Plan, warm: bool) -> Method:
        assert self.model and self.x is not None
        context = context_for(self.assignment, self.model, plan.agents)
        context.guide = Guide.of(plan.guide, plan.agents) if plan.guide else None
        context.warm, context.step_scale, context.updates = warm, plan.step_scale, plan.updates
        if plan.way == "relay":
            context.relayed, context.rho = True, 0.0
        return self.choice.method.create(context, self.choice.options, self.x)

    def begin(self, port: Port, links: list[Link]) -> bool:
        """Start the plan's method, unless it runs already or has failed. True if it was started."""
        plan = self.plan
        if self.iteration or self.trouble or not (plan and plan.epoch) or plan.way == "newton":
            return False
        self.has_returned = plan.epoch in self._epochs
        self._epochs.append(plan.epoch)
        with self.guarded():
            method = self._method(plan, plan.warm and plan.way != "relay")
            interval_s, self._counted = self.choice.interval_ms / 1e3, method.updates
            terms = Terms(plan.epoch, port, links, interval_s, lambda: not self.exhausted)
            self.gauge = Gauge()
            if plan.way == "rounds":
                self.iteration = InRounds(method, terms)
            elif not isinstance(method, TrackingMethod):
                raise InputError(f"method {method.name!r} runs only with schedule = 'rounds'")
            elif plan.way == "gossip":
                self.iteration = Gossiped(method, terms, self.assignment.directed)
            else:
                self.iteration = Relayed(method, terms, self.me, self.assignment.stop.tolerance)
        return self.iteration is not None

    @np.errstate(all="ignore")
    def poll(self, iteration: Iteration, now: float) -> None:
        """Let the method's schedule do what is due."""
        try:
            iteration.schedule.poll(now)
        except Exception as error:
            self.fail(error)
            return
        if (count := iteration.method.updates) > self._counted:
            self.updates, self._counted = self.updates + count - self._counted, count
            self.move(iteration.method.x, now)
            if isinstance(iteration, Relayed):
                measured = self.progress.disagreement  # Only an all-reduce shows it.
                self.note(Progress(iteration.residual, None, iteration.objective), now)
                self.progress = Progress(iteration.residual, measured, iteration.objective)

    def move(self, x: Vector, now: float) -> None:
        assert self.model
        self.x = x
        if self.iteration:
            y, z = self.iteration.method.trace()
        elif terms := self.newton_terms():
            y, z = terms[0], terms[1].diagonal() if terms[1].ndim == 2 else terms[1]
        else:
            y = z = NOTHING
        self.history.add_iterate(now, self.updates, self.model, x, y, z)

    def newton_terms(self) -> tuple[Vector, Matrix] | None:
        """`newton` tracks nothing. Its `y` and `z` are this agent's terms of the root's sums."""
        if self.sample is None:
            return None
        x, totals = self.sample.point, self.sample.totals
        z = unpack(totals.curvature) if len(x) <= DENSE_VARIABLES else totals.curvature
        return (z @ x if z.ndim == 2 else z * x) - totals.gradient, z

    def note(self, progress: Progress, now: float) -> None:
        self.progress = progress
        self.history.add_progress(now, self.updates, progress)


def context_for(assignment: Assignment, model: Model, agents: int) -> Context:
    """What a method may know of the network, before anything has been measured."""
    counts = [assignment.holders.get(name, 1) for name in model.blocks] or [agents]
    holders = np.repeat(counts, list(model.blocks.values()) or len(model.start)).astype(float)
    degree, seed = len(assignment.neighbors), assignment.seed + assignment.index
    return Context(model, agents, holders, assignment.rho, degree, assignment.max_degree, seed=seed)


def place(model: Model, checkpoint: Checkpoint) -> Vector:
    """A checkpoint in the model's working units. Variables that it lacks are at their start."""
    if checkpoint.names == model.names:
        x = np.array(checkpoint.x)
    else:
        known = dict(zip(checkpoint.names, checkpoint.x, strict=True))
        start = zip(model.names, model.to_user(model.start), strict=True)
        x = np.array([known.get(name, value) for name, value in start])
    return model.region.project(model.from_user(x))
