"""Under `absent = "keep"`: the models that stand in for members while they are silent.

Each agent leaves a deposit with all its neighbors, mostly in place of a heartbeat, and a few go
further up the tree. When it goes silent, its holders pass that up with the census. The root adds it
to its own part of every sum, and sends it down to all, so that it outlives them. A deposit is used
only while its agent is not in the tree, and a sum counts only if its digest is that of all members,
so nobody counts twice.

An agent that returns with no memory is handed its deposit back. If its cost still gives the same
model, it takes up its old stamps, and the network goes on as if it had only been away.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from agent_service.agent.messages import Deposit, Deposits, Notice, Stamps
from agent_service.agent.work import Work
from agent_service.exchange.allreduce import tell
from agent_service.network import wire
from agent_service.network.link import HEARTBEAT_S, Link
from agent_service.network.tree import GRACE_S, LISTEN_S
from agent_service.numerics.arrays import Vector
from agent_service.problems.evaluation import Query, evaluate
from agent_service.settings import Json

_SAME = 1e-11  # Of a gradient's terms: the rounding of a sum in another order.
_MOST_PASSED_ON, _MOST_NUMBERS = 12, 2**15  # Of others' deposits, in a message to the parent.
_FIRST_TRIES = 4  # A deposit that has no model yet is renewed at once, so many times.


def latest(deposits: Iterable[Deposit]) -> dict[str, Deposit]:
    """By agent."""
    return {one.agent: one for one in sorted(deposits, key=lambda one: one.version)}


def _bundles(links: Iterable[Link]) -> list[Deposits]:
    return [note.record for link in links if (note := link.heard.get(wire.DEPOSIT))]


def _most_exposed(parts: list[Deposits]) -> Deposits:
    """The first part, and as many of the others as are worth their bytes."""
    own, *below = parts
    ranked = [
        (r + 2, one) for part in below for one, r in zip(part.deposits, part.risks, strict=False)
    ]
    if not ranked:
        return own
    bundle, numbers = Deposits([*own.deposits], [*own.risks]), 0
    for risk, one in sorted(ranked, key=lambda pair: pair[0])[:_MOST_PASSED_ON]:
        numbers += len(one.front) + (len(one.sample.totals.curvature) if one.sample else 0)
        if numbers <= _MOST_NUMBERS and one.agent != own.deposits[0].agent:
            bundle.deposits.append(one)
            bundle.risks.append(risk)
    return bundle


class Keeper:
    """One agent's part. `notice` is the root's latest."""

    def __init__(self, work: Work, now: float) -> None:
        self._work = work
        self.notice: Notice | None = None
        self._own: Deposit | None = None
        self._modeled: tuple[Vector | None, bool] = None, False  # At which x; and if as an answer.
        self._count, self._bundle_due = 0, math.inf
        self._alone: Deposits | None = None  # These two are what the neighbors get, and the parent.
        self._upward: Deposits | None = None
        self._parts: list[Deposits] = []  # What the latter was made from.
        scale = work.assignment.timeout_scale
        self.listens_until = now + scale * LISTEN_S if now > GRACE_S else -math.inf
        self._pause_s = scale * HEARTBEAT_S

    @property
    def kept(self) -> list[Deposit]:
        return self.notice.kept if self.notice else []

    def held(self, links: Iterable[Link]) -> list[Deposit]:
        """The deposits that these neighbors have left."""
        return [one for bundle in _bundles(links) for one in bundle.deposits]

    def refund(self, link: Link) -> None:
        """Hand a neighbor that has restarted its last deposit."""
        if deposit := latest([*self.kept, *self.held([link])]).get(link.id):
            tell(0, [link], wire.REFUND, deposit)

    def awaits_refund(self, links: list[Link], now: float) -> bool:
        """Whether this agent has just restarted, and may yet learn that it is as it was."""
        if now >= self.listens_until or not self._work.keeps:
            return False
        has_refund = any(wire.REFUND in link.heard for link in links)
        return not (has_refund and self._work.is_running)

    @property
    def due(self) -> float:
        """When `leave` next has something to do."""
        return min(self._renewal_due, self._bundle_due)

    @property
    def _renewal_due(self) -> float:
        """When the deposit is to be renewed, if the iterate has moved since it was made."""
        own, solver = self._own, self._work.solver
        if not (own and solver and solver.deposits_midway) or self._modeled[0] is solver.x:
            return math.inf
        return own.taken_at + self._pause_s * bool(own.sample or self._count > _FIRST_TRIES)

    def former_stamps(self, links: list[Link], summary: Json | None) -> Stamps | None:
        """Those of this agent's last life, if it had the same data. Call it once."""
        work, self.listens_until = self._work, -math.inf
        refunds = (note.record for link in links if (note := link.heard.get(wire.REFUND)))
        former, solver = latest(refunds).get(work.assignment.id), work.solver
        if not (former and former.sample and solver and work.is_running and solver.forgets_nothing):
            return None
        if (former.units, former.summary) != (solver.plan.units, summary):
            return None
        point, then = former.sample.point, former.sample.totals
        with work.guarded():
            now = evaluate(solver.model.cost, Query(point, curvature=True))
            pairs = (
                (now.value, then.value),
                (now.gradient, then.gradient),
                (now.curvature, then.curvature),
            )
            if all(np.allclose(a, b, 0.0, _SAME * np.abs(b).max()) for a, b in pairs):
                return former.stamps
        return None

    def leave(self, stamps: Stamps, summary: Json, is_final: bool, now: float) -> None:
        """Renew this agent's deposit, at once if it is of other data or the run has ended."""
        work, own, tree = self._work, self._own, self._work.around.tree
        plan, solver = work.plan, work.solver
        terms = plan.terms if plan and solver and not work.trouble else (0, 0)
        is_urgent = not own or (own.stamps, own.units, own.agents) != (stamps, *terms)
        is_urgent |= is_final and not self._modeled[1]
        self._modeled = self._modeled[0], is_final
        if is_urgent or now >= self._renewal_due:
            self._count += 1
            version = work.around.port.incarnation, self._count
            self._own = own = Deposit(work.assignment.id, version, summary, stamps, now)
            self._modeled = work.x, is_final
            if solver and terms[0]:
                self._own = self._with_model(own, *terms)
        assert self._own
        if not self._alone or self._alone.deposits[0] is not self._own:
            self._alone = Deposits([self._own], [len(tree.neighbors)])
        first = [tree.up.parent] if tree.up.parent else tree.up.children[:1]
        others = [link for link in tree.neighbors if link not in first]
        tell(0, others, wire.DEPOSIT, self._alone, lazily_at=now)
        if is_urgent:  # One holder is enough until the next heartbeat.
            tell(0, first, wire.DEPOSIT, self._alone)
            self._bundle_due = now + self._pause_s / 2
        elif now >= self._bundle_due or self._bundle_due == math.inf:
            self._bundle_due, parts = math.inf, [self._alone, *_bundles(tree.up.children)]
            if parts != self._parts:
                self._parts, self._upward = parts, _most_exposed(parts)
            tell(0, first, wire.DEPOSIT, self._upward, lazily_at=now)

    def _with_model(self, bare: Deposit, units: int, agents: int) -> Deposit:
        deposit = replace(bare, units=units, agents=agents)
        assert self._work.solver
        try:
            with np.errstate(all="ignore"):
                self._work.solver.fill(deposit)
        except Exception:  # The run will meet that too, and report it.
            return replace(bare, units=units, agents=agents)
        return deposit
