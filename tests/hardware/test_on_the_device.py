"""Few calls that together cross every method and feature, each against a known answer.

`make test-hardware` runs them on a GPU or TPU. Compiling takes the time there, so each does much.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from fit_support import T, Y
from scipy.optimize import curve_fit
from support import assert_near, bowl, disc, rastrigin

import ceopt_jax as ce

pytestmark = pytest.mark.slow
SQUARE = ce.Box(-5, 5, shape=2)


def decay(x, y, xp=jnp):
    return x[0] * xp.exp(-x[1] * T) + x[2] - y


def assert_is_the_fit(result, y=Y):
    x, covariance = curve_fit(lambda _, *x: decay(x, 0, np), T, y, [3, 1, 0.5])
    stderr = np.sqrt(np.diag(covariance))
    assert result.success
    assert np.all(abs(result.x - x) < 0.05 * stderr)
    np.testing.assert_allclose(result.stderr, stderr, rtol=0.01)


def test_the_default_with_constraints_history_and_a_checkpoint(tmp_path):
    def solve(**options):
        return ce.maximize(
            lambda x: x[0] + x[1] - (x[2] - 1) ** 2,
            ce.Box(-2, 2, shape=3),
            ineq=lambda x: disc(x[:2]),
            eq=lambda x: x[0] - x[1],
            history=True,
            checkpoint=tmp_path / "search.npz",
            **options,
        )

    assert solve(callback=lambda _: True).status == ce.Status.INTERRUPTED
    result = solve()
    assert result.success
    assert_near(result.x, [0.5**0.5, 0.5**0.5, 1], 5e-3)
    assert result.history.fun_best[-1] == result.fun


def test_a_mixed_space_with_trials_and_aux():
    def cost(x):
        discrete = (x["whole"] - 3) ** 2 + x["pick"]
        return ce.Evaluation(jnp.log(x["rate"] / 0.01) ** 2 + discrete.astype(float), aux=discrete)

    space = {
        "rate": ce.Box(1e-4, 1, log=True),
        "whole": ce.Integer(0, 9),
        "pick": ce.Choice([4, 1]),
    }
    result = ce.minimize(cost, space, trials=True, width=128)
    assert (result.success, result.x["whole"], result.x["pick"], result.aux) == (True, 3, 1, 1)
    assert result.x["rate"] == pytest.approx(0.01, rel=0.01)
    assert len(result.trials.fun) == result.nfev


def test_several_optima():
    result = ce.minimize(lambda x: (x**2 - 1) ** 2 + 0.1 * x, ce.Box(-2, 2), num_optima=2)
    assert_near(result.optima.x, np.sort(np.roots([4, 0, -4, 0.1]))[::2], 2e-3)


def test_a_batch_of_classic_with_starts():
    def solve(centre):
        return ce.minimize(bowl, SQUARE, args=(centre,), method=ce.Classic(), num_starts=4).x

    centres = np.random.default_rng(0).uniform(-4, 4, (100, 2))
    assert_near(jax.jit(jax.vmap(solve))(centres), centres, 0.05)


def test_a_batch_of_gradients_of_a_constrained_local_solve():
    def distance(target):
        options = {"args": (target,), "ineq": disc, "x0": np.zeros(2), "method": ce.Local()}
        return ce.minimize(bowl, SQUARE, **options).fun

    targets = np.random.default_rng(0).uniform(1, 3, (64, 2))
    nearest = targets / np.linalg.norm(targets, axis=1, keepdims=True)
    assert_near(jax.jit(jax.vmap(jax.grad(distance)))(targets), 2 * (targets - nearest), 0.01)


def test_a_planner_polished_by_optax():
    plan = np.sin(np.linspace(0, 2, 20, dtype=np.float32)) / 2
    options = {"x0": np.zeros(20), "method": ce.Planner(), "polish": optax.lbfgs()}
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        result = ce.minimize(bowl, ce.Box(-1, 1, shape=20), args=(plan,), **options)
    assert_near(result.x, plan, 0.01)


def test_a_surrogate_with_a_fidelity():
    def loss(x):
        return (x["rate"] - 0.3) ** 2 + 1 / jnp.asarray(x["steps"], float)

    space = {"rate": ce.Box(0, 1), "steps": ce.Fidelity(1, 9)}
    result = ce.minimize(loss, space, stop=ce.Stop(max_evals=40))
    assert result.method.startswith("Surrogate")
    assert_near(result.x["rate"], 0.3, 0.05)


def test_a_grid():
    result = ce.minimize(lambda n: abs(n - 37), ce.Integer(0, 99))
    assert (result.status, result.x) == (ce.Status.EXHAUSTED, 37)


def test_noise():
    def noisy(x, key):
        return bowl(x, 1) + 0.05 * jax.random.normal(key) * x[0]

    result = ce.minimize(noisy, SQUARE, stochastic=True, stop=ce.Stop(max_evals=4000))
    assert_near(result.x, 1, 0.1)


def test_a_host_function_and_ask_and_tell():
    result = ce.minimize(ce.on_host(lambda x: float(np.sum((x - 1) ** 2))), SQUARE)
    assert result.success
    assert_near(result.x, 1, 1e-3)

    optimizer = ce.Optimizer(ce.Box(0.6, 1.4, shape=2))
    state = optimizer.init()
    for _ in range(60):
        points, state = optimizer.ask(state)
        state = optimizer.tell(state, jax.vmap(rastrigin)(points))
    assert_near(optimizer.result(state).x, 1, 0.01)


def test_an_eager_fit_of_masked_data():
    masked = np.ma.masked_invalid(np.append(Y, np.nan))
    result = ce.least_squares(
        lambda x, y: jnp.append(decay(x, y[:-1]), y[-1]), ce.Box(0, 10, shape=3), args=(masked,)
    )
    assert_is_the_fit(result)


def test_a_map_of_global_fits(tmp_path):
    series = Y + 0.05 * np.random.default_rng(1).normal(size=(3000, len(T)))
    results = ce.map(
        lambda y: ce.least_squares(decay, ce.Box(0, 10, shape=3), args=(y,)),
        series,
        where=np.arange(3000) != 5,
        batch_size=1024,
        checkpoint=tmp_path / "map.npz",
    )
    assert np.flatnonzero(~results.success).tolist() == [5]
    for row in (0, 1500, 2999):
        assert_is_the_fit(results[row], series[row])


def test_an_ill_conditioned_batch_of_local_fits():
    """Products that are rounded to TF32 or bfloat16 would lose these answers."""
    powers = np.vander(np.linspace(0, 1, 50), 7)
    series = powers.sum(axis=1) + 0.01 * np.random.default_rng(0).normal(size=(64, 50))

    def fit(y):
        return ce.least_squares(lambda x: powers @ x - y, x0=np.ones(7), method=ce.Local())

    results = jax.jit(jax.vmap(fit))(series)
    x, squares = np.linalg.lstsq(powers, series.T)[:2]
    stderr = np.sqrt(np.outer(squares / 43, np.sum(np.linalg.pinv(powers) ** 2, axis=1)))
    assert results.success.all()
    assert np.all(abs(results.x - x.T) < 0.1 * stderr)
    np.testing.assert_allclose(results.stderr, stderr, rtol=0.01)
