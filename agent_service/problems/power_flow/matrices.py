"""Matrices that are given entry by entry: dense while they are small, else sparse."""

import numpy as np
from numpy.typing import ArrayLike

from agent_service.numerics.arrays import Vector
from agent_service.problems.program import AnyMatrix

DENSE_COLUMNS = 300


class Pattern:
    """Where a matrix has entries. Those at the same place add up."""

    def __init__(self, shape: tuple[int, int], *blocks: tuple[ArrayLike, ArrayLike]) -> None:
        """Each block is the rows and the columns of some entries, broadcast together."""
        self._shape = shape
        flat = [(np.asarray(rows) * shape[1] + columns).ravel() for rows, columns in blocks]
        self._slots, self._size = np.concatenate(flat), shape[0] * shape[1]
        if shape[1] > DENSE_COLUMNS:
            places, self._slots = np.unique(self._slots, return_inverse=True)
            self._size, self._columns = len(places), places % shape[1]
            self._starts = np.searchsorted(places, np.arange(shape[0] + 1) * shape[1])

    def filled(self, *blocks: Vector) -> AnyMatrix:
        """The matrix with these values, which are in the shapes of the blocks."""
        values = np.bincount(self._slots, np.concatenate(blocks, axis=None), self._size)
        values = values.astype(float, copy=False)  # Integers, if there is no entry.
        if self._shape[1] <= DENSE_COLUMNS:
            return values.reshape(self._shape)
        from scipy.sparse import csr_array

        return csr_array((values, self._columns.copy(), self._starts.copy()), self._shape)


def matrix(shape: tuple[int, int], *blocks: tuple[ArrayLike, ArrayLike, ArrayLike]) -> AnyMatrix:
    """A matrix from blocks of rows, columns and values, each broadcast together."""
    whole = [np.broadcast_arrays(*block) for block in blocks]
    pattern = Pattern(shape, *((rows, columns) for rows, columns, _ in whole))
    return pattern.filled(*(values for *_, values in whole))
