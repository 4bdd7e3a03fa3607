"""Seeded chaos: draw a problem, a graph, a method and faults; check throughout; compare at the end.

python tests/chaos.py 0 5000     # those seeds, on every core
python tests/chaos.py 17         # replay one, and print its scenario
"""

import json
import sys
import tempfile
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
from chaos_draws import Draw
from pooled import relative_error

from agent_service.agent.solvers.mixing import Gossiped
from agent_service.agent.solvers.relayed import Relayed
from agent_service.host import Host
from agent_service.methods.nrc import Nrc
from agent_service.network.members import Roster
from agent_service.network.neighbor import Neighbor
from agent_service.problems.base import WHOLE, Source
from peeropt.running.simulator import Simulation

TOLERANCE = 1e-8
ACCEPTED = 10 * TOLERANCE


def conservation_errors(simulation):
    """For each gossip epoch that all its agents are still in, with no restart: how far holdings
    and shares in flight are from (sum of the signals, number of agents), relatively."""
    epochs = defaultdict(dict)
    for name, host in simulation.hosts.items():
        if isinstance(solver := host.agent.work.solver, Gossiped) and host.agent.member.stamps:
            epochs[solver.schedule.tag][name] = host.agent
    for agents in epochs.values():
        work = next(iter(agents.values())).work
        lives = sum(agent.member.stamps.lives for agent in agents.values())
        if lives != work.plan.stamps.lives or work.model.blocks:
            continue
        held = {name: agent.work.solver.schedule for name, agent in agents.items()}
        parts = [schedule.holding.numbers for schedule in held.values()]
        lanes = {(a, link.id): lane for a, s in held.items() for link, lane in s.lanes.items()}
        for (here, there), lane in lanes.items():
            if lane.offer is not None:
                far = lanes.get((there, here))
                parts.append(far.answer if far and far.seq == lane.seq else lane.offer)
        total = np.sum([part for part in parts if len(part)], axis=0)
        signals = [agent.work.solver.method.own for agent in agents.values()]
        scale = np.abs(signals).max() + np.abs(work.solver.method.context.guide.diagonal).max()
        drift = np.abs(total[: len(signals[0])] - np.sum(signals, axis=0)).max()
        yield max(abs(total[-1] - len(held)), drift / scale)


