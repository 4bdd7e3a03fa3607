"""The network's equations at an area's own buses, and the limits of the branches that start there.

The variables begin with the angles of all of the case's buses, in radians. In the AC model their
voltages follow. Powers are per unit. The first rows are the real power that each own bus draws,
less what is generated there, so that their multipliers are the prices.
"""

import numpy as np
from numpy.typing import NDArray

from agent_service.numerics.arrays import Indices, Vector
from agent_service.problems.power_flow import case as c
from agent_service.problems.power_flow.matrices import Pattern, matrix
from agent_service.problems.program import AnyMatrix, Limit, LinearLimit

Complex = NDArray[np.complex128]


class DirectCurrent(LinearLimit):
    """MATPOWER's DC model: a branch carries (angle difference - shift) / (reactance * tap).

    One row, in the unit of its flow, holds both the rating and the angle limits of a branch.
    """

    def __init__(self, case: c.Case, own: c.Mask, real: Indices, variables: int) -> None:
        self._ends = start, end = case.ends()
        branch, base, buses = case.branch, case.base_mva, int(own.sum())
        self._susceptance = b = 1 / (branch[:, c.BR_X] * c.taps(branch))
        self._shift = shift = np.radians(branch[:, c.SHIFT])
        load = (case.bus[:, c.PD] + case.bus[:, c.GS]) / base
        np.add.at(load, self._ends, np.array([-b * shift, b * shift]))
        low, high = dc_angle_limits(branch, base)
        held = own[start] & (np.isfinite(low) | np.isfinite(high))
        row, limits = np.cumsum(own) - 1, buses + np.arange(held.sum())
        signs, size = np.array([[1.0], [-1.0]]), np.abs(b[held])
        rows = matrix(
            (buses + len(limits), variables),
            (row[start[own[start]]], self._ends[:, own[start]], signs * b[own[start]]),
            (row[end[own[end]]], self._ends[:, own[end]], -signs * b[own[end]]),
            (row[case.places(case.gen[:, c.GEN_BUS])], real, -1.0),
            (limits, self._ends[:, held], signs * size),
        )
        lower, upper = (np.concatenate([-load[own], size * side[held]]) for side in (low, high))
        super().__init__(rows, lower, upper)

    def flows(self, x: Vector) -> Complex:
        """The power that enters each branch at its two ends. The shape is (2, branches)."""
        flow = self._susceptance * (x[self._ends[0]] - x[self._ends[1]] - self._shift)
        return np.array([flow, -flow], complex)


def dc_angle_limits(branch: Vector, base_mva: float) -> tuple[Vector, Vector]:
    """The angle differences that both a branch's rating and its angle limits allow."""
    reach = c.ratings(branch) / base_mva * np.abs(branch[:, c.BR_X] * c.taps(branch))
    (low, high), shift = c.angle_limits(branch), np.radians(branch[:, c.SHIFT])
    return np.maximum(low, shift - reach), np.minimum(high, shift + reach)


