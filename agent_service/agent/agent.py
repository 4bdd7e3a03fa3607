"""One agent: it joins its links and its place in the tree to its work. No I/O.

A driver calls `receive` for each message, then `poll`, and `poll` again at `deadline`.

The method's own exchanges never wait for what follows here, which runs beside them on the tree:
a census goes up, a plan for those who were counted comes down, and the root calls for reports
until it has a verdict. An agent's status is derived from that, and stored nowhere:

    left          it is no member
    partitioned   the root misses some member, or a link that the method needs, or is out of reach
    converged     \\
    stopped        } the root's verdict, if it rests on a report of this agent's, and nothing has
    diverged      /  changed here since
    running       otherwise

Whatever changes here (a restart, new data, a request for a check) changes this agent's stamps in
the census, which is how the root learns that it must look again.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

from pydantic import ValidationError

from agent_service.agent import messages
from agent_service.agent.keeping import Keeper
from agent_service.agent.member import Member
from agent_service.agent.root import Root
from agent_service.agent.work import Work
from agent_service.assignment import Assignment
from agent_service.errors import InputError, MessageError
from agent_service.exchange import allreduce
from agent_service.exchange.sums import with_z
from agent_service.limits import DENSE_VARIABLES
from agent_service.methods import Choice
from agent_service.network import wire
from agent_service.network.link import Link, Port, slot_of
from agent_service.network.members import Absences, Roster
from agent_service.network.neighbor import Neighbor
from agent_service.network.neighborhood import Neighborhood
from agent_service.network.tree import GRACE_S, NO_TREE, Place, Tree
from agent_service.numerics.packing import load
from agent_service.problems.base import Site
from agent_service.settings import explain

_LATE_S = 0.02  # A turn this late means that the agent itself was not listening.
_ABSENT_S = 0.5  # And one this late, that it may have missed news of the members.
_SLOWEST_BYTES_S = 30e3  # A link is given time to carry the largest message at this rate.
_RECORDS: dict[int, type] = {
    wire.PLACE: Place,
    wire.CENSUS: messages.Census,
    wire.PLAN: messages.Plan,
    wire.CALL: messages.Call,
    wire.REPORT: messages.Report,
    wire.NOTICE: messages.Notice,
    wire.DEPOSIT: messages.Deposits,
    wire.REFUND: messages.Deposit,
}
_NO_NEWS = None, None, None


class Agent:
    """`incarnation` must be greater than in any earlier life of this agent."""

    def __init__(
        self,
        assignment: Assignment,
        choice: Choice,
        site: Site,
        now: float,
        incarnation: int,
        checkpoint: messages.Checkpoint | None = None,
        changes: Mapping[str, int] | None = None,
    ) -> None:
        self.id, self.assignment = assignment.id, assignment
        interval_s, scale = choice.interval_ms / 1e3, assignment.timeout_scale
        self.port = Port(assignment.run_and_start, self.id, incarnation, interval_s, scale)
        self.roster = Roster(assignment.members, changes or {})
        self.neighborhood = Neighborhood(
            self.port, self.roster, assignment.neighbors, assignment.phase_ms / 1e3, now
        )
        self.links, self._active = self.neighborhood.links, self.neighborhood.active
        place = assignment.tree, assignment.depth, assignment.directed
        self.tree = Tree(self.port, self._active, *place, now)
        if self.tree.id == NO_TREE and self.id == assignment.members[0] and now <= GRACE_S:
            self.tree.elect(now)
        self.work = Work(assignment, choice, site, checkpoint, self.port, self.tree)
        self.keeper = Keeper(self.work, now)
        self.member = Member(self.work, self.keeper)
        self.root: Root | None = None
        self._absences = Absences(assignment.stop.remove_after_s, self.roster, scale)
        self._tag = self.tree.tag
        self._news: tuple = _NO_NEWS  # The root's, as last passed on.
        self.deadline = self._tree_due = now
        for link in self._active if now > GRACE_S else ():
            link.post(wire.Payload(wire.HELLO))  # The run is under way: ask for its plan.

    @property
    def is_member(self) -> bool:
        return not self.roster.is_out(self.id)

    @property
    def status(self) -> str:
        member = self.member
        if not self.is_member:
            return "left"
        if member.missing or member.hold or self.tree.cut_off_at:
            return "partitioned"
        return member.verdict.status if member.verdict else "running"

    @property
    def is_at_work(self) -> bool:
        """Whether it has yet to go as far as it can with the members that it hears."""
        return self.is_member and self.member.verdict_at is None and not self.tree.cut_off_at

    @property
    def away(self) -> list[str]:
        """The members that are silent, whether or not their models are kept."""
        if not self.keeper.notice:
            return self.member.missing
        kept = [one.agent for one in self.keeper.kept if not self.roster.is_out(one.agent)]
        return list(dict.fromkeys(self.member.missing + kept)) if kept else self.member.missing

    def terms(self) -> Assignment:
        """The assignment, with the links and the place in the tree as they are now."""
        tree, neighbors = self.tree, []
        is_placed = tree.is_attached and self.is_member and not self.assignment.directed
        for link in list(self.links.values()):
            kin = tree.kin(link) if is_placed else None
            neighbors.append(link.neighbor.model_copy(update={"kin": kin}))
        place = {"tree": tree.id, "depth": tree.up.depth} if is_placed else {"tree": NO_TREE}
        return self.assignment.model_copy(update={"neighbors": neighbors, **place})

    def receive(self, message: wire.Message, now: float) -> None:
        """Raises MessageError, having changed nothing, if the message is not acceptable."""
        route, envelope, payload, version = message
        link = self.neighborhood.link_for(route)
        if version < wire.VERSION:
            link.outdated = link.outdated or envelope.incarnation > link.incarnation
            return
        record = _read(payload) if payload.kind in _RECORDS else None
        if envelope.addressee > self.port.incarnation:
            # The clock went back across a restart: the neighbor knows a later self than this.
            self.port.incarnation = envelope.addressee + 1
        if link.is_stale(envelope):
            return link.prompt()
        slot, was_up = slot_of(payload), link.liveness.up
        is_news = slot > wire.PROBE and link.is_news(envelope, slot)
        schedule = self.work.schedule_for(payload.tag) if is_news and slot >= wire.SUMS else None
        if schedule:
            schedule.check(link, payload)
        if has_restarted := link.hear(envelope, slot, now):
            self.member.meet_again(link)
        if has_restarted or link.liveness.up != was_up:
            self._stir()
        if is_news and slot >= wire.SUMS:
            link.heard[slot] = (
                with_z(payload, link.heard.get(slot)) if slot == wire.SUMS else payload
            )
            if schedule:
                schedule.receive(link, payload, now)
        elif is_news:
            self._take_record(link, payload, record, now)

    def _take_record(self, link: Link, payload: wire.Payload, record: object, now: float) -> None:
        if isinstance(record, Place):
            self.tree.hear(link, record)
            if self.roster.merge(record.changes):
                self.neighborhood.follow_roster(now)
        elif payload.kind == wire.HELLO:
            self.member.greet(link)
        else:
            link.heard[payload.kind] = allreduce.Note(payload.tag, record)
        if payload.kind != wire.DEPOSIT or link in self.tree.up.children:
            self._stir()

    def poll(self, now: float) -> list[tuple[str, bytes]]:
        """Do all that is due, set `deadline`, and return the messages to send, by recipient."""
        work, neighborhood = self.work, self.neighborhood
        if (late_s := now - self.deadline) > _LATE_S:
            neighborhood.excuse(late_s, now)
            if late_s > _ABSENT_S:
                self._absences.forget()
        if now >= work.site.renews_at:
            work.renew_site(now)
        if now >= neighborhood.due and neighborhood.expire(now):
            self._stir()
        self._iterate(now)
        if self.root:
            self.root.poll(now)
        while self._has_tree_work(now):
            self._coordinate(now)
        self.tree.beat(now)
        sent = neighborhood.flush(now)
        due = min(neighborhood.due, self._tree_due, work.site.renews_at)
        if self.root:
            due = min(due, self.root.due)
        for solver in () if self.member.is_halted else work.running:
            due = min(due, solver.due)
        self.deadline = max(due, now)
        return sent

    def _iterate(self, now: float) -> None:
        work, member = self.work, self.member
        for solver in () if member.is_halted else work.running:
            if now >= solver.due and work.is_running:
                work.poll(solver, now)
                if member.can_answer():
                    self._stir()
                if work.keeps:
                    self._tree_due = min(self._tree_due, member.due(now))

    def _has_tree_work(self, now: float) -> bool:
        root = self.root
        return now >= self._tree_due or bool(
            root and (now >= root.due or root.news() != self._news)
        )

    def _coordinate(self, now: float) -> None:
        """Bring all that goes up and down the tree into line with what has been heard."""
        tree, member = self.tree, self.member
        self._tree_due = math.inf
        if self.is_member:
            self._mend_tree(now)
        for link in self.links.values():
            tree.tell(link, self.roster.changes, now)
        if not self.is_member:
            self.root = None
            return member.withdraw()
        root, census = self.root, member.count(self._obstacles(), now)
        if root:
            if census:
                root.count(census, now)
            root.poll(now)
        plan, call, notice = self._news = root.news() if root else _NO_NEWS
        member.take_plan(plan, self.roster.changes)
        member.take_notice(notice, now)
        member.take_call(call, now)
        self._run_solver(now)
        if (report := member.report()) and root:
            root.hear(report, now)
            root.poll(now)
        member.deposit(now)
        if member.verdict or self.work.choice.moving:  # The latter never has a verdict.
            for link in self._active:
                link.liveness.relax()
        overdue, due = self._absences.overdue(self.away, now)
        if overdue:
            self.set_members(dict.fromkeys(overdue, False), now)
        self._tree_due = min(self._tree_due, due, member.due(now))

    def _mend_tree(self, now: float) -> None:
        tree = self.tree
        tree.mend(now)
        self._tree_due = tree.due
        if tree.tag != self._tag:
            self._tag, self.root = tree.tag, None
            self.member.enter_tree()
        if tree.is_root and not self.root:
            self.root = Root(self.work, self.roster, self.keeper, self.member.conclusion, now)

    def _obstacles(self) -> list[str]:
        if not self.work.needs_everyone:
            return []
        return [f"Agent {self.id} waits for {link.id}." for link in self._active if not link.up]

    def _run_solver(self, now: float) -> None:
        work, plan, notice = self.work, self.work.plan, self.keeper.notice
        if plan is None or not self.member.is_planned_for:
            return
        if work.model:
            self.port.transfer_s = _largest_message(len(work.model.start)) / _SLOWEST_BYTES_S
        height = notice.height if notice and notice.version > plan.version else plan.height
        if work.attend(height, self.root.kept if self.root else (), now):
            self.member.disturb("lives")
            self._stir()
        self._iterate(now)

    def recheck(self) -> None:
        """See to it that the next verdict rests on a look made after now."""
        self.member.disturb()
        self._stir()

    def set_members(self, present: Mapping[str, bool], now: float) -> None:
        """Admit or remove agents, this one too. The news spreads by itself."""
        changed = [self.roster.set(agent, is_in) for agent, is_in in present.items()]
        if any(changed):
            self.neighborhood.follow_roster(now)
            self.recheck()

    def replace_site(self, site: Site) -> None:
        """Go on with new data. The others need not start again."""
        self.work.replace_site(site)
        self.member.disturb("data")
        self._stir()

    def add_link(self, neighbor: Neighbor, now: float) -> None:
        """Both ends must add it. Raises InputError where mixing weights cannot change."""
        if neighbor.id == self.id:
            raise InputError("an agent cannot be its own neighbor")
        if known := self.links.get(neighbor.id):
            place = {"url": neighbor.url, "key": neighbor.key or known.neighbor.key}
            known.neighbor = known.neighbor.model_copy(update=place)
        else:
            self._rewire(partial(self.neighborhood.connect, neighbor, now), now)

    def drop_link(self, neighbor: str, now: float) -> None:
        if neighbor in self.links or self.work.needs_everyone:
            self._rewire(partial(self.neighborhood.disconnect, neighbor), now)

    def _rewire(self, change: Callable[[], object], now: float) -> None:
        if self.work.needs_everyone:
            raise InputError("links can change only in the async schedule, with one shared block")
        change()
        self.neighborhood.follow_roster(now)
        if self.is_member:
            self.tree.elect(now)
        self.member.disturb("lives")
        self._stir()

    def _stir(self) -> None:
        """Have the next `poll` attend to the tree."""
        self._tree_due = -math.inf


def _largest_message(variables: int) -> int:
    """In bytes: half a Hessian, and four vectors."""
    return 8 * (min(variables, DENSE_VARIABLES) ** 2 // 2 + 4 * variables)


def _read(payload: wire.Payload) -> object:
    try:
        return load(_RECORDS[payload.kind], payload.note, payload.numbers)
    except ValidationError as error:
        raise MessageError(explain(error, "note")) from None
