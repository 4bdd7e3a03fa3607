"""What one seed of `chaos` stands for: a problem with its optimum, a graph, a method and faults."""

import networkx as nx
import numpy as np
from chaos_limits import CASES
from pooled import KINDS, Sites

from agent_service.problems.base import Source
from peeropt import Cost, Scenario
from peeropt.running.setup import prepare

_METHODS = [
    *[{"name": "auto"}] * 6,
    *[{"name": "next"}] * 2,
    *[{"name": "nrc"}] * 2,
    {"name": "newton"},
    {"name": "jc"},
    {"name": "gdc"},
    {"name": "auto", "shortcuts": False, "mixing": "gossip"},
    {"name": "next", "mixing": "gossip"},
    {"name": "nrc", "mixing": "gossip"},
    {"name": "next", "schedule": "rounds"},
    {"name": "nrc", "schedule": "rounds"},
]
_QUICK = ({"name": "auto"}, {"name": "nrc"}, {"name": "next"}, {"name": "newton"})
_LIMITS_EVERY = 7  # One seed in so many has own variables, limits, kinks or a shared resource.
_KEEP_EVERY = 3  # One in so many keeps absent members, under churn.


class Regression:
    """A table for each site. Optima are by name, for the members given as a tuple of ids."""

    operations = ("reload", "join")
    is_partial = False

    def __init__(self, draw, folder):
        rng, keys = draw.rng, {"l2": draw.pick([0.0, 0.1, 5.0])}
        if draw.method["name"] in ("auto", "next", "newton"):
            keys |= draw.pick([{}, {}, {"l1": 4.0}, {"bounds": [-0.3, 0.3]}])
        kind, features = draw.pick(KINDS), int(rng.integers(1, 5))
        self._sites = Sites.draw(folder, draw.agents + 3, kind, features, draw.seed, **keys)
        self._size, self._names = draw.agents, [*(f"x{k}" for k in range(features)), "intercept"]
        self.problem = self._sites.problem | {"data": self._sites.problem["data"][: draw.agents]}
        self.sources = {}

    def optimum(self, members):
        return dict(zip(self._names, self._sites.optimum(members), strict=True))

    def change(self, site):
        self._sites.write(int(site), self._sites.tables[int(site)][:-3])

    def add_site(self):
        self._size += 1
        return self._sites.paths[self._size - 1]


class Quadratics:
    """Sums of squares, under two linear constraints or with localized blocks. The optimum solves
    the optimality conditions, for whichever set of active constraints meets them."""

    operations = ()

    def __init__(self, draw, graph, localized):
        rng, self.is_partial = draw.rng, localized
        unit = 10.0 ** rng.uniform(-6, 6) if localized else 1.0
        links = [tuple(link) for link in graph.to_undirected().edges]
        size = len(links) if localized else int(rng.integers(2, 5))
        self._terms, self._size = {}, size
        for agent in graph:
            held = (
                [k for k, link in enumerate(links) if agent in link] if localized else range(size)
            )
            rows = np.vstack((rng.normal(size=(2, len(held))) / 2, np.eye(len(held))))
            self._terms[agent] = list(held), rows / unit, 1 + rng.normal(size=len(rows))
        self.sources = {
            agent: Source(cost=_squares(*terms)) for agent, terms in self._terms.items()
        }
        self.problem = {"kind": "custom", "start": [0.0] * size, "check": False}
        self._rows, self._limits = np.empty((0, size)), np.empty(0)
        if localized:
            self.problem["holds"] = {agent: terms[0] for agent, terms in self._terms.items()}
        else:
            self._rows, self._limits = rng.normal(size=(2, size)), rng.uniform(0.1, 0.5, 2)
            self.problem["constraints"] = [
                {"linear": row.tolist(), "at_most": limit}
                for row, limit in zip(self._rows, self._limits.tolist(), strict=True)
            ]

    def optimum(self, members):
        hessian, pull = np.zeros((self._size, self._size)), np.zeros(self._size)
        for held, rows, targets in map(self._terms.get, members):
            hessian[np.ix_(held, held)] += rows.T @ rows
            pull[held] += targets @ rows
        for active in ([], [0], [1], [0, 1]):
            rows = self._rows[active]
            system = np.block([[hessian, rows.T], [rows, np.zeros((len(active),) * 2)]])
            found = np.linalg.solve(system, np.r_[pull, self._limits[active]])
            x, prices = found[: self._size], found[self._size :]
            if (prices >= 0).all() and (self._rows @ x <= self._limits + 1e-12).all():
                return {f"x[{k}]": value for k, value in enumerate(x)}
        raise AssertionError("no set of active constraints meets the optimality conditions")


