"""The `rounds` schedule in lockstep, with no messages or faults: for studies of a method.

Sites, models, methods and weights are the agents' own. Nothing stops a sweep at a tolerance, and
nothing slows an automatic step that stalls.
"""

import operator
from functools import reduce

import numpy as np
from scipy import sparse

from agent_service.agent.solvers.mixing import context_for
from agent_service.errors import InputError
from agent_service.methods.base import Guide, Heard, Method
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.problems.base import WHOLE, Model, Site
from agent_service.problems.evaluation import Query, Sample, evaluate
from agent_service.settings import Json
from peeropt.running.setup import Setup

_OVERFLOW = 1e150  # The square of a larger number may not be finite.


class Sweep:
    """One run. `starts`, of shape (agents, variables) and in the user's units, replaces the
    problem's own. Raises InputError."""

    def __init__(self, setup: Setup, starts: Matrix | None = None) -> None:
        choice = setup.choice
        needs_root = choice.options.coordinated or choice.options.hands_over
        if choice.schedule != "rounds" or needs_root or setup.faults:
            raise InputError(
                'a sweep needs schedule = "rounds", no faults, and a method that only exchanges'
            )
        if any(assignment.holders for assignment in setup.assignments.values()):
            raise InputError("a sweep cannot run localized blocks. Use `simulate`.")
        sites, agreed = open_sites(setup)
        self.models = [site.model(agreed, len(sites)) for site in sites.values()]
        points = [model.start for model in self.models]
        if starts is not None:
            points = [m.from_user(np.array(x)) for m, x in zip(self.models, starts, strict=True)]
        query = Query(points[0], curvature=True)
        totals = reduce(operator.add, (evaluate(model.cost, query) for model in self.models))
        guide = Guide.of(Sample(points[0], totals), len(sites))
        warm = starts is None and not choice.options.tuned
        self.methods = [
            method_of(setup, agent, model, points[0] if warm else point, guide, warm)
            for agent, model, point in zip(sites, self.models, points, strict=True)
        ]
        self._mixing, self._sources = zip(*_phases(setup), strict=True)
        self._recurrences = [method.rounds() for method in self.methods]
        self._said: list[Vector] = []
        self._round = 0

    @property
    def x(self) -> Matrix:
        """Every agent's iterate, in working units."""
        return np.array([method.x for method in self.methods])

    def advance(self, disturbance: Matrix | None = None) -> bool:
        """Play one round, adding `disturbance` to the mixed messages. False after an overflow."""
        with np.errstate(all="ignore"):
            said = self._said or [next(recurrence) for recurrence in self._recurrences]
            phase = self._round % len(self._mixing)
            mixed = self._mixing[phase] @ np.array(said, float)
            if not np.abs(mixed).max() < _OVERFLOW:
                return False
            if disturbance is not None:
                mixed += disturbance
            self._round, self._said = self._round + 1, []
            agents = zip(self.methods, self._recurrences, mixed, self._sources[phase], strict=True)
            for method, recurrence, mean, sources in agents:
                method.updates += 1
                heard = Heard(mean, {name: said[place] for name, place in sources})
                self._said.append(recurrence.send(heard))
        return True

    def run(self, rounds: int) -> Matrix:
        """The iterates now and after each round, (rounds + 1, agents, variables), in the user's
        units; NaN after an overflow."""
        trace = np.full((rounds + 1, *self.x.shape), np.nan)
        trace[0] = self.x
        for number in range(1, rounds + 1):
            if not self.advance():
                break
            trace[number] = self.x
        return self.to_user(trace)

    def to_user(self, points: Matrix) -> Matrix:
        """`Model.to_user` along the last axis."""
        to_user, size = self.models[0].to_user, points.shape[-1]
        origin = to_user(np.zeros(size))
        linear = np.array([to_user(unit) - origin for unit in np.eye(size)])
        if not origin.any() and np.array_equal(linear, np.eye(size)):
            return points
        return points @ linear + origin


def open_sites(setup: Setup) -> tuple[dict[str, Site], Json]:
    """Each agent's site, and the preprocessing on which they would agree."""
    sites = {
        agent: setup.problem.open(setup.sources[agent], assignment.seat())
        for agent, assignment in setup.assignments.items()
    }
    first = next(iter(sites.values()))
    summary = reduce(first.merge, (site.summary() for site in sites.values()))
    return sites, first.agree(summary, len(sites), not setup.choice.options.tuned)


def method_of(
    setup: Setup,
    agent: str,
    model: Model,
    x: Vector,
    guide: Guide | None = None,
    warm: bool = False,
) -> Method:
    """The agent's method, about to start from `x`."""
    context = context_for(setup.assignments[agent], model, len(setup.assignments))
    context.guide, context.warm = guide, warm
    return setup.choice.method.create(context, setup.choice.options, x)


def _phases(setup: Setup) -> list[tuple[sparse.csr_array, list[list[tuple[str, int]]]]]:
    """For each phase: the mixing matrix, and the id and place of those that each agent hears."""
    places = {agent: place for place, agent in enumerate(setup.assignments)}
    phases = []
    for phase in range(len(setup.network.phases)):
        entries, sources = [], []
        for row, assignment in enumerate(setup.assignments.values()):
            heard = {n.id: n.weights[WHOLE][phase] for n in assignment.neighbors if n.takes[phase]}
            entries += [(weight, row, places[agent]) for agent, weight in heard.items()]
            entries.append((1.0 - sum(heard.values()), row, row))
            sources.append([(agent, places[agent]) for agent in heard])
        weights, rows, columns = zip(*entries, strict=True)
        phases.append((sparse.csr_array((weights, (rows, columns))), sources))
    return phases