class AlternatingCurrent(Limit):
    """The balance of real power, that of reactive power, and the ratings at both ends.

    At a branch's end at bus i, whose other end is at bus j, the power that enters is

        S = conj(Yii) Vi^2 + conj(Yij) Vi Vj exp(1j (angle_i - angle_j))

    A shunt is such an end with Yij = 0. A rating R is kept as |S|^2 / 2R <= R / 2, which is smooth,
    and near the limit changes as |S| does.
    """

    def __init__(self, case: c.Case, own: c.Mask, outputs: Indices, variables: int) -> None:
        """`outputs` are the generators' real and reactive variables, in two rows."""
        (start, end), branch, bus, base = case.ends(), case.branch, case.bus, case.base_mva
        series = 1 / (branch[:, c.BR_R] + 1j * branch[:, c.BR_X])
        charged = series + 0.5j * branch[:, c.BR_B]
        ratio = c.taps(branch) * np.exp(1j * np.radians(branch[:, c.SHIFT]))
        shunts = np.flatnonzero(own & bus[:, [c.GS, c.BS]].any(axis=1))
        shunt = (bus[shunts, c.GS] + 1j * bus[shunts, c.BS]) / base
        self._self = np.concatenate([charged / np.abs(ratio) ** 2, charged, shunt]).conj()
        self._mutual = np.concatenate([-series / ratio.conj(), -series / ratio, 0 * shunt]).conj()
        near, far = np.concatenate([start, end, shunts]), np.concatenate([end, start, shunts])
        self._columns = columns = np.array([near, far, len(bus) + near, len(bus) + far])
        self._branches, self._buses = len(branch), int(own.sum())

        rating = np.tile(np.where(own[start], c.ratings(branch) / base, np.inf), 2)
        self._rated = np.flatnonzero(np.isfinite(rating))
        self._ratings = rating[self._rated]
        load = np.concatenate([bus[own, c.PD], bus[own, c.QD]]) / base
        self.lower = np.concatenate([-load, np.full(len(self._rated), -np.inf)])
        self.upper = np.concatenate([-load, self._ratings / 2])

        row, both = np.cumsum(own) - 1, np.array([[0], [self._buses]])
        self._here = np.flatnonzero(own[near])
        self._balances = row[near[self._here]] + both
        supplied = row[case.places(case.gen[:, c.GEN_BUS])] + both
        self._outputs, self._supply = outputs.ravel(), np.full(outputs.size, -1.0)
        self._rows = np.concatenate([self._balances, supplied], axis=None)
        self._jacobian = Pattern(
            (len(self.lower), variables),
            (self._balances[:, None], columns[:, self._here]),
            (len(load) + np.arange(len(self._rated)), columns[:, self._rated]),
            (supplied, outputs),
        )
        self._hessian = Pattern((variables, variables), (columns[:, None], columns))

    def _powers(self, x: Vector) -> tuple[Complex, Complex, Complex]:
        """At each end: S, its derivatives in the four variables, and its factor of Vi Vj."""
        angle, far_angle, voltage, far_voltage = x[self._columns]
        factor = self._mutual * np.exp(1j * (angle - far_angle))
        by_near, by_far, own = factor * far_voltage, factor * voltage, self._self * voltage
        turning = 1j * by_near * voltage
        slopes = np.array([turning, -turning, by_near + 2 * own, by_far])
        return (own + by_near) * voltage, slopes, factor

    def flows(self, x: Vector) -> Complex:
        """The power that enters each branch at its two ends. The shape is (2, branches)."""
        return self._powers(x)[0][: 2 * self._branches].reshape(2, -1)

    def linearize(self, x: Vector) -> tuple[Vector, AnyMatrix]:
        power, slopes, _ = self._powers(x)
        drawn, rated, local = power[self._here], power[self._rated], slopes[:, self._here]
        terms = np.concatenate([drawn.real, drawn.imag, -x[self._outputs]])
        balances = np.bincount(self._rows, terms, 2 * self._buses)
        share = rated.conj() / self._ratings
        loading = (share * slopes[:, self._rated]).real
        jacobian = self._jacobian.filled(local.real, local.imag, loading, self._supply)
        return np.concatenate([balances, (share * rated).real / 2]), jacobian

    def curvature(self, x: Vector, weights: Vector) -> AnyMatrix:
        power, slopes, factor = self._powers(x)
        rated = np.zeros(len(power))
        rated[self._rated] = weights[2 * self._buses :] / self._ratings
        price = rated * power.conj()  # All rows together weigh each S as Re(price S).
        real, reactive = weights[self._balances]
        price[self._here] += real - 1j * reactive
        voltage, far_voltage = x[self._columns[2:]]
        factor = price * factor
        cross, own = factor.real, 2 * (price * self._self).real
        turn, near, far = (
            cross * voltage * far_voltage,
            factor.imag * far_voltage,
            factor.imag * voltage,
        )
        blocks = np.array(
            [
                [-turn, turn, -near, -far],
                [turn, -turn, near, far],
                [-near, near, own, cross],
                [-far, far, cross, 0 * cross],
            ]
        )
        return self._hessian.filled(blocks + rated * (slopes[:, None] * slopes.conj()).real)
