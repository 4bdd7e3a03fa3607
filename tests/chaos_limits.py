"""The cases of `chaos_draws` with own variables, limits or kinks. Each has one optimum."""

import daqp
import numpy as np
import programs
from scipy.optimize import LinearConstraint

from agent_service.problems.base import Source
from peeropt import Cost


class _Case:
    """Optima are by name, for the members given as a tuple of ids."""

    operations = ()
    is_partial = False  # Agents hold some variables only, so errors are relative to all of x.


class PrivateLimits(_Case):
    """Each agent has a point that it wants x near, and constraints that zero meets. That is so in
    the variables `x / units`, and the units run from 1e-6 to 1e6."""

    def __init__(self, draw, folder):
        rng, self._held = draw.rng, self._holdings(draw)
        size = max(map(max, self._held)) + 1
        self._units, self._weight = 10.0 ** rng.uniform(-6, 6, size), 10.0 ** rng.uniform(-6, 6)
        self._points = [2 + rng.normal(size=len(held)) for held in self._held]
        self._rows = [rng.normal(size=(2, len(held))) for held in self._held]
        self._limits = rng.uniform(0.3, 1, (draw.agents, 2))
        self.problem = {"kind": "custom", "start": [0.0] * size, "check": False}
        self.sources = {str(k): Source(cost=self._cost(k, rng)) for k in range(draw.agents)}

    def _holdings(self, draw):
        return [list(range(draw.rng.integers(2, 5)))] * draw.agents

    def _cost(self, k, rng):
        point, units, size = self._points[k], self._units[self._held[k]], 10 ** rng.uniform(-6, 6)
        return Cost(
            lambda x: self._weight * np.sum((x / units - point) ** 2),
            lambda x: self._weight * 2 * (x / units - point) / units,
            variables=self._held[k] if self.is_partial else None,
            constraints=LinearConstraint(size * self._rows[k] / units, ub=size * self._limits[k]),
        )

    def optimum(self, members):
        agents, every = list(map(int, members)), np.eye(len(self._units))
        counts = sum(every[self._held[k]].sum(axis=0) for k in agents)
        pull = sum(self._points[k] @ every[self._held[k]] for k in agents)
        rows = np.vstack([self._rows[k] @ every[self._held[k]] for k in agents])
        curvature, limits = np.diag(np.maximum(counts, 1.0)), self._limits[agents].ravel()
        x = self._units * daqp.solve(curvature, -pull, rows, limits, primal_tol=1e-12)[0]
        return {f"x[{k}]": x[k] for k in np.flatnonzero(counts)}


class OwnVariables(PrivateLimits):
    """Each agent also has a variable of its own, and shares two with whoever else drew them."""

    is_partial = True

    def _holdings(self, draw):
        shared = [sorted({k % 2, int(draw.rng.integers(2 + k))}) for k in range(draw.agents)]
        return [sorted({*held, 2 + k}) for k, held in enumerate(shared)]


class Quantiles(_Case):
    """A table for each site. No count of rows here makes a whole number of this quantile."""

    operations = ("reload", "join")
    _QUANTILE = 0.3137

    def __init__(self, draw, folder):
        self._tables = [draw.rng.normal(size=(12, 3)) for _ in range(draw.agents + 3)]
        for table in self._tables:
            table[:, 2] += 3 + 2 * table[:, 0] - table[:, 1]
        self._paths = [folder / f"site{k}.csv" for k in range(len(self._tables))]
        data = list(map(programs.write_table, self._paths, self._tables))[: draw.agents]
        self.problem = {"kind": "quantile", "data": data, "target": "y", "quantile": self._QUANTILE}
        self.sources, self._size = {}, draw.agents

    def optimum(self, members):
        table = np.vstack([self._tables[int(site)] for site in members])
        x = programs.kinked_optimum("quantile", table, self._QUANTILE)
        return dict(zip(["x0", "x1", "intercept"], x, strict=True))

    def change(self, site):
        self._tables[int(site)] = self._tables[int(site)][:-2]
        programs.write_table(self._paths[int(site)], self._tables[int(site)])

    def add_site(self):
        self._size += 1
        return self._paths[self._size - 1]


class Dispatch(_Case):
    """Any one agent could meet the demand. States show the price, and results the outputs."""

    _DEMAND = 500.0

    def __init__(self, draw, folder):
        self._units = programs.draw_units(draw.rng, 3 * draw.agents)
        self._units[:, 2], self._units[::3, 3] = 0.0, 1.5 * self._DEMAND
        self._owners = np.arange(len(self._units)) // 3
        data = programs.write_units(folder / "units.csv", self._units, self._owners)
        self.problem, self.sources = {"kind": "dispatch", "data": data, "demand": self._DEMAND}, {}

    def optimum(self, members):
        held = np.flatnonzero(np.isin(self._owners, list(map(int, members))))
        outputs, price = programs.dispatch_optimum(self._units[held], self._DEMAND)
        return {"price": price} | {f"G{k}": one for k, one in zip(held, outputs, strict=True)}


CASES = (PrivateLimits, OwnVariables, OwnVariables, Quantiles, Dispatch)
