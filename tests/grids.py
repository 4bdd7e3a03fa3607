"""Power-flow cases as PYPOWER holds them, their optima by other solvers, and the areas' own
programs solved in one piece by Ipopt, which checks the model apart from the agents' method."""

import copy
import re
from functools import reduce

import casadi
import numpy as np
import pytest
import scipy.sparse as sparse
from pypower.api import ppoption, rundcopf, runopf

from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.example import generate
from agent_service.problems.program import PRIVATE, Multipliers
from peeropt import Scenario
from peeropt.running.setup import prepare

TABLES = ("bus", "gen", "branch", "gencost")
PRICE, P_FROM = 13, 13  # Columns of PYPOWER's results.
QUIET = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
EXACT = {"ipopt.tol": 1e-10, "ipopt.bound_relax_factor": 0}


def example(areas=3, seed=1):
    case = generate(areas, seed)
    tables = case.bus, np.pad(case.gen, ((0, 0), (0, 5))), case.branch, case.cost
    return {"version": "2", "baseMVA": case.base_mva, **dict(zip(TABLES, tables, strict=True))}


def load(path):
    """A tidy file such as PGLib's, read without the product's code."""
    text = re.sub("%.*", "", path.read_text())
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA = (.*);", text)[1])}
    for name in TABLES:
        rows = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1].replace(";", "")
        case[name] = np.loadtxt(rows.strip().splitlines(), ndmin=2)
    return case | {"gen": np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))}


def as_text(case):
    lines = ["function mpc = grid", "mpc.version = '2';", f"mpc.baseMVA = {case['baseMVA']};"]
    for name in TABLES:
        rows = ("\t" + "\t".join(f"{cell:.12g}" for cell in row) + ";" for row in case[name])
        lines += [f"mpc.{name} = [", *rows, "];"]
    return "\n".join(lines) + "\n"


def scenario(folder, case, sections=(), **problem):
    """`case` is PYPOWER's, or a file's text or bytes."""
    text = as_text(case) if isinstance(case, dict) else case
    path = folder / f"grid{len(list(folder.iterdir()))}.m"
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    problem = {"kind": "power_flow", "data": path.name, **problem}
    return Scenario({"problem": problem, **dict(sections)}, folder)


def pypower(case, model):
    tight = {f"PDIPM_{name}TOL": 1e-9 for name in ("GRAD", "COMP", "COST", "FEAS")}
    options = ppoption(VERBOSE=0, OUT_ALL=0, **tight)
    solved = (runopf if model == "ac" else rundcopf)(copy.deepcopy(case), options)
    assert solved["success"]
    return solved


def column(rows, name):
    return np.array([row[name] for row in rows], float)


def assert_same(found, expected, model):
    """`found` has a result's fields, and `expected` is PYPOWER's."""
    bus, gen, branch = expected["bus"], expected["gen"], expected["branch"]
    lit = bus[:, c.BUS_TYPE] != c.ISOLATED
    assert found["objective"] == pytest.approx(expected["f"], rel=1e-7)
    assert found["violation"] < 1e-7
    assert column(found["buses"], "bus").tolist() == bus[:, c.BUS_I].tolist()
    assert column(found["generators"], "bus").tolist() == gen[:, c.GEN_BUS].tolist()
    pairs = [
        (column(found["buses"], "price"), np.where(lit, bus[:, PRICE], np.nan)),
        (column(found["buses"], "angle_deg")[lit], bus[lit, c.VA]),
        (column(found["buses"], "voltage")[lit], bus[lit, c.VM]),
        (column(found["generators"], "p_mw"), gen[:, c.PG]),
        (column(found["branches"], "p_from_mw"), branch[:, P_FROM]),
        (column(found["branches"], "p_to_mw"), branch[:, P_FROM + 2]),
    ]
    if model == "ac":
        pairs.append((column(found["generators"], "q_mvar"), gen[:, c.QG]))
        pairs.append((column(found["branches"], "q_to_mvar"), branch[:, P_FROM + 3]))
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def programs(scenario, without=()):
    """Each agent's program, as it is made at the start of a run."""
    setup = prepare(scenario)
    sites = [
        setup.problem.open(setup.sources[agent], assignment.seat())
        for agent, assignment in setup.assignments.items()
        if agent not in without
    ]
    summary = reduce(sites[0].merge, (site.summary() for site in sites))
    agreed = sites[0].agree(summary, len(sites), rescale=True)
    return setup.problem, [site.model(agreed, len(sites)) for site in sites]


def solve_pooled(scenario, without=()):
    """The result's fields, and `warnings`, with Ipopt in place of the agents."""
    problem, parts = programs(scenario, without)
    views = [part.describe(*at) for part, at in zip(parts, Pooled(parts).solve(), strict=True)]
    warnings = list(dict.fromkeys(text for part in parts for text in part.warnings))
    return problem.assemble([{"view": view} for view in views]) | {"warnings": warnings}


