"""Units and the size of the box must not change an answer, and success must be true."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize
from support import assert_near, solve

import ceopt_jax as ce
from ceopt_jax.compat import CEopt
from ceopt_jax.scipy import cross_entropy

pytestmark = pytest.mark.slow


def scaled(x, unit, gain, shift, weights):
    """Its optimum is (0.6, 0.8) in units, on the circle and with the line through it."""
    u = x / unit
    fun = gain * (jnp.sum((u - jnp.array([3.0, 4.0])) ** 2) + shift)
    return ce.Evaluation(fun, weights[0] * (u @ u - 1), weights[1] * (4 * u[0] - 3 * u[1]))


@pytest.mark.parametrize(
    "change", ["variables", "objective", "shift", "constraints", "box", "open"]
)
def test_a_change_of_units_leaves_the_answer(dtype, change):
    for seed in range(3):
        draws = 10 ** np.random.default_rng(seed).uniform(-9, 9, 2)
        unit = draws if change in ("variables", "open") else np.ones(2)
        gain = draws[0] if change == "objective" else 1.0
        shift = {np.float32: 1e3, np.float64: 1e10}[dtype] * (change == "shift")
        weights = draws if change == "constraints" else np.ones(2)
        reach = {"box": 5000, "open": np.inf}.get(change, 5) * unit
        args = (unit, float(gain), shift, weights)
        result = ce.minimize(scaled, ce.Box(-reach, reach), args=args, x0=2 * unit, key=seed)
        assert result.success
        assert_near(np.asarray(result.x) / unit, (0.6, 0.8), 5e-4 if dtype is np.float32 else 2e-5)


@pytest.mark.parametrize("reach", [5, 5000])
def test_a_wide_box_hides_no_minimum(dtype, reach):
    for key in range(3):
        assert_near(solve("rastrigin", -reach, 1.3 * reach, key=key).x, (1, -2), 1e-3)


def test_a_given_ctol_stays_absolute(dtype):
    options = {"centre": (3, 4), "under": "corner", "gains": 1e-6}
    assert_near(solve("bowl", **options).x, (1, 0.5), 1e-3)
    assert_near(solve("bowl", stop=ce.Stop(ctol=1e-6), **options).maxcv, 0.5e-6, 0.5e-6)
    assert solve("bowl", stop=ce.Stop(ctol=1e-6), **options).x[0] > 1.01


def test_a_target_is_not_met_by_breaking_a_tiny_constraint(dtype, method):
    options = {"centre": (3, 4), "under": "corner", "gains": 1e-9, "method": method}
    assert solve("bowl", stop=ce.Stop(target=10, max_iter=200), **options).fun > 16


COSTS = np.array([[12.0, 19, 15], [21, 9, 17], [14, 16, 11]])
SUPPLY, DEMAND = np.array([9.0, 12, 8]), np.array([11.0, 7, 11])


def shipping(x, costs, supply, demand):
    return ce.Evaluation(jnp.sum(costs * x), eq=(x.sum(1) - supply, x.sum(0) - demand))


@pytest.mark.parametrize("tons", [1e3, 3.3e7, 1e-5])
def test_transport_at_any_size(dtype, tons):
    args = (COSTS, tons * SUPPLY, tons * DEMAND)
    stop = ce.Stop(max_evals=60_000)
    for key in range(2):
        result = ce.minimize(
            shipping, ce.Box(0, np.inf, shape=(3, 3)), args=args, key=key, stop=stop
        )
        assert result.success
        np.testing.assert_allclose(result.fun, 350 * tons, rtol=3e-4)


def peak(xp, x, t):
    return x[0] * xp.exp(-(((t - x[1]) / x[2]) ** 2) / 2)


def decay(xp, x, t):
    return x[0] * xp.exp(-x[1] * t) + x[2]


def squares(x, is_peak, t, y):
    return jnp.sum((lax.cond(is_peak, partial(peak, jnp), partial(decay, jnp), x, t) - y) ** 2)


FITS = {
    "tiny peak": (peak, (1, 2), (2e-8, 1.5, 0.05), (1.5e-8, 1.6, 0.2), (-np.inf, np.inf)),
    "tiny decay": (decay, (0, 5e-6), (3e-7, 1e6, 1e-7), (1e-7, 2e6, 3e-7), (0, np.inf)),
    "plateau": (decay, (0, 900), (2.5, 0.004, 0.5), None, (0, 500)),
    "wider plateau": (decay, (0, 9e4), (250, 4e-5, 7), None, (0, 1e4)),
    "lost peak": (peak, (1, 2), (2, 1.5, 0.1), None, (0, 1000)),
}


@pytest.mark.parametrize("name", FITS)
def test_curve_fits(dtype, name):
    model, span, truth, x0, bounds = FITS[name]
    t = np.linspace(*span, 40)
    args = (np.array(model is peak), t, model(np, truth, t))
    for key in range(3):
        result = ce.minimize(squares, ce.Box(*bounds, shape=3), args=args, x0=x0, key=key)
        assert result.success
        np.testing.assert_allclose(np.abs(result.x), truth, rtol=1e-3)


@pytest.mark.parametrize("name", ["tiny peak", "plateau"])
def test_curve_fits_through_scipy(name):
    model, span, truth, x0, bounds = FITS[name]
    t = np.linspace(*span, 40)
    y = model(np, truth, t)

    @np.errstate(all="ignore")
    def fun(x):
        return np.sum((model(np, x, t) - y) ** 2)

    result = optimize.minimize(fun, x0 or [250] * 3, method=cross_entropy, bounds=[bounds] * 3)
    np.testing.assert_allclose(np.abs(result.x), truth, rtol=1e-5)


@pytest.mark.parametrize("optimum", [(3e-9, 5), (4, 5), (2e4, 1e-3)])
@pytest.mark.usefixtures("sampling_only")
def test_a_tiny_guess_may_be_a_size_or_stand_for_zero(dtype, method, optimum):
    unit = np.minimum(optimum, 1)
    result = solve("bowl", -np.inf, np.inf, centre=optimum, unit=unit, x0=[1e-9, 3], method=method)
    assert_near((np.asarray(result.x) - optimum) / np.array(optimum), 0, 0.02)


def test_a_tiny_guess_through_ceopt():
    def fun(x):
        return (x[:, 0] / 3e-9 - 1) ** 2 + (x[:, 1] - 5) ** 2

    x = CEopt(fun, [1e-9, 1e-9], [], [], [], [], {"Verbose": False, "isVectorized": True})[0]
    np.testing.assert_allclose(x, (3e-9, 5), rtol=0.02)


@pytest.mark.usefixtures("sampling_only")
def test_the_message_names_what_speaks_against_the_answer():
    assert solve("bowl").message.count(".") == 1
    once = solve(
        "bowl",
        stop=ce.Stop(max_iter=int(solve("bowl", method=ce.Adaptive(restarts=False)).nit) * 3 // 2),
    )
    assert once.success
    assert "no second run" in once.message and "max_evals" in once.message
    starts = solve("rastrigin", method=ce.Classic(20), num_starts=12, sigma0=0.1)
    assert "But" in starts.message
    assert "But" not in solve("bowl", method=ce.Classic(20), num_starts=12).message


def test_an_inert_variable_does_not_keep_the_search_from_converging():
    space = {"a": ce.Choice([1.0, 2.0]), "b": ce.Box(0, 1), "unused": ce.Box(0, 1)}
    result = ce.minimize(
        lambda x: x["a"] + (x["b"] - 0.3) ** 2, space, stop=ce.Stop(max_evals=8000)
    )
    assert result.success and abs(result.fun - 1) < 1e-6
