"""From a census to a plan, keeping as much of the last one as still holds."""

from collections.abc import Callable
from dataclasses import replace

from agent_service.errors import InputError
from agent_service.numerics.arrays import NOTHING, Vector
from agent_service.problems.augmented import Augmented
from agent_service.problems.evaluation import Sample
from agent_service.settings import Json
from agent_service.work.records import Census, Plan, Way
from agent_service.work.work import Work, place

# With more variables, it costs too much that every agent receives and factorizes each Hessian.
_MOST_RELAYED = 128


class Planner:
    """Makes the root's own work follow each new plan, from where it is passed down the tree."""

    def __init__(self, work: Work, new_id: Callable[[], int]) -> None:
        self._work, self._new_id = work, new_id

    def fit(self, census: Census, changes: dict[str, int], absent: list[str]) -> bool:
        """Plan for the agents in `census`. True if they begin from the problem's own start.

        Raises InputError if their data cannot be fitted.
        """
        work = self._work
        old, offered = work.plan, census.plan
        agents = len(census.members)
        # After a restart, or when a small group meets a larger, the others are further on.
        is_behind = not old or (offered and old.agents < min(offered.agents, agents))
        if offered and is_behind and not (old and old.epoch == offered.epoch):
            work.follow(old := offered)
        agreed = work.site.agree(census.summary or {}, agents, not work.choice.options.tuned)
        carried = work.site.carry(old.agreed, agreed) if old else None
        plan = Plan(
            self._new_id(), agreed if carried is None else carried, changes, absent, agents,
            census.digest, census.lives, census.data, census.height, self._exchange(),
        )  # fmt: skip
        if old and carried is not None and self._goes_on(old, plan):
            terms = ("agreed", "changes", "absent", "agents", "digest", "height")
            if any(getattr(old, term) != getattr(plan, term) for term in terms):
                kept = ("way", "stage", "epoch", "warm", "guide", "step_scale", "updates")
                work.follow(replace(plan, **{name: getattr(old, name) for name in kept}))
            return False
        resumes = old is not None and carried is not None and work.is_credible
        work.follow(replace(plan, stage=old.stage if old else 0))
        if work.model and not resumes:
            found = None if old else census.checkpoint
            work.x = place(work.model, found) if found else work.model.start
            self._begin(None)
            return found is None
        self._begin(old.guide if old else None)
        return False

    def _goes_on(self, old: Plan, new: Plan) -> bool:
        """Whether the method can go on as it is."""
        work = self._work
        if not work.is_credible or work.trouble or not old.epoch:
            return False
        if old.way == "newton":
            return self._way() == "newton" or (old.digest, old.data) == (new.digest, new.data)
        # What gossip and rounds conserve is lost with any agent's memory.
        conserved = (old.digest, old.lives) == (new.digest, new.lives)
        if old.way == "rounds":
            return conserved and old.data == new.data
        return conserved or old.way == "relay"

    def advance(self, agreed: Json) -> None:
        """Go on to the next problem of a sequence."""
        work = self._work
        assert work.plan
        plan = replace(work.plan, epoch=0, warm=False, guide=None, updates=0, way=self._exchange())
        work.follow(replace(plan, id=self._new_id(), agreed=agreed, stage=plan.stage + 1))
        self._begin(None)

    def _begin(self, guide: Sample | None) -> None:
        """Start the method at once, unless it needs a guide, which takes an all-reduce."""
        work = self._work
        if work.model is None or work.x is None:
            return
        way, tuned = self._way(), work.choice.options.tuned
        if way == "newton" or work.assignment.holders or not self.needs_guide():
            self.start(work.x, None, 1.0, way)
        elif guide and tuned:
            self.start(work.x, guide, 1.0, way)

    def needs_guide(self) -> bool:
        work = self._work
        assert work.model
        relayed = self._exchange() == "relay"
        return not relayed or work.choice.method.needs_guide(work.choice.options, work.model)

    def start(self, x: Vector, guide: Sample | None, scale: float, way: Way | None = None) -> None:
        """Begin a new epoch: every agent starts its method again. With no step given, from `x`."""
        work = self._work
        assert work.plan
        warm = not (work.choice.options.tuned or work.assignment.holders)
        work.follow(
            replace(
                work.plan, id=self._new_id(), way=way or work.plan.way, epoch=self._new_id(),
                warm=warm, guide=guide, step_scale=scale, updates=work.updates,
                point=x if warm else NOTHING,
            )
        )  # fmt: skip

    def relays_stages(self) -> bool:
        """Whether the user has asked for NRC in each stage of the method of multipliers."""
        choice = self._work.choice
        asked = choice.is_nrc or (choice.options.hands_over and choice.mixing == "relay")
        return asked and not choice.options.tuned and self._exchange() == "relay"

    def _exchange(self) -> Way:
        return self._work.choice.exchange(self._work.assignment.suits_relay)

    def _way(self) -> Way:
        """`auto` goes straight to `newton` where that is known to do better."""
        work = self._work
        choice, assignment, model = work.choice, work.assignment, work.model
        if choice.options.coordinated:
            return "newton"
        is_free = choice.options.hands_over and choice.mixing is None
        if model and isinstance(model.cost, Augmented):
            if is_free or self.relays_stages():
                return "newton"  # It begins and ends each stage.
            raise InputError(
                "Kinks, private limits and shared resources need the method 'auto' or 'newton', "
                "or 'nrc' with the relay, and no step or shortcuts given."
            )
        if is_free and model and not choice.moving:
            large = len(model.start) > _MOST_RELAYED
            uneven = assignment.directed or assignment.varying
            if large or uneven or bool(model.region.constraints) or choice.schedule == "rounds":
                return "newton"
        return self._exchange()