class Pooled:
    """Programs as one, in which the variables of one key are one variable."""

    def __init__(self, parts):
        numbers = {}
        self.parts, self.columns = parts, []
        for owner, part in enumerate(parts):
            keys = [(owner, at) if key == PRIVATE else key for at, key in enumerate(part.keys)]
            self.columns.append([numbers.setdefault(key, len(numbers)) for key in keys])
        self.size = len(numbers)
        self.picks = [sparse.eye_array(self.size, format="csr")[own] for own in self.columns]
        pairs = list(zip(parts, self.picks, strict=True))
        self.costs = [(part.cost, pick) for part, pick in pairs]
        self.limits = [(limit, pick) for part, pick in pairs for limit in part.limits]
        self.cuts = np.cumsum([len(limit.lower) for limit, _ in self.limits])

    def slope(self, x):
        value = sum(cost.value(pick @ x) for cost, pick in self.costs)
        return value, sum(cost.gradient(pick @ x) @ pick for cost, pick in self.costs)

    def linearize(self, x):
        found = [(*limit.linearize(pick @ x), pick) for limit, pick in self.limits]
        jacobian = sparse.vstack([sparse.csr_array(matrix) @ pick for _, matrix, pick in found])
        return np.concatenate([rows for rows, *_ in found]), jacobian.tocsr()

    def curvature(self, x, share, weights):
        bends = sum(cost.curvature(pick @ x) @ pick for cost, pick in self.costs)
        total = sparse.diags_array(share * bends).tocsr()
        for (limit, pick), own in zip(self.limits, np.split(weights, self.cuts[:-1]), strict=True):
            if not limit.is_linear:
                total += pick.T @ sparse.csr_array(limit.curvature(pick @ x, own)) @ pick
        return total

    def solve(self):
        """Each program's x and multipliers."""
        start, (lower, upper) = np.zeros(self.size), np.outer([-np.inf, np.inf], [1] * self.size)
        for part, own in zip(self.parts, self.columns, strict=True):
            start[own] = part.start
            lower[own] = np.maximum(lower[own], part.region.lower)
            upper[own] = np.minimum(upper[own], part.region.upper)
        random, rows = np.random.default_rng(0), int(self.cuts[-1])
        anywhere = start + random.normal(0, 0.1, self.size)
        jacobian = _sparsity(self.linearize(anywhere)[1])
        bends = abs(self.curvature(anywhere, 1, random.normal(size=rows)))
        hessian = _sparsity(sparse.triu(bends + sparse.eye_array(self.size)))
        x, g, one, none = map(casadi.Sparsity.dense, (self.size, rows, 1, 0))
        value = _Function([x], [one], lambda x: self.slope(x)[:1])
        values = _Function([x], [g], lambda x: self.linearize(x)[:1])
        derivatives = {
            "grad_f": _Function([x, none], [one, x], lambda x, _: self.slope(x)),
            "jac_g": _Function([x, none], [g, jacobian], lambda x, _: self.linearize(x)),
            "hess_lag": _Function(
                [x, none, one, g], [hessian], lambda x, _, a, b: [self.curvature(x, a, b)]
            ),
        }
        symbol = casadi.MX.sym("x", self.size)
        problem = {"x": symbol, "f": value(symbol), "g": values(symbol)}
        options = QUIET | EXACT | derivatives | {"no_nlp_grad": True, "calc_lam_p": False}
        solver = casadi.nlpsol("pooled", "ipopt", problem, options)
        low, high = np.hstack([[limit.lower, limit.upper] for limit, _ in self.limits])
        found = solver(x0=start, lbx=lower, ubx=upper, lbg=low, ubg=high)
        assert solver.stats()["success"], solver.stats()["return_status"]
        x, bounds, weights = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
        each = iter(np.split(weights, self.cuts[:-1]))
        return [
            (x[own], Multipliers(bounds[own], [next(each) for _ in part.limits]))
            for part, own in zip(self.parts, self.columns, strict=True)
        ]


def _sparsity(matrix):
    return casadi.Sparsity.triplet(*matrix.shape, *(at.tolist() for at in matrix.nonzero()))


class _Function(casadi.Callback):
    def __init__(self, inputs, outputs, function):
        super().__init__()
        self.inputs, self.outputs, self.function = inputs, outputs, function
        self.construct("function", {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, at):
        return self.inputs[at]

    def get_sparsity_out(self, at):
        return self.outputs[at]

    def eval(self, arguments):
        values = self.function(*(argument.full().ravel() for argument in arguments))
        return [
            casadi.DM(shape, value[shape.get_triplet()[0], shape.get_triplet()[1]])
            if sparse.issparse(value)
            else value
            for shape, value in zip(self.outputs, values, strict=True)
        ]
