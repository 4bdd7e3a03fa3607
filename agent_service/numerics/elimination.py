"""Eliminating variables from a quadratic model, by a Schur complement.

A model is `slopes @ (1, mu)` times a step d, plus `d' matrix d / 2`. Its slope is linear in a
number mu that is chosen later, so one factorization serves whichever that is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from agent_service.errors import NotFiniteError
from agent_service.numerics.arrays import Indices, Matrix, Vector

AnyMatrix = Any  # A NumPy matrix, or a scipy sparse one.

DENSE_COLUMNS = 250  # Up to here dense arithmetic is quicker, however few the entries.
_DENSE_SHARE = 0.1  # And beyond, if this share of the entries is filled.
_LONG_ROW = 200  # The square of a longer row would fill a sparse matrix.
_ROUNDING_SHIFTS = 3e-16, 1e-14, 1e-12  # Of the diagonal. They make up for rounding alone.
_FIRST_SHIFT, _SHIFT_GROWTH, _LARGEST_SHIFT = 1e-6, 4.0, 1e40
_FLAT = 1e-9  # Of the metric.
_MARGIN = 2.0  # A matrix that is barely definite would give a step without bound.


def is_sparse(matrix: AnyMatrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def dense(matrix: AnyMatrix) -> Matrix:
    return matrix.toarray() if is_sparse(matrix) else matrix


def cheapest(matrix: AnyMatrix) -> AnyMatrix:
    """The matrix as dense or as sparse rows, whichever is quicker to compute with."""
    rows, columns = matrix.shape
    if columns <= DENSE_COLUMNS:
        return dense(matrix)
    from scipy import sparse

    filled = matrix.nnz if is_sparse(matrix) else np.count_nonzero(matrix)
    is_full = rows > DENSE_COLUMNS and filled > _DENSE_SHARE * rows * columns
    return dense(matrix) if is_full else sparse.csr_array(matrix)


def stack(blocks: list[AnyMatrix], columns: int) -> AnyMatrix:
    """The rows of all blocks, in the cheapest form."""
    if columns <= DENSE_COLUMNS:
        return np.vstack([np.empty((0, columns)), *map(dense, blocks)])
    from scipy import sparse

    return cheapest(sparse.vstack([sparse.csr_array(one) for one in [(0, columns), *blocks]]))


def condense(squares: list[AnyMatrix], diagonal: Vector, rows: AnyMatrix, weights: Vector) -> Any:
    """`sum(squares) + diag(diagonal) + rows' diag(weights) rows`, for `eliminate`.

    A sparse result has a further variable for each long row, in place of that row's square.
    """
    squares = [cheapest(square) for square in squares]
    if not (is_sparse(rows) and all(map(is_sparse, squares))):
        gram = rows.T @ (rows * weights[:, None])
        return sum(map(dense, squares), dense(gram) + np.diag(diagonal))
    from scipy import sparse

    is_long = (np.diff(rows.indptr) > _LONG_ROW) & (weights != 0)
    short, long = rows[~is_long & (weights != 0)], rows[is_long]
    gram = short.T @ (short * weights[~is_long & (weights != 0), None])
    matrix = sum(squares, gram + sparse.diags_array(diagonal))
    if not is_long.any():
        return sparse.csr_array(matrix)
    corner = sparse.diags_array(-1 / weights[is_long])
    return sparse.block_array([[matrix, long.T], [long, corner]], format="csr")


@dataclass(slots=True)
class Reduced:
    """What is left of a model. `recover(step, mu)` is the best step of the eliminated variables,
    given that of the others. `shift` times the metric was added to make that a minimum."""

    matrix: Matrix
    slopes: Matrix
    recover: Callable[[Vector, float], Vector]
    shift: float = 0.0
    is_flat: bool = False  # Along some direction, as far as a dense factor shows.


def eliminate(
    matrix: AnyMatrix, slopes: Matrix, gone: Indices, kept: Indices, metric: Vector, hint: float
) -> Reduced:
    """`matrix` is from `condense`. `metric` has a usual curvature for each variable, and `hint` is
    the last shift. Raises NotFiniteError."""
    parts, groups = (slopes[gone], slopes[kept]), [gone, kept]
    if matrix.shape[0] > len(slopes):
        groups.insert(1, np.arange(len(slopes), matrix.shape[0]))
    order, size = np.concatenate(groups), matrix.shape[0] - len(kept)
    matrix = matrix[order][:, order] if is_sparse(matrix) else matrix.take(order, 0).take(order, 1)
    border, corner = dense(matrix[:size, size:]), dense(matrix[size:, size:])
    return eliminate_block(matrix[:size, :size], border, corner, parts, metric[gone], hint)


def eliminate_block(
    block: AnyMatrix,
    border: Matrix,
    corner: Matrix,
    slopes: tuple[Matrix, Matrix],
    metric: Vector,
    hint: float,
) -> Reduced:
    """The first block of variables, from the matrix `[block, border; border', corner]`."""
    size, kept = len(metric), len(corner)
    if not size:
        return Reduced(corner, slopes[1], lambda step, mu: np.empty(0))
    sides = np.zeros((block.shape[0], kept + 2), order="F")
    sides[: len(border), :kept], sides[:size, kept:] = border, slopes[0]
    factor, shift = _factorize(block, metric, hint)
    if is_sparse(block):
        solved = factor.solve(sides)
        product = sides[:, :kept].T @ solved
        product[:, :kept] = (product[:, :kept] + product[:, :kept].T) / 2
    else:
        solved = lapack.dtrtrs(factor, sides, lower=1, overwrite_b=1)[0]
        product = solved[:, :kept].T @ solved

    def recover(step: Vector, mu: float) -> Vector:
        part = -(solved @ np.concatenate((step, (1.0, mu))))
        return part[:size] if is_sparse(block) else lapack.dtrtrs(factor, part, 1, 1)[0]

    is_flat = not is_sparse(block) and bool(
        (factor.diagonal() ** 2 < _FLAT * metric + _ROUNDING_SHIFTS[1] * block.diagonal()).any()
    )
    rest = corner - product[:, :kept], slopes[1] - product[:, kept:]
    return Reduced(*rest, recover, shift, is_flat)


def _factorize(block: AnyMatrix, metric: Vector, hint: float) -> tuple[Any, float]:
    attempt = _sparse_factor if is_sparse(block) else _dense_factor
    sizes = np.abs(block.diagonal()[: len(metric)])
    if not np.isfinite(sizes).all():
        raise NotFiniteError("its model is not finite")
    for share in _ROUNDING_SHIFTS:
        if (factor := attempt(block, share * sizes)) is not None:
            return factor, 0.0
    sizes, shift = _ROUNDING_SHIFTS[1] * sizes, max(hint / _SHIFT_GROWTH**2, _FIRST_SHIFT)
    while shift < _LARGEST_SHIFT:
        if attempt(block, sizes + shift * metric) is not None:
            return attempt(block, sizes + _MARGIN * shift * metric), _MARGIN * shift
        shift *= _SHIFT_GROWTH
    raise NotFiniteError("its model is not finite")


def _dense_factor(block: Matrix, added: Vector) -> Matrix | None:
    shifted = np.array(block, order="F")
    shifted.flat[:: len(block) + 1] += added
    factor, failed = lapack.dpotrf(shifted, lower=1, overwrite_a=1, clean=0)
    return None if failed else factor


def _sparse_factor(block: AnyMatrix, added: Vector) -> Any:
    """With pivots on the diagonal alone, their signs are those of the eigenvalues."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    padded = np.concatenate((added, np.zeros(block.shape[0] - len(added))))
    shifted = sparse.csc_array(block + sparse.diags_array(padded))
    try:
        factor = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    negative = (block.diagonal()[len(added) :] < 0).sum()
    is_symmetric = (factor.perm_r == factor.perm_c).all()
    return factor if is_symmetric and (~(factor.U.diagonal() > 0)).sum() == negative else None
