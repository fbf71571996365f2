"""BFGS, L-BFGS and the method of multipliers, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import assert_near, rosenbrock

import ceopt_jax as ce
from ceopt_jax._local._inverse_hessian import Dense, Limited


@pytest.mark.parametrize("kind", [Dense, Limited])
def test_an_update_meets_the_secant_equation(dtype, kind):
    @jax.jit
    def learnt(steps, changes):
        inverse = kind.identity(jnp.ones((), dtype), 4)
        for s, y in zip(steps, changes, strict=True):
            inverse = inverse.updated(s, y)
        return inverse.times(changes[-1], jnp.ones(4, bool))

    steps = np.random.default_rng(0).normal(size=(3, 4)).astype(dtype)
    assert_near(learnt(steps, steps * np.array([1, 5, 0.2, 30], dtype)), steps[-1], 1e-4)


@pytest.mark.parametrize("size", [8, 120], ids=["dense", "limited"])
def test_it_agrees_with_l_bfgs_b_where_bounds_bind(dtype, size):
    upper = np.where(np.arange(size) % 4 == 3, 0.5, 2.0)
    x0, bounds = np.full(size, 0.3), optimize.Bounds(-2, upper)
    peer = optimize.minimize(optimize.rosen, x0, jac=optimize.rosen_der, bounds=bounds, tol=1e-15)
    result = ce.minimize(rosenbrock, ce.Box(-2, upper), x0=x0, method=ce.Local())
    assert result.success
    assert_near(result.x, peer.x, 2e-3 if dtype is np.float32 else 1e-6)


def test_variables_of_very_different_curvature_all_converge(dtype):
    weights = np.array([1e9, 1, 1e-6], dtype)
    result = ce.minimize(
        lambda x: jnp.sum(weights * (x - 1) ** 2), ce.Box(-5, 5, shape=3), method=ce.Local()
    )
    assert result.success
    assert_near(result.x, 1, 1e-3)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: abs(x[0] - x[1]) * 10 + (x[0] + x[1] - 2) ** 2 + 1,
        lambda x: jnp.sum((jax.lax.stop_gradient(x) - 1) ** 2) + 0.1 * x @ x,
        lambda x: jnp.exp(-1e3 * x @ x) + 1,
    ],
    ids=["kink", "wrong gradient", "no slope"],
)
def test_it_claims_no_optimum_short_of_the_true_one(dtype, fun):
    result = ce.minimize(fun, ce.Box(-5, 5, shape=2), x0=[4, -3], method=ce.Local())
    assert not result.success or np.allclose(result.x, 1, atol=0.1)


def test_it_leaves_a_saddle(dtype):
    def saddle(x):
        return (x[0] ** 2 - 1) ** 2 + 0.01 * x[1] ** 2

    result = ce.minimize(saddle, ce.Box(-5, 5, shape=2), x0=[0, 0], method=ce.Local())
    assert result.success
    assert_near(abs(result.x), (1, 0), 1e-2)


def simplex_projection(centre):
    """By the threshold at which the positive parts sum to 1."""
    level = optimize.brentq(lambda t: np.maximum(centre - t, 0).sum() - 1, -10, 10, xtol=1e-15)
    return np.maximum(centre - level, 0), 2 * level


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "size"),
    [(ce.Local(), 3000), (ce.Adaptive(), 1001)],
    ids=["local", "default"],
)
def test_thousands_of_variables_with_an_equality(dtype, method, size):
    centre = np.random.default_rng(0).uniform(0, 0.1, size)
    expected, multiplier = simplex_projection(centre)
    result = ce.minimize(
        lambda w: jnp.sum((w - centre) ** 2),
        ce.Box(0, 1, shape=size),
        eq=lambda w: w.sum() - 1,
        method=method,
    )
    assert result.success
    assert_near(result.x, expected, 2e-4 if dtype is np.float32 else 1e-5)
    assert_near(result.multipliers["eq"], multiplier, 1e-3)


@pytest.mark.slow
def test_many_inequalities_against_isotonic_regression(x64):
    y = np.linspace(0, 3, 300) + np.random.default_rng(0).normal(0, 0.1, 300)
    result = ce.minimize(
        lambda x: jnp.sum((x - y) ** 2), x0=y, ineq=lambda x: x[:-1] - x[1:], method=ce.Local()
    )
    assert result.success
    assert_near(result.x, optimize.isotonic_regression(y).x, 1e-4)


@pytest.mark.slow
def test_memory_grows_in_proportion_to_the_variables():
    def bytes_needed(size):
        def solve(centre):
            options = {"ineq": lambda x: x[:-1] - x[1:], "method": ce.Local()}
            space = ce.Box(0, 1, shape=size)
            return ce.minimize(lambda x: jnp.sum((x - centre) ** 2), space, **options).x

        return jax.jit(solve).lower(np.ones(size)).compile().memory_analysis().temp_size_in_bytes

    assert bytes_needed(8000) < 5 * bytes_needed(2000)
