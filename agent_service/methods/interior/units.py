"""Usual sizes of the variables, the limits and the cost, whatever units the data is in.

Newton's step does not depend on units, but an interior-point method's start and its safeguards do.
The sizes are those that bring the data's entries nearest to 1, by least squares in the logarithms
(Curtis and Reid, 1972). One agent alone may have no clue to a size, so the network solves this
together, in one wave. A change of units changes the sizes by just that, and not the iterates.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from agent_service.methods.interior.evaluator import Evaluation, Evaluator
from agent_service.methods.interior.rows import Sources
from agent_service.numerics.arrays import Indices, Vector
from agent_service.numerics.elimination import AnyMatrix, condense, eliminate, is_sparse
from agent_service.numerics.fronts import COLUMNS, COUNT, GROSS, HOLDERS, LENGTH, METRIC, Front, Y
from agent_service.numerics.readings import Readings

COST_KEY = 2**53 - 1  # Every agent shares the cost's size.
# Weights beside that of an entry of the Jacobian. With no clue at all, a size is 1.
_START_WEIGHT, _PRIOR_WEIGHT = 0.1, 1e-6
# Data often has 1e-16 where a 0 was meant. A number below this share of those beside it is no clue.
_RESIDUE = 1e-13
# A slope has faded if this share is left so many Newton steps away. Clues then have this weight.
_FADED, _FAR_STEPS, _DOUBT = 0.1, 100, 0.01
_WIDE = 1e6  # A limit that is this many times the other clues stands for none.


class Units(NamedTuple):
    """`cost` is what a usual move of one variable is worth."""

    lengths: Vector
    rows: Vector
    cost: float

    def stretched(self, stretch: float, worth: float) -> "Units":
        return Units(stretch * self.lengths, stretch * self.rows, worth * self.cost)


class Clues(NamedTuple):
    """By variable, at the start: the sizes of the cost's slope and curvature; a length that curved
    limits suggest, or 0; and how far to `trust` what the start itself suggests."""

    pulls: Vector
    bends: Vector
    radii: Vector
    trust: Vector

    @classmethod
    def of(cls, evaluator: Evaluator, sources: Sources, here: Evaluation, kinks: Vector) -> "Clues":
        """`kinks` are the slopes of terms that are not smooth."""
        x = here.sources[sources.limit_rows :]
        curvature = evaluator.cost_curvature(x)
        bends = np.abs(curvature if curvature.ndim == 1 else curvature.diagonal())
        # At the center of a ball the Jacobian says nothing, and the curvature gives the radius.
        room = np.minimum(abs(sources.upper - here.sources), abs(here.sources - sources.lower))
        is_flat = np.append(abs(here.jacobian) @ np.ones(len(x)) == 0, 0 * x) > 0
        weights = np.divide(1.0, room, out=np.zeros(len(room)), where=is_flat & (room > 0))
        squares = evaluator.limits_curvature(x, weights)
        curved = sum((np.abs(one.diagonal()) for one in squares), np.zeros(len(x)))
        radii = np.divide(1.0, np.sqrt(curved), out=np.zeros(len(x)), where=curved > 0)
        # A logarithm near zero is steep and curved, but that fades, and sets no length at all.
        steps = np.divide(-here.gradient, bends, out=np.zeros(len(x)), where=bends > 0)
        has_faded = np.zeros(len(x), bool)
        with suppress(Exception):  # No method chose this point.
            beyond = evaluator.at(x + _FAR_STEPS * steps).gradient / here.gradient
            has_faded = (beyond > 0) & (beyond < _FADED)
        pulls = _without_residue(np.abs(here.gradient) + kinks + bends * np.abs(x))
        return cls(pulls, bends, radii, np.where(has_faded, _DOUBT, 1.0))


class Scaling:
    """This agent's part of the fit. The unknowns are the lengths' logarithms, then the cost's."""

    def __init__(self, sources: Sources, here: Evaluation, clues: Clues, shared: Indices) -> None:
        rows, n = sources.limit_rows, len(here.gradient)
        # A row's size is the mean of its entries, its limit, and the cost over its kink's width.
        self._pattern, logs = _pattern_and_logs(here.jacobian)
        self._kinked, width_logs = _logs(np.diff(sources.slopes[:, :rows], axis=0)[0])
        reach, counts = _reach(sources), self._pattern.sum(axis=1)
        usual = np.exp(logs.sum(axis=1) / np.maximum(counts, 1))
        self._limits = np.where(np.isfinite(reach[:rows]), reach[:rows], 0.0)
        self._limits += (self._limits + counts == 0) * np.abs(here.sources[:rows])  # As in `Clues`.
        self._limits[(self._limits < 100 * _RESIDUE * usual) & (counts > 0)] = 0.0
        limited, limit_logs = _logs(self._limits)
        self._entries = np.maximum(counts + self._kinked + limited, 1e-9)
        self._sums = logs.sum(axis=1) + limit_logs - width_logs
        pattern = _with_column(self._pattern, self._kinked)
        diagonal = np.asarray(pattern.sum(axis=0), float) + _PRIOR_WEIGHT
        slope = np.append(logs.sum(axis=0), -width_logs.sum())
        slope -= (self._sums / self._entries) @ pattern
        # Each further clue is a size which, times powers of a length and of the cost's size, is 1.
        coupling, trust = np.zeros(n), clues.trust
        for weight, sizes, power, of_cost in (
            (trust, reach[rows:], -1, 0),
            (_START_WEIGHT * trust, _without_residue(here.sources[rows:]), -1, 0),
            (1.0, clues.radii, -1, 0),
            (trust, clues.pulls, 1, -1),
            (trust, clues.bends, 2, -1),
            (1 - trust, clues.pulls**2 / np.maximum(clues.bends, 1e-300), 0, -1),
        ):
            known, size_logs = (weight * part for part in _logs(sizes))
            diagonal += np.append(power**2 * known, of_cost**2 * known.sum())
            slope += np.append(power * size_logs, of_cost * size_logs.sum())
            coupling += power * of_cost * known
        matrix = condense([_arrow(coupling, pattern)], diagonal, pattern, -1 / self._entries)
        self._kept = np.append(shared, n)
        self._gone = np.setdiff1d(np.arange(n), shared)
        slopes = np.column_stack((slope, 0 * slope))
        self._reduced = eliminate(matrix, slopes, self._gone, self._kept, diagonal, 0.0)

    def front(self, keys: Indices, holders: Vector, agents: int) -> Front:
        """`keys` and `holders` are those of the shared variables."""
        table = np.zeros((len(self._kept), COLUMNS))
        table[:, [COUNT, GROSS, LENGTH, METRIC]] = 1.0
        table[:, Y], table[:, HOLDERS] = self._reduced.slopes[:, 0], np.append(holders, agents)
        return Front(np.append(keys, COST_KEY), table, self._reduced.matrix, Readings())

    def units(self, known: Vector) -> Units:
        """From the logarithms that the network has found for the front's keys."""
        logs = np.empty(len(self._kept) + len(self._gone))
        logs[self._kept], logs[self._gone] = known, self._reduced.recover(known, 0.0)
        rows = (self._pattern @ logs[:-1] + self._kinked * logs[-1] + self._sums) / self._entries
        rows = np.maximum(np.exp(rows), self._limits)
        return Units(np.exp(logs[:-1]), rows, float(np.exp(logs[-1])))


