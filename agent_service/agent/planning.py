"""From a census to a plan, keeping as much of the last one as still holds."""

from dataclasses import replace
from typing import Any

from pydantic_core import to_json

from agent_service.agent.messages import Census, Epoch, Plan, Version, Way
from agent_service.agent.solvers.choosing import choose_way
from agent_service.agent.work import Work, place
from agent_service.network.members import fingerprint
from agent_service.numerics.arrays import NOTHING, Vector
from agent_service.problems.evaluation import Sample
from agent_service.settings import Json


class Planner:
    """Makes the root's own work follow each new plan, from where it is passed down the tree."""

    def __init__(self, work: Work, seed: object, now: float) -> None:
        """`seed` must differ from that of any other root, or of this one in an earlier life."""
        self._work, self._seed, self._count = work, seed, int(1e6 * max(now, 0.0))
        self.has_planned = False  # What the root has brought with it is no plan for the others.

    def stamp(self) -> tuple[int, Version]:
        """An id that no other message has, and a version above this root's earlier ones."""
        self._count += 1
        return fingerprint(self._seed, self._count), (
            self._work.around.port.incarnation,
            self._count,
        )

    def _issue(self, plan: Plan, **changes: Any) -> None:
        number, version = self.stamp()
        self._work.follow(replace(plan, id=number, version=version, **changes))

    def fit(self, census: Census, changes: dict[str, int], absent: list[str]) -> bool:
        """Plan for the agents in `census`. True if they begin from the problem's own start.

        Raises InputError if their data cannot be fitted.
        """
        work = self._work
        old, offered = work.plan, census.plan
        agents = len(census.members)
        # After a restart, or when a small group meets a larger, the others are further on.
        is_behind = not old or (offered and old.agents < min(offered.agents, agents))
        if offered and is_behind and not (old and old.epoch.id == offered.epoch.id):
            work.follow(old := offered)
            self.has_planned = False
        agreed = work.site.agree(census.summary or {}, agents, not work.choice.options.tuned)
        carried = work.site.carry(old.agreed, agreed) if old else None
        units = old.units if old and carried is not None else fingerprint(to_json(agreed))
        plan = Plan(
            0, (0, 0), agreed if carried is None else carried, units, changes, absent, agents,
            census.stamps, census.height, Epoch(self._exchange()), old.stage if old else 0,
        )  # fmt: skip
        was_own, self.has_planned = self.has_planned, True
        if old and carried is not None and self._goes_on(old, plan):
            terms = "agreed", "changes", "absent", "agents"
            is_same = all(getattr(old, term) == getattr(plan, term) for term in terms)
            if not (was_own and is_same and old.stamps.digest == plan.stamps.digest):
                self._issue(plan, epoch=old.epoch)
            return False
        resumes = old is not None and carried is not None and work.is_credible
        self._issue(plan)
        if work.model and not resumes:
            found = None if old else census.checkpoint
            work.stand_at(place(work.model, found) if found else work.model.start)
            self._begin(None)
            return found is None
        self._begin(old.epoch.guide if old else None)
        return False

    def confirm(self, census: Census) -> None:
        """Pass on the plan that this root has brought with it: its verdict still holds."""
        assert self._work.plan
        self.has_planned = True
        self._issue(self._work.plan, stamps=census.stamps, height=census.height)

    def _goes_on(self, old: Plan, new: Plan) -> bool:
        """Whether the solver can go on as it is."""
        work, way = self._work, old.epoch.way
        if not (work.is_credible and work.solver and old.epoch.id) or work.trouble:
            return False
        digest, lives, data, _ = (a == b for a, b in zip(old.stamps, new.stamps, strict=True))
        return {
            "relay": True,
            "newton": self._way() == "newton" or (digest and data),
            "gossip": digest and lives,  # What it conserves is lost with any agent's memory.
            "rounds": digest and lives and data,
            "interior": digest and lives and data and work.solver.leads,
        }[way]

    def advance(self, agreed: Json) -> None:
        """Go on to the next problem of a sequence."""
        plan = self._work.plan
        assert plan
        units, epoch = fingerprint(to_json(agreed)), Epoch(self._exchange())
        self._issue(plan, agreed=agreed, units=units, stage=plan.stage + 1, epoch=epoch)
        self._begin(None)

    def _begin(self, guide: Sample | None) -> None:
        """Start the solver at once, unless it needs a guide, which takes an all-reduce."""
        work = self._work
        if work.x is None:
            return
        way = self._way()
        if way in ("newton", "interior") or work.assignment.holders or not self.needs_guide():
            self.start(work.x, None, 1.0, way)
        elif guide and work.choice.options.tuned:
            self.start(work.x, guide, 1.0, way)

    def needs_guide(self) -> bool:
        work = self._work
        assert work.model
        relayed = self._exchange() == "relay"
        return not relayed or work.choice.method.needs_guide(work.choice.options, work.model)

    def start(self, x: Vector, guide: Sample | None, scale: float, way: Way | None = None) -> None:
        """Begin a new epoch: every agent starts its solver again. With no step given, from `x`."""
        work = self._work
        assert work.plan
        warm = work.has_one_x and not work.choice.options.tuned
        epoch = Epoch(way or work.plan.epoch.way, self.stamp()[0], warm, guide, scale, work.updates)
        self._issue(work.plan, epoch=epoch, point=x if warm else NOTHING)

    def audit(self, begins: bool) -> None:
        """Begin or end an audit of the iterates, beside the solver."""
        plan = self._work.plan
        assert plan
        self._issue(plan, epoch=replace(plan.epoch, audit=begins * self.stamp()[0]))

    def _exchange(self) -> Way:
        return self._work.choice.exchange(self._work.assignment.suits_relay)

    def _way(self) -> Way:
        work = self._work
        assert work.model
        return choose_way(work.assignment, work.choice, work.model)
