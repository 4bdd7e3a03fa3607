"""One agent's quadratic model at its point, and the step that follows from the network's values.

With the Lagrangian's gradient r and Hessian W, and the rows' values c, Jacobian J, compliance C and
pressure w (see `duals`), Newton's equations are

    W dx + J' dy = -r,    J dx - C dy = -(c + mu w).

The agent eliminates dy and its private variables, and posts what is left as a front. Where the
network shares resources, it eliminates all of dx instead, and posts a model of their prices.
"""

import numpy as np

from agent_service.methods.interior.duals import longest
from agent_service.methods.interior.point import Direction, Point
from agent_service.numerics.arrays import Matrix, Vector
from agent_service.numerics.elimination import (
    AnyMatrix,
    condense,
    dense,
    eliminate,
    eliminate_block,
)
from agent_service.numerics.fronts import NEAR_ZERO, Front, Values
from agent_service.numerics.readings import Readings

# Curvatures that keep rounding from moving a variable along a flat: as a share of its slope's terms
# over its length, and in usual units.
_INERTIA, _LEAST_INERTIA = 1e-12, 1e-30
_CENTERING = 1e-4  # For each unit of mu. Beyond a kink, the barrier would push on for ever.
_FLOOR = 1e-3  # A residual is measured against its terms plus this share of their usual size.
# A step takes at most this share of any slack or multiplier, and more as mu falls. One that is cut
# short stays further from the boundary, since the others go on, and it may have to turn.
_TO_BOUNDARY, _NEAREST, _CAUTION = 0.995, 1e-6, 0.1