def _squares(held, rows, targets):
    return Cost(
        lambda x: np.sum((rows @ x - targets) ** 2),
        lambda x: 2 * (rows @ x - targets) @ rows,
        lambda x: 2 * rows.T @ rows,
        variables=held,
    )


class Draw:
    """`outage`, `churn_until` and `churns_alone` are set where the faults must allow progress."""

    OUTAGE_S, CHURN_S = 14.0, 120.0
    churns_alone = False
    _TURN_S = 2.0  # That each agent is down for, under churn.

    def __init__(self, seed, folder, tolerance):
        rng = self.rng = np.random.default_rng(seed)
        self.seed, self.method = seed, self.pick(_METHODS)
        family = self.pick(["regression"] * 10 + ["constrained", "localized"])
        if seed % _LIMITS_EVERY == _LIMITS_EVERY - 1:
            family, self.method = "limits", {"name": self.pick(["auto", "newton", "nrc"])}
        elif family != "regression":
            names = ["next"] if family == "localized" else ["auto", "next", "newton"]
            self.method = {"name": self.pick(names)}
        large = self.method in _QUICK and family == "regression" and rng.random() < 0.15
        plain = large or family == "localized"
        self.agents = int(rng.integers(10, 41) if large else rng.integers(2, 10))
        self.keeps = seed % _KEEP_EVERY == 0
        absent = "keep" if self.keeps else "drop"
        self.settings = {
            "seed": seed,
            "network": self._network(plain=plain),
            "method": self.method,
            "stop": {"tolerance": tolerance, "seconds": 3000, "absent": absent},
        }
        network = prepare(Scenario(self.settings | {"problem": {"kind": "logistic"}})).network
        self.graph = nx.DiGraph([arc for arcs in network.phases for arc in arcs])
        if family == "regression":
            self.case = Regression(self, folder)
        elif family == "limits":
            self.case = self.pick(CASES)(self, folder)
        else:
            self.case = Quadratics(self, self.graph, family == "localized")
        self._is_wired = "schedule" in self.method or family == "localized"
        self._may_leave = family != "localized" and not (network.directed and self._is_wired)
        self.operations = [None, *self.case.operations[: 1 if self._is_wired else 2]]
        self.operations += [] if self._is_wired else ["link", "drop", "drop", "remove"]
        self.outage, self.churn_until, self.leavers, self.unsteady = None, 0.0, [], []
        self._relays = (
            self.method in _QUICK[:2] and len(network.phases) == 1 and not network.directed
        )
        self._relays &= family == "regression" and nx.is_biconnected(self.graph.to_undirected())
        self.settings |= {"problem": self.case.problem, "faults": self._faults()}

    def setup(self):
        setup = prepare(Scenario(self.settings))
        setup.sources |= self.case.sources
        return setup

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, most):
        count = self.rng.integers(1, min(most, self.agents) + 1)
        return self.rng.choice(self.agents, count, replace=False).tolist()

    def _network(self, plain):
        shapes = ["ring", "path", "star", "grid", "geometric", "random"]
        topology = self.pick(shapes + ["complete"] * (self.agents < 10))
        network = {"agents": self.agents, "topology": topology}
        if plain or ("mixing" in self.method and self.rng.random() < 0.5):
            return network
        directed = topology in ("ring", "geometric", "random") and self.rng.random() < 0.3
        balanced = not (directed and "schedule" in self.method)
        varies = self.agents > 3 and balanced and self.rng.random() < 0.12
        phases = {"phases": int(self.rng.integers(2, 4)), "phase_ms": 5} if varies else {}
        return network | {"directed": bool(directed)} | phases

    def _faults(self):
        rng, chance = self.rng, self.rng.random()
        loss = [{"kind": "loss", "probability": rng.uniform(0, 0.4)}] * (rng.random() < 0.3)
        if self.keeps:
            churn = {"kind": "churn", "share": rng.uniform(0.02, 0.15), "duration_s": self.CHURN_S}
            churn |= {"down_s": self.pick([1.0, 5.0, 10.0]), "start_s": self.pick([0.0, 0.0, 1.0])}
            if chance < 0.5:
                self.churns_alone = self._relays and self.agents > 3
                return [churn]
            churn["duration_s"] = rng.uniform(1, 20)
            return [churn, *(self._fault() for _ in range(rng.integers(4))), *self._upheavals()]
        if chance < 0.15 and self.agents > 4 and not self._is_wired:
            start = self.pick([0.0, rng.uniform(0, 0.05), 1.0])
            self.outage = start, list(map(str, self.some(2)))
            times = {"start_s": start, "duration_s": self.OUTAGE_S}
            return [{"kind": self.pick(["crash", "pause"]), "agents": self.outage[1], **times}]
        # Sums cannot cross an agent that is down, so on a chain they may need several rounds.
        if chance < 0.25 and 4 < self.agents < 10 and self._relays:
            order = np.tile(rng.permutation(self.agents), 4).tolist()
            self.churn_until = self._TURN_S * len(order)
            return [
                {
                    "kind": "crash",
                    "agents": [k],
                    "start_s": self._TURN_S * n,
                    "duration_s": self._TURN_S,
                }
                for n, k in enumerate(order)
            ]
        return [self._fault() for _ in range(rng.integers(0, 6))] + loss + self._upheavals()

    def _upheavals(self):
        rng, faults = self.rng, []
        if rng.random() < 0.3:  # A crash in the midst of a recovery.
            start, down = rng.uniform(0, 0.1), self.pick([0.002, 0.05, 4.0])
            again = start + down + rng.uniform(0, 0.01)
            crash = {"kind": "crash", "agents": self.some(2), "duration_s": down}
            faults += [crash | {"start_s": start}, crash | {"start_s": again}]
        rest = self.graph.copy()
        rest.remove_node(leaver := str(rng.integers(self.agents)))
        if rng.random() < 0.3 and self._may_leave and nx.is_strongly_connected(rest):
            returns = self.pick([{}, {}, {"duration_s": 10 ** rng.uniform(-2, 0.8)}])
            leave = {"kind": "leave", "agents": [leaver], "start_s": 10 ** rng.uniform(-3, 0.5)}
            faults.append(leave | returns)
            self.unsteady, self.leavers = [leaver], [] if returns else [leaver]
        return faults

    def _fault(self):
        rng = self.rng
        everywhere = self.pick([{}, {"agents": self.some(3)}, {"to": self.some(3)}])
        fault = self.pick(
            [
                {"kind": "loss", "probability": self.pick([0.3, 0.6, 0.9, 1.0]), **everywhere},
                {"kind": "duplicate", "probability": rng.random(), **everywhere},
                {"kind": "reorder", "probability": rng.random(), **everywhere},
                {"kind": "corrupt", "probability": rng.uniform(0, 0.7), **everywhere},
                {"kind": "delay", "ms": (ms := 10 ** rng.uniform(0, 3.7)), "jitter_ms": ms},
                {"kind": "bandwidth", "kbit_s": 10 ** rng.uniform(1.3, 3), **everywhere},
                {"kind": "slow", "factor": self.pick([3, 20, 500]), "agents": self.some(3)},
                {"kind": "partition", "groups": [self.some(self.agents - 1)]},
                {"kind": "pause", "agents": self.some(2)},
                {"kind": "crash", "agents": self.some(self.pick([1, 2, 9]))},
            ]
        )
        start = self.pick([0.0, rng.uniform(0, 0.05), 10 ** rng.uniform(-2, 0.7)])
        return fault | {"start_s": start, "duration_s": 10 ** rng.uniform(-2, 1)}
