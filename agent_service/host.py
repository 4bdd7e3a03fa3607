"""An agent under faults. Both drivers run this, so a fault means the same in each. No I/O."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from agent_service.agent import Agent
from agent_service.agent.messages import Checkpoint
from agent_service.assignment import Assignment
from agent_service.errors import MessageError
from agent_service.methods import choose_method
from agent_service.network import wire
from agent_service.network.faults import Fault
from agent_service.network.injector import MOST_DELAYED, Injector
from agent_service.new_rows import as_posted, check_fit, open_rows
from agent_service.problems import parse_problem
from agent_service.problems.base import Site, Source
from agent_service.settings import Json
from agent_service.state import BLANK, brief_state, vectors

_SHORTEST_TURN_S = 1e-3  # What a `slow` fault multiplies, where a real turn is shorter.


@dataclass
class Counters:
    messages_sent: int = 0
    bytes_sent: int = 0
    messages_received: int = 0
    messages_refused: int = 0
    repeats: int = 0


class Host:
    """Bytes in and bytes out, for one agent. `now` is in seconds from the start of the run."""

    def __init__(
        self,
        assignment: Assignment,
        source: Source,
        now: float,
        incarnation: int,
        checkpoint: Checkpoint | None = None,
        changes: Mapping[str, int] | None = None,
    ) -> None:
        """Raises InputError."""
        self.id, self._source = assignment.id, source
        self._take_up(assignment)
        self._posted: bytes | None = None  # A table that stands in for the source's rows.
        self.agent = self._new_agent(now, incarnation, checkpoint, changes)
        self.counters = Counters()
        self.deadline = now
        self.turn_s = 0.0  # How long the driver found the last turn to take.
        self.is_halted = False  # By a pause or a crash.
        self._injector = Injector(self.id, assignment.seed)
        self._busy_until = -math.inf
        self._held: list[wire.Message] = []  # Arrived while a slow turn lasted.
        for fault in assignment.faults:
            self.add_fault(fault, 0.0)

    def _take_up(self, assignment: Assignment) -> None:
        self.assignment, self._problem = assignment, parse_problem(assignment.problem)
        self._choice = choose_method(assignment.method, self._problem)
        self._varies = self._choice.schedule == "async" and any(
            len(neighbor.gives) > 1 for neighbor in assignment.neighbors
        )

    def _new_agent(
        self,
        now: float,
        incarnation: int,
        checkpoint: Checkpoint | None,
        changes: Mapping[str, int] | None,
    ) -> Agent:
        site = self.open_site(self.assignment)
        return Agent(self.assignment, self._choice, site, now, incarnation, checkpoint, changes)

    def _open(self, assignment: Assignment, table: bytes | None) -> Site:
        is_same = assignment.problem is self.assignment.problem
        problem = self._problem if is_same else parse_problem(assignment.problem)
        seat = assignment.seat(problem)
        if table is None:
            return self._source.site(problem, seat)
        return open_rows(problem, self._source, seat, table)

    @property
    def faults(self) -> dict[int, Fault]:
        """Those that act now or will, by id."""
        return self._injector.faults

    def add_fault(self, fault: Fault, now: float) -> int:
        """Schedule a fault, whose `start_s` counts from `now`, and return its id."""
        self.deadline = -math.inf
        return self._injector.add(fault, now)

    def remove_fault(self, number: int) -> bool:
        self.deadline = -math.inf
        return self._injector.remove(number)

    def open_site(self, assignment: Assignment) -> Site:
        """This site's data, for `start_over`. It may be called during a turn. Raises InputError."""
        return self._open(assignment, self._posted)

    def start_over(self, assignment: Assignment, site: Site, now: float) -> None:
        """Begin again from nothing but the members, the links and the faults."""
        incarnation, changes = self.agent.port.incarnation + 1, self.agent.roster.changes
        self._take_up(assignment)
        self.agent = Agent(assignment, self._choice, site, now, incarnation, None, changes)
        self._held, self.deadline = [], now

    def read_data(self) -> Site:
        """This site's data, for `reload`. It may be called during a turn. Raises InputError."""
        return self._source.site(self._problem, self.assignment.seat(self._problem))

    def reload(self, now: float, site: Site | None = None) -> None:
        """Go on with this site's data as it is now. On an InputError the old data stays."""
        self.agent.replace_site(site or self.read_data())
        self._posted = None

    def replace_rows(self, table: bytes) -> None:
        """Go on with these rows, until a reload or a crash. On an InputError the old ones stay."""
        work, conclusion = self.agent.work, self.agent.member.conclusion
        site = self._open(self.assignment, table)
        if not (conclusion and conclusion.bad_input):  # Else the old rows may be the misfits.
            check_fit(work.site, site, not self._choice.options.tuned)
        self.agent.replace_site(site)
        self._posted = table

    def terms(self) -> Assignment:
        return self.agent.terms()

    def receive(self, data: bytes, now: float) -> None:
        """Raises MessageError, having changed nothing but a count."""
        try:
            message = wire.decode(data)
            if now >= self._injector.due:
                self._update_faults(now)
            if not self._injector.acting or self._admits(message, now):
                self.agent.receive(message, now)
        except MessageError:
            self.counters.messages_refused += 1
            raise
        self.counters.messages_received += 1

    def take(self, data: bytes, now: float) -> None:
        """`receive`, where there is no one to tell of a refusal: it is only counted."""
        try:  # noqa: SIM105 (`suppress` would cost as much as the checksum)
            self.receive(data, now)
        except MessageError:
            pass

    def _admits(self, message: wire.Message, now: float) -> bool:
        self.agent.neighborhood.link_for(message.route)  # A stranger is refused under any fault.
        if self.is_halted or self._injector.cuts_off(message.route[1]):
            return False
        if now < self._busy_until:
            if len(self._held) < MOST_DELAYED:
                self._held.append(message)
            return False
        return True

    def poll(self, now: float) -> list[tuple[str, bytes]]:
        """Take a turn, set `deadline`, and return each message to send with its recipient."""
        injector = self._injector
        if now >= injector.due:
            self._update_faults(now)
        sent = self._turn(now) if not self.is_halted and now >= self._busy_until else []
        if not (injector.faults or self._varies or injector.delayed):
            self.deadline = self.agent.deadline
            return sent
        for recipient, data in sent:
            injector.send(recipient, data, self._next_phase(recipient, now))
        sent = injector.release(now)
        due = -math.inf if self._held else self.agent.deadline
        self.deadline = min(
            math.inf if self.is_halted else max(due, self._busy_until),
            injector.due,
            injector.delayed[0][0] if injector.delayed else math.inf,
        )
        return sent

    def _turn(self, now: float) -> list[tuple[str, bytes]]:
        counters, port = self.counters, self.agent.port
        if self._held:
            held, self._held = self._held, []
            for message in held:
                try:
                    self.agent.receive(message, now)
                except MessageError:
                    counters.messages_refused += 1
        sent = self.agent.poll(now)
        counters.messages_sent += len(sent)
        for _, data in sent:
            counters.bytes_sent += len(data)
        counters.repeats, port.repeats = counters.repeats + port.repeats, 0
        if "slow" in self._injector.kinds:
            extra = self._injector.slowness() - 1
            self._busy_until = now + extra * max(self.turn_s, _SHORTEST_TURN_S)
        return sent

    def _update_faults(self, now: float) -> None:
        before = self._injector.kinds
        self._injector.update(now)
        kinds = self._injector.kinds
        self.is_halted = "pause" in kinds or "crash" in kinds
        if "slow" not in kinds:
            self._busy_until = -math.inf
        if "crash" in before - kinds:
            # Only what a real agent has on its disk survives, and not even its last iterate.
            self.assignment, self._posted = self.terms(), None
            incarnation, changes = self.agent.port.incarnation + 1, self.agent.roster.changes
            self.agent, self._held = self._new_agent(now, incarnation, None, changes), []
        if "leave" in before ^ kinds:
            self.agent.set_members({self.id: "leave" in before}, now)

    def _next_phase(self, recipient: str, now: float) -> float:
        """On a time-varying graph, a message waits until its link next exists."""
        link = self.agent.links.get(recipient)
        if not (self._varies and link):
            return now
        exists = link.neighbor.gives if link.gives else link.neighbor.takes
        phase_s = self.assignment.phase_ms / 1e3
        phase = int(now / phase_s)
        ahead = next(k for k in range(len(exists)) if exists[(phase + k) % len(exists)])
        return max((phase + ahead) * phase_s, now)

    def state(self, now: float, brief: bool = False) -> Json:
        """What `GET /v1/state` shows."""
        state = brief_state(self.agent, now) | vars(self.counters)
        state |= {
            "run": self.assignment.run,
            "start": self.assignment.start.number,
            "start_s": self.assignment.start.at_s,
            "part": self.assignment.members[0],
            "kind": self._problem.kind,
            "method": self._choice.name,
            "schedule": self._choice.schedule,
            "seconds": now,
            "position": self.assignment.position,
            "faults": sorted(self._injector.kinds),
        }
        crashed = "crash" in self._injector.kinds
        if self.is_halted:
            state |= {"status": "crashed" if crashed else "paused", "message": ""}
        for link in state["neighbors"] if self.is_halted else ():
            link["health"] = "unused" if link["health"] == "unused" else "down"
        state |= BLANK | ({} if brief or crashed else vectors(self.agent, state["kept"]))
        return state if self._posted is None else as_posted(state)