class QuadraticModel:
    """Valid until the point moves. `softness` multiplies the compliance of equalities, and `hint`
    is the last model's `shift`. Raises NotFiniteError."""

    def __init__(self, point: Point, softness: float, hint: float) -> None:
        self._point = point
        rows, duals, sharing, units = point.rows, point.duals, point.sharing, point.units
        count, jacobian, priced = sharing.sources.limit_rows, point.here.jacobian, rows.priced
        metric = units.cost / units.lengths**2
        squares, diagonal, gross = self._expand_cost()
        squares += point.evaluator.limits_curvature(point.x, rows.by_source(duals.y)[:count])
        centering = rows.is_kink.any() * _CENTERING / units.lengths**2
        residual = self._gradient + point.pull(duals.y)
        sizes, magnitudes = rows.by_source(np.abs(duals.y)), abs(jacobian)
        gross += sizes[:count] @ magnitudes + sizes[count:]
        inertia = _INERTIA * gross / (units.lengths + np.abs(point.x)) + _LEAST_INERTIA * metric
        inertia += point.damping * metric
        gross += _FLOOR * metric * units.lengths
        self._compliance = duals.compliance(rows) + softness * point.softness
        self._pressure = duals.pressure(rows)
        stiffness = 1 / self._compliance
        stiffness[priced] = 0.0
        weights = rows.by_source(stiffness)
        diagonal = diagonal + inertia + point.mu * centering + weights[count:]
        matrix = condense(squares, diagonal, jacobian, weights[:count])
        slopes = np.empty((len(residual), 2))
        slopes[:, 0] = residual + point.pull(stiffness * point.c)
        slopes[:, 1] = centering * (point.x - point.center) + point.pull(stiffness * self._pressure)
        misses = duals.residuals(rows, point.c)
        terms = np.concatenate((magnitudes @ np.abs(point.x), np.abs(point.x)))[rows.source]
        terms += np.abs(rows.target) + _FLOOR * point.row_units
        if len(priced):
            border = dense(jacobian[rows.source[priced]]).T
            corner = -np.diag(self._compliance[priced])
            own = np.column_stack((point.c[priced], self._pressure[priced]))
            reduced = eliminate_block(matrix, border, corner, (slopes, own), metric, hint)
            z, y = -reduced.matrix, -reduced.slopes
            state = misses[priced], terms[priced], duals.y[priced]
            lengths, misses[priced] = units.cost / point.row_units[priced], 0.0
        else:
            kept = sharing.shared
            reduced = eliminate(matrix, slopes, sharing.private, kept, metric, hint)
            z, y, lengths = reduced.matrix, reduced.slopes, units.lengths[kept]
            state = residual[kept], gross[kept], point.x[kept]
        self._recover, self.shift = reduced.recover, reduced.shift
        counts = np.ones(len(lengths)), sharing.key_holders
        table = np.column_stack(
            (y, *state[:2], *counts, state[2], lengths, units.cost / lengths**2)
        )
        dual = (np.abs(residual) / gross)[sharing.private].max(initial=0.0)
        self.front = Front(sharing.keys, table, z, self._readings(misses, terms, dual))

    def _expand_cost(self) -> tuple[list[AnyMatrix], Vector | float, Vector]:
        """Its Hessian, as matrices and a diagonal; and the size of its gradient's terms."""
        point, x = self._point, self._point.x
        self._gradient = point.here.gradient + point.linear
        self._bends = np.zeros(len(x)) if point.is_elastic else point.evaluator.cost_curvature(x)
        is_diagonal = self._bends.ndim == 1
        gross = np.abs(self._gradient)
        gross += np.abs(self._bends * x) if is_diagonal else abs(self._bends) @ np.abs(x)
        squares: list[Matrix] = [] if is_diagonal else [self._bends]
        for envelope in point.envelopes:
            squares.append(np.zeros((len(x), len(x))))
            squares[-1][np.ix_(envelope.places, envelope.places)] = envelope.curvature()
            self._gradient[envelope.places] += envelope.gradient
            gross[envelope.places] += np.abs(envelope.gradient)
        return squares, self._bends if is_diagonal else 0.0, gross

    def _readings(self, misses: Vector, terms: Vector, dual: float) -> Readings:
        point = self._point
        rows, (_, t, s), x, units = point.rows, point.duals, point.x, point.units
        objective, envelopes = point.objective(), point.envelopes
        smoothed = point.here.value + point.linear @ x - (rows.sign * rows.end) @ t
        multipliers = s * point.row_units[rows.row] / units.cost
        return Readings(
            objective=objective,
            gross_objective=abs(objective) + np.abs(self._gradient) @ np.abs(x),
            gap=float(t @ s),
            pairs=len(t),
            smoothed=float(smoothed + sum(envelope.value for envelope in envelopes)),
            barrier=-np.log(t).sum(),
            broken=float(np.abs(misses) @ (1 / point.row_units)),
            point_squared=float(x @ x),
            usual_squared=float(units.lengths @ units.lengths),
            violation=point.violation(),
            primal=(np.abs(misses) / terms).max(initial=0.0),
            dual=dual,
            overlap=np.minimum(t / terms[rows.row], multipliers).max(initial=0.0),
            kink=max((envelope.miss for envelope in envelopes), default=0.0),
            shift=self.shift,
            unit=units.cost,
            priced=point.sharing.is_priced,
            nonconvex=not all(limit.is_convex for limit in point.program.limits),
            proximal=bool(envelopes),
        )

    def direction(self, values: Values, mu: float) -> Direction:
        """Given where the numbers of the front are to go."""
        point = self._point
        rows, sharing, duals, point.mu = point.rows, point.sharing, point.duals, mu
        known, dx = values.step_from(self.front), np.empty(len(point.x))
        dx[sharing.private] = self._recover(known, mu)
        if not sharing.is_priced:
            dx[sharing.shared] = known
        changes = np.concatenate((point.here.jacobian @ dx, dx))[rows.source]
        dy = (changes + point.c + mu * self._pressure) / self._compliance
        if sharing.is_priced:
            dy[rows.priced] = known
        step = duals.step(rows, dy, mu)
        share = max(_TO_BOUNDARY, 1 - max(mu / point.units.cost, _NEAREST))
        lengths = longest(duals.t, step.t, share), longest(duals.s, step.s, share)
        return Direction(dx, step, *(one * (1 - _CAUTION * (1 - one)) for one in lengths))

    def bend(self, dx: Vector) -> float:
        """The cost's curvature along a step."""
        return float(dx @ (self._bends * dx if self._bends.ndim == 1 else self._bends @ dx))

    def measure(self, step: Direction) -> Readings:
        """What the root needs to know of a step, before it is taken."""
        point, dx = self._point, step.dx
        rows, (_, t, s), units = point.rows, point.duals, point.units
        size = (np.abs(dx) / (np.abs(point.x) + NEAR_ZERO * units.lengths)).max(initial=0.0)
        usual = np.maximum(s, units.cost / point.row_units[rows.row])
        return Readings(
            descent=float(
                self._gradient @ dx - (rows.sign * rows.end + point.mu / t) @ step.duals.t
            ),
            step_squared=float(dx @ dx),
            step=size,
            fresh_step=size,
            dual_step=(np.abs(step.duals.s) / usual).max(initial=0.0),
            primal_cut=1 - step.primal,
            dual_cut=1 - step.dual,
        )