class Trial:
    def __init__(self, seed, folder):
        self.draw = Draw(seed, folder, TOLERANCE)
        self.rng, self.case = self.draw.rng, self.draw.case
        self.checks = Counter()
        self.optimum = cache(self.case.optimum)
        self.gone = set(self.draw.leavers)
        self._believed, self._ticks, self._older_optima = {}, 0, []
        self._counting, self._updated_under = {}, {}
        self.simulation = Simulation(self.draw.setup(), self.watch)

    def error(self, state, optimum):
        x = dict(zip(state["names"], state["x"], strict=True))
        if self.case.is_partial:  # A result has no value for a variable whose holders have gone.
            x = optimum | {name: x[name] for name in optimum.keys() & x.keys()}
        return relative_error(list(x.values()), [optimum[name] for name in x])

    def watch(self, simulation):
        """After every tick: no agent says `converged` of a wrong answer, and no share is lost."""
        self._ticks += 1
        for error in conservation_errors(simulation) if self._ticks % 8 == 0 else ():
            self.checks["conservation"] += 1
            assert error < 1e-9, f"the trackers are off by {error:.1e} at {simulation.now} s"
        for name, host in simulation.hosts.items():
            self.check_counted_once(host)
            verdict = host.agent.member.verdict
            if verdict and self._believed.get(name) is not verdict and not host.is_halted:
                self._believed[name] = verdict
                if (state := host.state(simulation.now))["status"] == "converged":
                    self.check_claim(name, state)

    def check_counted_once(self, host):
        """In a sum of squares, the intercept's curvature counts the rows. No total has too many."""
        solver = host.agent.work.solver
        is_squares = self.case.problem["kind"] == "least_squares" and not self._older_optima
        if not (is_squares and isinstance(solver, Relayed) and isinstance(solver.method, Nrc)):
            return
        if solver is not self._counting.get(host.id):
            self._counting[host.id], original = solver, solver._follow

            def follow(step):  # The plan may change later in the tick, so note that of the update.
                self._updated_under[solver] = solver.plan
                original(step)

            solver._follow = follow
        if plan := self._updated_under.pop(solver, None):
            members = set(Roster(host.assignment.members, plan.changes).members()) - {*plan.absent}
            rows = sum(len(self.simulation.hosts[one].agent.work.site.rows) for one in members)
            each = solver.model.cost.hessian(solver.x)[-1, -1] / len(host.agent.work.site.rows)
            counted = plan.agents * solver.method.trace()[1][-1] / each
            assert counted < rows + 0.5, f"agent {host.id} counts {counted:.0f} rows of {rows}"
            self.checks["counted"] += 1

    def check_kept(self):
        """Agents go down all the time, for longer than the timeout too. That allows a verdict."""
        self.simulation.advance(self.draw.CHURN_S - 1)
        assert self.checks["claims"], "there was no verdict under churn"
        self.checks["kept"] += 1

    def check_claim(self, name, state):
        """News of another site's new data takes time, so an answer to the old is no falsehood."""
        members = tuple(map(str, state["members"]))
        optima = [self.optimum(members)] + [
            one[members] for one in self._older_optima if members in one
        ]
        error = min(self.error(state, optimum) for optimum in optima)
        self.checks["claims"] += 1
        assert error < ACCEPTED, f"agent {name} claims {error:.1e} as converged"

    def check_progress(self):
        """Some agents are down for long: the rest must reach their own optimum in the meantime."""
        simulation, (start, down) = self.simulation, self.draw.outage
        simulation.advance(start + self.draw.OUTAGE_S - 1)
        graph = self.draw.graph.copy()
        graph.remove_nodes_from(down)
        for group in nx.strongly_connected_components(graph):
            # One-way links may leave several groups, of which only one has a root.
            if len(group) > (
                len(graph) - 1 if simulation.setup.network.directed else len(graph) / 2
            ):
                members = tuple(name for name in simulation.hosts if name in group)
                for name in members:
                    state = simulation.hosts[name].state(simulation.now)
                    assert state["status"] == "partitioned", f"agent {name} is {state['status']}"
                    assert tuple(map(str, state["members"])) == members, state["members"]
                    error = self.error(state, self.optimum(members))
                    assert error < 1e-6, f"without {down}, agent {name} is off by {error:.1e}"
                self.checks["progress"] += 1

    def check_churn(self):
        """Some agent has been down at every moment: the rest must have kept all the data."""
        simulation = self.simulation
        simulation.advance(self.draw.churn_until - 1)
        states = [s for s in simulation.states().values() if s["status"] != "crashed"]
        # An agent that came back as its only neighbor went down has had nobody to ask.
        states = [s for s in states if s["x"] or len(s["neighbors"]) > 1]
        assert all(state["x"] and state["y"] for state in states), "an agent has no iterate"
        optimum = self.optimum(tuple(simulation.hosts))
        worst = max(self.error(state, optimum) for state in states)
        assert worst < 1e-6, f"under churn an agent is off by {worst:.1e}"
        self.checks["progress"] += 1

    def operate(self):
        """What an operator may do, at any moment."""
        simulation, now = self.simulation, self.simulation.now
        able = [h for h in simulation.hosts.values() if not h.is_halted and h.id not in self.gone]
        able = [host for host in able if host.id not in self.draw.unsteady]
        if len(able) < 2:
            return
        here, there = (able[k] for k in self.rng.permutation(len(able))[:2])
        action, graph = self.draw.pick(self.draw.operations), self.draw.graph
        if action == "reload":
            everyone = {tuple(map(str, s["members"])) for s in simulation.states().values()} - {()}
            self._older_optima.append({members: self.optimum(members) for members in everyone})
            self.case.change(here.id)
            self.optimum.cache_clear()
            here.reload(now)
        elif action == "link" and there.id not in here.agent.links:
            self.link(here, there)
        elif action == "drop" and self.stays_connected(edge=(here.id, there.id)):
            for host, other in ((here, there), (there, here)):
                host.agent.drop_link(other.id, now)
            graph.remove_edges_from([(here.id, there.id), (there.id, here.id)])
        elif action == "remove" and len(able) > 2 and self.stays_connected(without=there.id):
            self.gone.add(there.id)
            for host in able:
                host.agent.set_members({there.id: False}, now)
                simulation.wake(host.id)
        elif action == "join":
            self.join(here)
        else:
            return
        self.checks[action] += 1
        simulation.wake(here.id)
        simulation.wake(there.id)

    def stays_connected(self, edge=(), without=None):
        graph = self.draw.graph.copy()
        graph.remove_edges_from([edge, edge[::-1]] if edge else [])
        graph.remove_nodes_from([without, *self.gone])
        return nx.is_strongly_connected(graph)

    def link(self, here, there):
        for host, other in ((here, there), (there, here)):
            link = Neighbor(id=other.id, initiates=host is here, shares={WHOLE: 0.2})
            host.agent.add_link(link, self.simulation.now)
            self.draw.graph.add_edge(host.id, other.id)

    def join(self, sponsor):
        simulation, name = self.simulation, str(len(self.simulation.hosts))
        roster = Roster(sponsor.assignment.members, sponsor.agent.roster.changes)
        roster.set(name, True)
        terms = sponsor.terms().for_newcomer(name, int(name), [])
        source = Source(self.case.add_site())
        simulation.add(Host(terms, source, simulation.now, 1, None, roster.changes))
        self.link(sponsor, simulation.hosts[name])

    def play(self):
        draw, simulation = self.draw, self.simulation
        if draw.outage:
            self.check_progress()
        elif draw.churns_alone:
            self.check_kept()
        elif draw.churn_until:
            self.check_churn()
        else:
            for _ in range(self.rng.integers(3)):
                simulation.advance(simulation.now + 10 ** self.rng.uniform(-2.5, 0.3))
                self.operate()
        self.compare(simulation.run())
        self.operate()
        self.compare(simulation.run())

    def compare(self, result):
        assert result.status == "converged", result.message
        members = tuple(name for name in self.simulation.hosts if name not in self.gone)
        assert tuple(map(str, result.members)) == members, result.members
        optimum, states = self.optimum(members), self.simulation.states()
        for state in ({"x": result.solution, "names": result.names}, *map(states.get, members)):
            assert self.error(state, optimum) < ACCEPTED
        self.checks[result.details["mixing"] or result.details["solved_by"]] += 1


def play(seed, show=False):
    """Raises AssertionError, with the command that replays it. Returns counts of the checks."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            trial = Trial(seed, Path(folder))
            if show:
                print(json.dumps(trial.draw.settings))
            trial.play()
        except Exception as error:
            raise AssertionError(f"{error!r}; replay: python tests/chaos.py {seed}") from error
    return trial.checks


def _attempt(seed):
    try:
        return play(seed) + Counter(passed=1)
    except AssertionError as error:
        print(error, flush=True)
        return Counter(failed=1)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        print(dict(play(int(sys.argv[1]), show=True)))
    else:
        from joblib import Parallel, delayed

        seeds = range(int(sys.argv[1]), int(sys.argv[2]))
        tally = sum(Parallel(-1, "multiprocessing")(map(delayed(_attempt), seeds)), Counter())
        print(dict(tally))
        sys.exit(bool(tally["failed"]))
