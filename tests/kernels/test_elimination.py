"""The linear solve of a Newton step, against NumPy."""

import jax
import numpy as np
import pytest
from support import assert_near

from ceopt_jax._kernels import _elimination

solve = jax.jit(_elimination.solve, static_argnums=2)


def positive(size, dtype):
    root = np.random.default_rng(0).normal(size=(size, size))
    return (root @ root.T / size + np.eye(size)).astype(dtype)


@pytest.mark.parametrize("count", [5, 40])
def test_a_positive_block_and_a_negative_one(dtype, count):
    matrix, size, known = positive(count, dtype), count // 2, np.arange(count, dtype=dtype)
    matrix[size:, size:] *= -1  # as in the optimality conditions of a quadratic program
    unknowns, softest = map(np.asarray, solve(matrix, known, size))
    assert_near(matrix @ unknowns, known, 1e5 * np.finfo(dtype).eps)
    assert_near(matrix[size:] @ softest, 0, 1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize("seed", range(4))
def test_a_matrix_that_is_not_definite_gives_a_descent_and_a_negative_curvature(dtype, seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    matrix = ((axes * [1, 2, 1, 0.5, 1, -0.1]) @ axes.T).astype(dtype)
    known = rng.normal(size=6).astype(dtype)
    unknowns, softest = map(np.asarray, solve(matrix, known, 6))
    assert unknowns @ known > 0 > softest @ matrix @ softest


def test_a_long_chain_that_is_not_definite_does_not_overflow():
    matrix = np.float32(0.7 * np.eye(200) - np.eye(200, k=1) - np.eye(200, k=-1))
    assert abs(solve(matrix, np.ones(200, np.float32), 200).unknowns).max() < 1e6


def test_irregular_numbers_never_cancel_and_their_sum_grows_with_their_count():
    numbers = _elimination.irregular(10_000)
    assert ((abs(numbers) >= 0.5) & (abs(numbers) <= 1)).all()
    assert (abs(np.cumsum(numbers)) >= np.maximum(np.arange(10_000) / 20, 0.3)).all()
