"""What a power flow is compared with: Ipopt and HiGHS on the whole case, and consensus ADMM.

Ipopt's and HiGHS's models are written from PYPOWER's matrices, and share no code with the product.
"""

import time

import casadi
import daqp
import highspy
import numpy as np
import scipy.sparse as sparse
from grids import QUIET
from pypower import idx_brch as branches
from pypower import idx_bus as buses
from pypower import idx_gen as units
from pypower.api import makeBdc, makeYbus

from agent_service.problems.program import PRIVATE


class Grid:
    """A case like PGLib's, per unit: no isolated bus, quadratic costs, and every limit given."""

    def __init__(self, case):
        self.base, self.bus = case["baseMVA"], case["bus"].copy()
        self.running = case["gen"][:, units.GEN_STATUS] > 0
        self.gen = case["gen"][self.running] / self.base
        self.cost = case["gencost"][self.running, 4:7] * [self.base**2, self.base, 1]
        self.branch = case["branch"][case["branch"][:, branches.BR_STATUS] > 0]
        row = np.vectorize({bus: at for at, bus in enumerate(self.bus[:, 0])}.get)
        self.branch[:, :2] = self.ends = row(self.branch[:, :2])
        self.bus[:, 0] = np.arange(len(self.bus))
        at_bus = sparse.eye_array(len(self.bus), format="csr")
        self.homes = at_bus[row(case["gen"][self.running, 0])].T
        self.across = at_bus[self.ends[:, 0]] - at_bus[self.ends[:, 1]]
        self.ratings = self.branch[:, branches.RATE_A] / self.base
        self.spreads = np.radians(self.branch[:, [branches.ANGMIN, branches.ANGMAX]].T)
        self.angles = np.where(self.bus[:, buses.BUS_TYPE] == buses.REF, 0, [[-np.inf], [np.inf]])
        self.load = (self.bus[:, buses.PD] + 1j * self.bus[:, buses.QD]) / self.base
        self.admittances = makeYbus(self.base, self.bus, self.branch)
        self.bounds = np.hstack(  # Of the angles, voltages, real and reactive outputs.
            [
                self.angles,
                self.bus[:, [buses.VMIN, buses.VMAX]].T,
                self.gen[:, [units.PMIN, units.PMAX]].T,
                self.gen[:, [units.QMIN, units.QMAX]].T,
            ]
        )

    def violation(self, answer):
        """Of an AC result's own numbers, per unit."""
        angle, size = ([bus[key] for bus in answer["buses"]] for key in ("angle_deg", "voltage"))
        outputs = np.array([[one["p_mw"], one["q_mvar"]] for one in answer["generators"]])
        angle, (p, q) = np.radians(angle), outputs[self.running].T / self.base
        voltage, x = size * np.exp(1j * angle), np.concatenate([angle, size, p, q])
        net, start, end = ((matrix @ voltage).conj() for matrix in self.admittances)
        unmet = voltage * net + self.load - self.homes @ (p + 1j * q)
        flows, spread = np.abs(voltage[self.ends.T] * [start, end]), self.across @ angle
        excesses = [abs(unmet.real), abs(unmet.imag), flows - self.ratings]
        excesses += [self.bounds[0] - x, x - self.bounds[1]]
        excesses += [self.spreads[0] - spread, spread - self.spreads[1]]
        return max(excess.max() for excess in excesses)

    def ipopt(self):
        """The AC cost from a flat start, and the seconds to build the model and to solve it."""
        began, counts = time.perf_counter(), [len(self.bus)] * 2 + [len(self.gen)] * 2
        angle, size, p, q = parts = [casadi.SX.sym("x", count) for count in counts]
        e, f = size * casadi.cos(angle), size * casadi.sin(angle)

        def powers(admittance, at):
            g, b = _constant(admittance.real), _constant(admittance.imag)
            real, imaginary = g @ e - b @ f, g @ f + b @ e
            return e[at] * real + f[at] * imaginary, f[at] * real - e[at] * imaginary

        places = [slice(None), *self.ends.T.tolist()]
        (real, reactive), *ends = map(powers, self.admittances, places)
        homes, none = _constant(self.homes), np.full(len(self.branch), -np.inf)
        rows = [
            (homes @ p - real, self.load.real, self.load.real),
            (homes @ q - reactive, self.load.imag, self.load.imag),
            *((a * a + b * b, none, self.ratings**2) for a, b in ends),
            (_constant(self.across) @ angle, *self.spreads),
        ]
        values, low, high = (casadi.vertcat(*column) for column in zip(*rows, strict=True))
        cost = casadi.sum1((self.cost[:, 0] * p + self.cost[:, 1]) * p + self.cost[:, 2])
        problem = {"x": casadi.vertcat(*parts), "f": cost, "g": values}
        solver = casadi.nlpsol("pooled", "ipopt", problem, QUIET)
        outputs = self.bounds[:, 2 * len(self.bus) :].mean(axis=0)
        start, built = np.r_[np.repeat([0, 1], len(self.bus)), outputs], time.perf_counter()
        found = solver(x0=start, lbx=self.bounds[0], ubx=self.bounds[1], lbg=low, ubg=high)
        if not solver.stats()["success"]:
            raise RuntimeError(solver.stats()["return_status"])
        return float(found["f"]), built - began, time.perf_counter() - built

    def highs(self, prices=None):
        """The DC cost and prices. Given `prices`, the balances are paid for and not enforced: the
        cost is then the same only if those prices are optimal, even where they are not unique."""
        drawn, flows, shifted, offsets = makeBdc(self.base, self.bus, self.branch)
        load = self.load.real + self.bus[:, buses.GS] / self.base + shifted
        balances = sparse.hstack([-drawn, self.homes])
        limits = sparse.vstack([flows, self.across]) @ sparse.eye_array(*balances.shape)
        sides = np.hstack([np.outer([-1, 1], self.ratings) - offsets, self.spreads])
        squares, slopes, fixed = np.pad(self.cost, ((len(self.bus), 0), (0, 0))).T
        if prices is None:
            limits, sides = sparse.vstack([balances, limits]), np.hstack([[load, load], sides])
        else:
            slopes, fixed = (
                slopes - self.base * prices @ balances,
                [*fixed, self.base * prices @ load],
            )
        bounds = np.hstack([self.angles, self.gen[:, [units.PMIN, units.PMAX]].T])
        cost, duals = _quadratic_program(squares, slopes, bounds, limits.tocsr(), sides)
        return cost + sum(fixed), duals[: len(self.bus)] / self.base


