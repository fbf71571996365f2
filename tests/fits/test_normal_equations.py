"""The damped normal equations in float32, against NumPy's least squares in float64."""

import jax
import numpy as np
import pytest

from ceopt_jax._fits import _normal_equations

EPS, SIZE = float(np.finfo("f4").eps), 5


@jax.jit
def solved(columns, weights, basis, damping):
    equations = _normal_equations.of(columns, np.ones(SIZE + 1, "f4"), weights, basis, EPS)
    return _normal_equations.solve(equations, damping)


def problem(condition, seed=0):
    """Columns of length 1, whose residuals have a part along the weakest direction."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=shape))[0] for shape in ((40, 6), (SIZE, SIZE)))
    matrix = left[:, :SIZE] * np.geomspace(1, 1 / condition, SIZE) @ right
    columns = np.vstack([matrix.T, left.sum(axis=1)])
    return np.float32(columns / np.linalg.norm(columns, axis=1, keepdims=True))


def truth(columns, weights, damping):
    """The step, and the decrease that it promises."""
    matrix = np.vstack([np.float64(columns[:-1].T) * weights, damping**0.5 * np.eye(SIZE)])
    residuals = np.pad(np.float64(columns[-1]), (0, SIZE))
    step = np.linalg.lstsq(matrix, -residuals)[0]
    return step, 1 - np.sum((matrix @ step + residuals) ** 2)


@pytest.mark.parametrize("weights", [[1, 1, 1, 1, 1], [1, 0, 1, 1e-3, 0.2]])
@pytest.mark.parametrize("damping", [1e-3, 10.0])
def test_any_basis_gives_the_damped_step_and_the_undamped_gain(weights, damping):
    columns, weights = problem(10), np.float32(weights)
    basis = np.triu(np.random.default_rng(1).normal(size=(6, 6)), 1) * (np.arange(6) < 5) + np.eye(
        6
    )
    basis = np.float32(
        basis * np.minimum(np.append(weights, 1), 1)[None] + np.diag(1 - np.append(weights, 1))
    )
    found = solved(columns, weights, basis, damping)
    step, decrease = truth(columns, weights, damping)
    np.testing.assert_allclose(found.step, step, atol=1e-3 * abs(step).max())
    assert found.decrease == pytest.approx(decrease, rel=1e-3)
    assert found.gain == pytest.approx(truth(columns, weights, 0)[1], rel=1e-3)
    assert found.is_resolved


@pytest.mark.parametrize("seed", range(5))
def test_the_basis_of_one_solve_resolves_what_plain_equations_cannot(seed):
    columns, ones, basis = problem(3e4, seed), np.ones(SIZE, "f4"), np.eye(SIZE + 1, dtype="f4")
    assert not solved(columns, ones, basis, 1e-12).is_resolved
    for damping in (1e-4, 1e-8, 1e-12):
        found = solved(columns, ones, basis, damping)
        basis = found.basis
    step, gain = truth(columns, ones, 0)
    assert found.is_resolved
    assert found.gain == pytest.approx(gain, rel=0.03)
    np.testing.assert_allclose(found.step, step, atol=0.1 * abs(step).max())
