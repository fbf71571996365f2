"""Derivatives where it matters which limits bind, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from support import assert_near

import ceopt_jax as ce

pytestmark = pytest.mark.usefixtures("sampling_only")

QUICK = {"method": ce.Adaptive(restarts=False)}


def tolerance(dtype):
    return 2e-3 if dtype is np.float32 else 1e-7


@jax.jit
def bounded_parabola(theta, lower, upper, unit=1.0, gain=1.0, weight=1.0):
    """d(x, fun) / d(theta) for (x - centre)^2 with floor <= x <= cap, and x <= other."""

    def solve(theta):
        centre, floor, cap, other = theta

        def limits(x):
            return weight * jnp.stack([floor - x / unit, x / unit - cap, x / unit - other])

        space = ce.Box(lower * unit, upper * unit)
        result = ce.minimize(lambda x: gain * (x / unit - centre) ** 2, space, ineq=limits, **QUICK)
        return jnp.stack([result.x / unit, result.fun / gain])

    return jax.jacrev(solve)(theta)


def parabola(theta, lower=-100.0, upper=100.0, unit=1.0, gain=1.0, weight=1.0):
    numbers = map(float, (lower, upper, unit, gain, weight))
    return np.asarray(bounded_parabola(np.array(theta, float), *numbers))


@pytest.mark.slow
def test_a_limit_that_is_only_near_does_not_bind(dtype):
    atol = tolerance(dtype)
    assert_near(parabola([0, 2, 900, 950], 0, 1000), [[0, 1, 0, 0], [-4, 4, 0, 0]], atol)
    assert_near(parabola([3, -50, 1, 1.5]), [[0, 0, 1, 0], [4, 0, -4, 0]], atol)
    assert_near(parabola([3, -50, 1, 1.001]), [[0, 0, 1, 0], [4, 0, -4, 0]], atol)
    assert_near(parabola([0.01, -1, 0.02, 5], 0, 1000), [[1, 0, 0, 0], [0, 0, 0, 0]], atol)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_units_do_not_change_a_derivative(dtype, seed):
    unit, gain, weight = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)
    reach = 1e4 if seed % 2 else 10
    jacobian = parabola([3, -2, 1, 1.5], -reach, reach, unit, gain, weight)
    assert_near(jacobian, [[0, 0, 1, 0], [4, 0, -4, 0]], tolerance(dtype))


@pytest.mark.slow
def test_an_optimum_has_a_finite_derivative_and_an_infeasible_problem_none(dtype):
    atol = tolerance(dtype)
    # Two caps at one place share the derivative that they have when they move together.
    jacobian = parabola([3, -50, 1, 1])
    assert_near(jacobian[:, 2:].sum(axis=1), [1, -4], atol)
    assert_near(jacobian[:, :2], [[0, 0], [4, 0]], atol)
    assert np.isnan(parabola([3, 2, 1, 5])).all()
    # The cap touches the free minimum, so x follows either the centre or the cap.
    jacobian = parabola([1, -50, 1, 5])
    assert_near(np.sort(jacobian[0, [0, 2]]), [0, 1], atol)
    assert_near([*jacobian[0, [1, 3]], *jacobian[1]], 0, atol)


@pytest.mark.slow
def test_kinks_ties_and_flat_minima():
    shapes = [
        lambda x, a: abs(x[0] - a) + x[0] ** 2 / 10 + x[1] ** 2,
        lambda x, a: (x[0] + x[1] - a) ** 2 + a,
        lambda x, a: (x[0] - a) ** 4 + x[1] ** 2 + a,
    ]

    def solve(a, which):
        def fun(x):
            return jax.lax.switch(which, shapes, x, a)

        result = ce.minimize(fun, ce.Box(-5, 5, shape=2), **QUICK)
        return jnp.stack([result.x[0], result.fun])

    slopes = jax.jit(jax.jacfwd(solve))
    np.testing.assert_allclose(slopes(1.0, 0), [np.nan, np.nan])
    np.testing.assert_allclose(slopes(1.0, 1), [0.5, 1], atol=1e-3)  # the shortest move
    np.testing.assert_allclose(slopes(1.0, 2), [1, 1], atol=1e-3)


@jax.jit
def program_slopes(theta, hessian, rows):
    def solve(theta):
        cost, limits = theta[:4], theta[4:]
        space = ce.Box(-50, 50, shape=4)
        result = ce.minimize(
            lambda x: x @ hessian @ x / 2 + cost @ x,
            space,
            ineq=lambda x: rows @ x - limits,
            **QUICK,
        )
        return jnp.append(result.x, result.fun)

    return jax.jacrev(solve)(theta)


@pytest.mark.parametrize("is_linear", [False, True], ids=["QP", "LP"])
@pytest.mark.slow
def test_random_programs(dtype, is_linear):
    """Each is built around its solution, with some limits a hair away from binding."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        count = 4 if is_linear else seed % 4
        root, x = rng.normal(size=(4, 4)), rng.normal(size=4)
        rows = np.vstack(
            [np.linalg.qr(root)[0] + 0.2 * rng.normal(size=(4, 4)), rng.normal(size=(3, 4))]
        )
        hessian = 0 * root if is_linear else root @ root.T + np.eye(4)
        binds = np.arange(7) < count
        multipliers = np.where(binds, rng.uniform(0.3, 2, 7), 0)
        limits = rows @ x + np.where(binds, 0, 10 ** rng.uniform(-2, 0, 7))
        cost = -hessian @ x - rows.T @ multipliers
        if is_linear:
            assert_near(linprog(cost, rows, limits, bounds=(-50, 50)).x, x, 1e-8)
        kkt = np.block([[hessian, rows[binds].T], [rows[binds], np.zeros((count, count))]])
        inverse, expected = np.linalg.inv(kkt), np.zeros((5, 11))
        expected[:4, :4], expected[:4, 4 : 4 + count] = -inverse[:4, :4], inverse[:4, 4:]
        expected[4] = np.concatenate([x, -multipliers])
        slopes = program_slopes(np.concatenate([cost, limits]), hessian, rows)
        assert_near(slopes, expected, tolerance(dtype))
