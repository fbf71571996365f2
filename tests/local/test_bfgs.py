"""BFGS, L-BFGS and the method of multipliers, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from part_support import point, setting_of
from scipy import optimize
from support import assert_near

import ceopt_jax as ce
from ceopt_jax._local import _run
from ceopt_jax._local._bfgs import Bfgs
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


init, ask, tell, optimum = (
    jax.jit(step, static_argnums=1) for step in (_run.init, _run.ask, _run.tell, _run.optimum)
)
both_kinds = pytest.mark.parametrize("size", [8, 120], ids=["dense", "limited"])


def descended(dtype, fun, gradient, space, x0):
    """The verdict of BFGS, which is told the values of NumPy's functions one step at a time."""
    setting, solver = setting_of(space), Bfgs()
    start, none = point(dtype, x0, fun(x0)), np.zeros(0, dtype)
    run = init(setting, solver, start, setting.domain.scale, none)
    while run.is_running:
        assert run.evals < solver.most_steps_alone(len(x0))
        request = ask(setting, solver, run)
        x = np.asarray(request.points[:, 0], float)
        reply = _run.Reply(np.array([[fun(x)]], dtype), np.array([gradient(x)], dtype))
        run = tell(setting, solver, run, request, reply)
    return optimum(setting, solver, run, start.fun)


def cube(size):
    return ce.Box(-5, 5, shape=size)


@both_kinds
def test_it_agrees_with_l_bfgs_b_where_bounds_bind(dtype, size):
    upper = np.where(np.arange(size) % 4 == 3, 0.5, 2.0)
    x0, bounds = np.full(size, 0.3), optimize.Bounds(-2, upper)
    peer = optimize.minimize(optimize.rosen, x0, jac=optimize.rosen_der, bounds=bounds, tol=1e-15)
    found = descended(dtype, optimize.rosen, optimize.rosen_der, ce.Box(-2, upper), x0)
    assert found.is_converged
    assert_near(found.x, peer.x, 2e-3 if dtype is np.float32 else 1e-6)


def test_variables_of_very_different_curvature_all_converge(dtype):
    weights = np.resize([1e9, 1, 1e-6], 8)
    found = descended(
        dtype,
        lambda x: weights @ (x - 1) ** 2,
        lambda x: 2 * weights * (x - 1),
        cube(8),
        np.zeros(8),
    )
    assert found.is_converged
    assert_near(found.x, 1, 1e-3)


@both_kinds
def test_it_reaches_a_kink_and_claims_no_proof(dtype, size):
    def fun(x):
        return 10 * abs(x[0] - x[1]) + np.sum((x - 1) ** 2) + 1

    def gradient(x):
        return 2 * (x - 1) + np.pad([10.0, -10], (0, size - 2)) * (1 if x[0] >= x[1] else -1)

    found = descended(dtype, fun, gradient, cube(size), np.resize([4.0, -3], size))
    assert not found.is_converged
    assert_near(found.x, 1, 0.01)


@pytest.mark.parametrize("size", [8, 60, 120, 400])
def test_the_zero_of_a_wrong_gradient_is_no_optimum(dtype, size):
    """The gradient lacks a term, by which the function is equally steep in every variable."""

    def fun(x):
        return np.sum((x - 1) ** 2) + 0.1 * x @ x

    x0 = np.resize([4.0, -3], size)
    found = descended(dtype, fun, lambda x: 0.2 * x, cube(size), x0)
    assert not found.is_converged
    assert fun(np.full(size, 1 / 1.1)) < found.value <= 1.01 * size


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
