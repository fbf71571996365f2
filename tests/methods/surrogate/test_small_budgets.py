"""The model of a tuner's budget, finite spaces, and the planner."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near

import ceopt_jax as ce
from bench import planning
from ceopt_jax._kernels import _linalg

BRANIN = ce.Box([-5, 0], [10, 15])


def branin(x):
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * np.pi**2) + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10


@pytest.mark.slow
def test_sixty_evaluations_come_close_to_branins_optimum(dtype):
    options = {"stop": ce.Stop(max_evals=60), "polish": False}
    results = [ce.minimize(branin, BRANIN, key=key, **options) for key in range(7)]
    assert np.median([result.fun for result in results]) - 5 / (4 * np.pi) < 0.005
    assert (results[0].nfev, results[0].nit) == (60, 15)
    assert results[0].message.startswith("The budget is spent, and x is the best")


@pytest.mark.slow
def test_the_model_under_jit_with_a_constraint_and_failed_points():
    def fun(x):
        value = jnp.where(x[0] < -1, jnp.nan, jnp.sum(x))
        return ce.Evaluation(value, jnp.sum(x**2) - 1, aux={"sign": (x[0] < 0).astype(int)})

    def run(key):
        options = {"stop": ce.Stop(max_evals=80), "polish": False, "trials": True}
        return ce.minimize(fun, ce.Box(-3, 2, shape=2), key=key, **options)

    results = jax.jit(jax.vmap(run))(jnp.arange(3))
    assert_near(results.fun, -(2**0.5), 0.1)
    assert (results.maxcv <= 1e-4).all()
    assert results.aux["sign"].tolist() == [1, 1, 1]
    table = results.trials.to_pandas()
    assert table.groupby("problem").size().tolist() == [80, 80, 80]
    assert (table["fun"].isna() == (table["x[0]"] < -1)).all()
    assert (table["sign"] == (table["x[0]"] < 0)).all()


@pytest.mark.slow
def test_noise_under_a_small_budget():
    def fun(x, key):
        point_key = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x[0], jnp.uint32))
        return jnp.sum((x - 1) ** 2) + 0.3 * jax.random.normal(point_key)

    options = {"stochastic": True, "stop": ce.Stop(max_evals=150), "trials": True}
    results = [ce.minimize(fun, ce.Box(-3, 3, shape=2), key=key, **options) for key in range(5)]
    assert np.median([np.sum((result.x - 1) ** 2) for result in results]) < 0.1
    assert len(results[0].trials) == results[0].nfev <= 150


@pytest.mark.slow
def test_a_smooth_problem_still_ends_sharply_within_a_small_budget():
    result = ce.minimize(branin, BRANIN, stop=ce.Stop(max_evals=100), trials=True)
    assert result.success
    assert_near(result.fun, 5 / (4 * np.pi), 1e-5)
    assert len(result.trials) == result.nfev <= 100


def test_a_finite_space_is_tried_once_and_ends_as_a_success():
    space = {"a": ce.Integer(2, 5), "b": ce.Choice(["x", "y", "z"]), "c": ce.Choice([0.1, 1, 2, 3])}
    grid = list(itertools.product(range(2, 6), "xyz", [0.1, 1, 2, 3]))
    values, calls = dict(zip(grid, np.random.default_rng(0).random(48), strict=True)), []

    def fun(x):
        calls.append(tuple(x.values()))
        return values[calls[-1]]

    result = ce.minimize(ce.on_host(fun), space, x0={"b": "z"})
    assert (sorted(calls), calls[0][1]) == (grid, "z")
    assert (result.status, result.success, result.nfev) == (ce.Status.EXHAUSTED, True, 48)
    assert result.fun == min(values.values())


@pytest.mark.slow
def test_the_planner_beats_plain_planners_on_the_cart_pole():
    system, keys = planning.SYSTEMS["cart-pole"], jax.random.split(jax.random.key(0), 4)

    def cost(planner):
        episodes = jax.vmap(lambda key: planning.episode(system, planner, 128, key))
        with jax.numpy_rank_promotion("allow"):
            return jax.jit(episodes)(keys).mean()

    assert cost(planning.ours) < cost(lambda *args: planning.cem(4, 0.5, *args))


def test_the_inverse_of_a_positive_matrix(form):
    root = np.random.default_rng(0).normal(size=(6, 9)).astype("float32")
    matrix = root @ root.T
    assert_near(_linalg.invert_positive(jnp.array(matrix)), np.linalg.inv(matrix), 1e-4)
    assert not np.isfinite(_linalg.invert_positive(jnp.array(-matrix))).all()
