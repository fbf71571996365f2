"""The factor of `[J r]`, in each of its forms, against SciPy in float64."""

import jax
import numpy as np
import pytest
from scipy import linalg

from ceopt_jax._fits._compression import _by_gram_schmidt, compress

FORMS = {
    "numpy": compress,
    "cpu": jax.jit(compress),
    "accelerator": jax.jit(lambda r, j: _by_gram_schmidt(jax.numpy.column_stack([j, r]))),
}


@pytest.fixture(params=FORMS)
def factor_of(request, dtype):
    def factor(matrix):
        matrix = matrix.astype(dtype)
        found = FORMS[request.param](matrix[:, -1], matrix[:, :-1])
        assert found.dtype == dtype
        return np.asarray(found, float)

    return factor


@pytest.mark.parametrize("rows", [2, 50, 100_000])
def test_inner_products_are_kept_in_any_units(factor_of, dtype, rows):
    matrix = np.random.default_rng(0).standard_normal((rows, 5)) * [1, 1, 0, 1, 1] / rows**0.5
    units = np.array([1e-25, 1e25, 1, 1, 1e-3])
    factor = factor_of(matrix * units) / units
    assert factor.shape == (5, 5)
    assert not np.tril(factor, -1).any()
    np.testing.assert_allclose(factor.T @ factor, matrix.T @ matrix, atol=50 * np.finfo(dtype).eps)


def test_it_solves_what_the_normal_equations_cannot(factor_of, dtype):
    eps, t = np.finfo(dtype).eps, np.linspace(0, 1, 50)
    gap = eps**0.5 / 3
    jacobian = np.column_stack([1 + 0 * t, 1 + gap * t, t**2, np.sin(9 * t)])
    factor = factor_of(np.column_stack([jacobian, jacobian @ [1, 2, 3, 4]]))
    found = linalg.solve_triangular(factor[:-1, :-1], factor[:-1, -1])
    assert np.linalg.cond(jacobian) ** 2 > 100 / eps
    np.testing.assert_allclose(found, [1, 2, 3, 4], atol=300 * eps / gap)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("column", [0, 4])
def test_what_is_not_finite_shows(factor_of, bad, column):
    matrix = np.random.default_rng(0).standard_normal((50, 5))
    matrix[7, column] = bad
    assert not np.isfinite(factor_of(matrix)).all()