def _constant(matrix):
    return casadi.DM(sparse.csc_matrix(matrix).sorted_indices())


def _quadratic_program(squares, slopes, bounds, rows, sides):
    """The least `squares @ x**2 + slopes @ x`, and the rows' duals."""
    solver, size = highspy.Highs(), len(slopes)
    solver.silent()
    solver.addVars(size, *bounds)
    solver.changeColsCost(size, np.arange(size), slopes)
    solver.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr, rows.indices, rows.data)
    solver.passHessian(size, size, 1, np.arange(size + 1), np.arange(size), 2 * squares)
    solver.run()
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise RuntimeError(solver.getModelStatus())
    return solver.getObjectiveValue(), np.array(solver.getSolution().row_dual)


def admm(parts, penalty, optimum, goal, most):
    """The iterations of consensus ADMM on the areas' DC programs until both the relative error of
    the cost and the power by which copies disagree, per unit, are within `goal`. None past `most`.
    In each, an area solves its own program exactly, and tells its neighbors its copies."""
    keys = np.unique([key for part in parts for key in part.keys if key != PRIVATE])
    areas = [_Area(part, keys, penalty) for part in parts]
    places, agreed = np.concatenate([area.places for area in areas]), np.zeros(len(keys))
    for iteration in range(1, most + 1):
        copies = np.concatenate([area.respond(agreed) for area in areas])
        agreed = np.bincount(places, copies) / np.bincount(places)
        violation = max(area.settle(agreed) for area in areas)
        cost = sum(area.part.cost.value(area.x) for area in areas)
        if max(violation, abs(cost / optimum - 1)) <= goal:
            return iteration
    return None


class _Area:
    def __init__(self, part, keys, penalty):
        (self.limit,), self.part, self.penalty = part.limits, part, penalty
        self.shared = np.flatnonzero(part.keys != PRIVATE)
        self.places = np.searchsorted(keys, part.keys[self.shared])
        self.x, self.duals = np.zeros(len(part.start)), np.zeros(len(self.shared))
        self.slopes, bends = part.cost.gradient(self.x), part.cost.curvature(self.x)
        bends[self.shared] += penalty
        # A slight pull toward the last point makes this strictly convex, and moves no optimum.
        self.pull = 1e-6 * np.abs(self.slopes).max()
        self.hessian = np.diag(bends + self.pull)
        self.lower = np.r_[part.region.lower, self.limit.lower]
        self.upper = np.r_[part.region.upper, self.limit.upper]

    def respond(self, agreed):
        slopes = self.slopes - self.pull * self.x
        slopes[self.shared] += self.duals - self.penalty * agreed[self.places]
        senses = np.where(self.lower == self.upper, 5, 0).astype(np.intc)
        self.x, _, flag, _ = daqp.solve(
            self.hessian, slopes, self.limit.matrix, self.upper, self.lower, senses
        )
        if flag < 1:
            raise RuntimeError(f"an area's program was not solved: DAQP gives {flag}")
        return self.x[self.shared]

    def settle(self, agreed):
        """Update the duals, and return by how much the agreed angles miss this area's limits."""
        self.duals += self.penalty * (self.x[self.shared] - agreed[self.places])
        x = self.x.copy()
        x[self.shared] = agreed[self.places]
        rows = self.limit.matrix @ x
        return np.max([self.limit.lower - rows, rows - self.limit.upper])
