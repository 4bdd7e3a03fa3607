"""The agents in virtual time. They exchange the same bytes as live ones; one seed, one trace."""

import heapq
import math
import random
from collections import defaultdict
from collections.abc import Callable

from agent_service.garbage import seldom_collected
from agent_service.host import Host
from agent_service.settings import Json
from peeropt.results.result import Result
from peeropt.running.collect import make_result
from peeropt.running.referee import Outcome, Referee
from peeropt.running.setup import Setup

TICK_S = 0.00025
_TRIP_TICKS = (3, 4, 5)  # Each agent's messages take one of these, about 1 ms. Computing is free.


class Simulation:
    """`observer` is called after every tick in which something happened."""

    @seldom_collected()
    def __init__(
        self, setup: Setup, observer: Callable[["Simulation"], None] | None = None
    ) -> None:
        self.setup, self.now, self._observer = setup, 0.0, observer
        self.hosts = {
            agent: Host(assignment, setup.sources[agent], 0.0, 1)
            for agent, assignment in setup.assignments.items()
        }
        draw = random.Random(setup.seed)
        self._trips = {agent: draw.choice(_TRIP_TICKS) for agent in self.hosts}
        self._tick = 0
        self._ticks = [0]  # A heap of the ticks in `_agenda`.
        # By tick: the agents that take a turn, each with the messages that reach it.
        self._agenda: dict[int, defaultdict[str, list[bytes]]] = {
            0: defaultdict(list, {agent: [] for agent in self.hosts})
        }
        self._alarms = dict.fromkeys(self.hosts, 0)

    def advance(self, until: float) -> None:
        """Play every tick up to that time."""
        last = math.floor(until / TICK_S + 1e-6)
        while self._ticks and self._ticks[0] <= last:
            self._play(heapq.heappop(self._ticks))
            if self._observer:
                self._observer(self)
        self._tick, self.now = max(self._tick, last), max(self.now, last * TICK_S)

    def add(self, host: Host) -> None:
        """Start one more agent. Its links must be added at both ends."""
        self.hosts[host.id], self._trips[host.id] = host, _TRIP_TICKS[1]
        self.wake(host.id)

    def wake(self, agent: str) -> None:
        """Give an agent a turn soon, after it was changed from outside."""
        self._alarms[agent] = self._tick + 1
        self._slot(self._tick + 1).setdefault(agent, [])

    def _slot(self, tick: int) -> defaultdict[str, list[bytes]]:
        if tick not in self._agenda:
            self._agenda[tick] = defaultdict(list)
            heapq.heappush(self._ticks, tick)
        return self._agenda[tick]

    def _play(self, tick: int) -> None:
        self._tick = tick
        now = self.now = tick * TICK_S
        for agent, arrivals in self._agenda.pop(tick).items():
            host, alarm = self.hosts[agent], self._alarms[agent]
            if not arrivals and alarm != tick:
                continue
            for data in arrivals:
                host.take(data, now)
            if sent := host.poll(now):
                slot = self._slot(tick + self._trips[agent])
                for recipient, data in sent:
                    slot[recipient].append(data)
            if host.deadline < math.inf:
                due = math.floor(max(host.deadline, now) / TICK_S) + 1
                if due < alarm or alarm <= tick:
                    self._alarms[agent] = due = max(due, tick + 1)
                    self._slot(due).setdefault(agent, [])

    def states(self, brief: bool = False) -> dict[str, Json]:
        return {agent: host.state(self.now, brief) for agent, host in self.hosts.items()}

    @seldom_collected()
    def run(self, on_progress: Callable[[Json], None] | None = None) -> Result:
        """Go on until the run is over. Raises InputError if the agents refuse their data."""
        referee = Referee(self.setup, self.setup.faults, self.now + self.setup.stop.seconds)
        outcome = None
        while outcome is None:
            self.advance(min(self.now + 0.004 + self.now / 200, referee.limit_s))
            if on_progress:
                on_progress(next(iter(self.hosts.values())).state(self.now, brief=True))
            outcome = self._judge(referee)
        witness = self.hosts[next(iter(outcome.members), next(iter(self.hosts)))]
        history = witness.agent.work.history.progress()
        return make_result(self.setup, outcome, self.states(), history, self.now)

    def _judge(self, referee: Referee) -> Outcome | None:
        if self.now + TICK_S > referee.limit_s:
            return referee.outcome(self.states(brief=True), referee.limit_s)
        if not referee.is_confirmed:
            if self.now > referee.settled_at + 2 * TICK_S:
                for agent in referee.confirmers(self.states(brief=True)):
                    self.hosts[agent].agent.recheck()
                    self.wake(agent)
            return None
        busy = (not host.is_halted and host.agent.is_at_work for host in self.hosts.values())
        return None if any(busy) else referee.outcome(self.states(brief=True), self.now)
