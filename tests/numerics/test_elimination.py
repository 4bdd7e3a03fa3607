"""Schur complements, dense and sparse, against NumPy's solution of the whole system."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from agent_service.numerics.elimination import cheapest, condense, dense, eliminate, is_sparse


def system(size, long_row):
    random = np.random.default_rng(size)
    rows = sparse.diags_array([1.0, -2.0], offsets=[0, 1], shape=(size - 1, size))
    rows = cheapest(sparse.vstack([rows, *[np.ones((1, size))] * long_row]))
    weights, diagonal = random.uniform(1, 9, rows.shape[0]), random.uniform(1, 2, size)
    whole = dense(rows).T * weights @ dense(rows) + np.diag(diagonal)
    return condense([], diagonal, rows, weights), whole, random.normal(size=(size, 2))


@pytest.mark.parametrize(("size", "long_row"), [(8, True), (400, False), (400, True)])
def test_the_reduced_model_has_the_whole_one_s_minimum(size, long_row):
    matrix, whole, slopes = system(size, long_row)
    assert is_sparse(matrix) == (size > 8) and dense(matrix).astype(bool).sum() <= max(6 * size, 64)
    kept = np.array([0, 3, 5])
    gone = np.setdiff1d(np.arange(size), kept)
    reduced = eliminate(matrix, slopes, gone, kept, np.ones(size), 0.0)
    expected = np.linalg.solve(whole, -slopes @ [1, 0.3])
    step = np.linalg.solve(reduced.matrix, -reduced.slopes @ [1, 0.3])
    assert_allclose(step, expected[kept], rtol=1e-9)
    assert_allclose(reduced.recover(step, 0.3), expected[gone], rtol=1e-8, atol=1e-12)
    assert not reduced.shift


@pytest.mark.parametrize("size", [8, 400])
def test_negative_curvature_is_outweighed_by_a_shift(size):
    diagonal = np.r_[-5.0, np.ones(size - 1)]
    matrix = condense([], diagonal, cheapest(sparse.csr_array((0, size))), np.empty(0))
    every, none = np.arange(size), np.empty(0, int)
    reduced = eliminate(matrix, np.ones((size, 2)), every, none, np.ones(size), 0.0)
    assert 5 < reduced.shift < 50
    assert_allclose(reduced.recover(np.empty(0), 0.0), -1 / (diagonal + reduced.shift))