def _reach(sources: Sources) -> Vector:
    """For each source, the size that its limits suggest: half its range, or its one limit."""
    lower, upper = sources.lower, sources.upper
    with np.errstate(invalid="ignore"):
        half = (upper - lower) / 2
    ends = np.abs([lower, upper])
    nearest = np.where(ends > 0, ends, np.inf).min(axis=0)
    return np.where((half > 0) & (half < _WIDE * nearest), half, nearest)


def _without_residue(values: Vector) -> Vector:
    """Their sizes. Those of a matrix are compared within each row."""
    sizes = np.abs(values)
    return sizes * (sizes > _RESIDUE * sizes.max(axis=-1, keepdims=True, initial=0.0))


def _logs(sizes: Vector) -> tuple[Vector, Vector]:
    """1 for each size that is a clue, and its logarithm; else 0 for both."""
    known = (sizes > 0) & np.isfinite(sizes)
    return known.astype(float), np.log(np.where(known, sizes, 1.0))


def _pattern_and_logs(matrix: AnyMatrix) -> tuple[AnyMatrix, AnyMatrix]:
    if not is_sparse(matrix):
        return _logs(_without_residue(matrix))
    pattern, logs = matrix.copy(), matrix.copy()
    pattern.data, logs.data = _logs(_without_residue(matrix.data))
    return pattern, logs


def _with_column(matrix: AnyMatrix, column: Vector) -> AnyMatrix:
    if not is_sparse(matrix):
        return np.column_stack((matrix, column))
    from scipy import sparse

    return sparse.hstack([matrix, sparse.csr_array(column[:, None])], format="csr")


def _arrow(coupling: Vector, like: AnyMatrix) -> AnyMatrix:
    """A symmetric matrix with only a last row and column."""
    n = len(coupling)
    if not is_sparse(like):
        matrix = np.zeros((n + 1, n + 1))
        matrix[n, :n] = matrix[:n, n] = coupling
        return matrix
    from scipy import sparse

    last = sparse.csr_array((coupling, (np.full(n, n), np.arange(n))), shape=(n + 1, n + 1))
    return last + last.T
