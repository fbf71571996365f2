"""Traced fits, which run in rounds and, under `vmap`, in slots."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ceopt_jax as ce

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
T, BOX = np.linspace(0, 10, 32, dtype="f4"), ce.Box([0, 0, 0.1], [5, 10, 3])
TRUTHS = np.float32(RNG.uniform([1, 2, 0.4], [4, 8, 1], (60, 3)))
METHODS = pytest.mark.parametrize(
    "method",
    [pytest.param(ce.Local(), id="local"), pytest.param(ce.Adaptive(), id="global", marks=slow)],
)


def peak(p, y, xp=jnp):
    return p[0] * xp.exp(-(((T - p[1]) / p[2]) ** 2) / 2) - y


SERIES = np.float32([peak(p, 0.05 * RNG.normal(size=len(T)), np) for p in TRUTHS])


def by_scipy(residuals, guess, *args):
    """The parameters and their standard errors, in float64."""
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    found = optimize.least_squares(
        residuals, np.float64(guess), "3-point", args=(*args, np), **tight
    )
    variance = 2 * found.cost / (len(found.fun) - len(guess))
    return found.x, np.sqrt(variance * np.sum(np.linalg.pinv(found.jac) ** 2, axis=1))


X, STDERR = np.swapaxes([by_scipy(peak, *pair) for pair in zip(TRUTHS, SERIES, strict=True)], 0, 1)


def fit(method, y, guess, target=-1.0, **limits):
    x0 = guess if isinstance(method, ce.Local) else None
    stop = ce.Stop(target=target, **limits)
    return ce.least_squares(peak, BOX, args=(y,), x0=x0, method=method, stop=stop)


@functools.cache
def compiled(method):
    return jax.jit(jax.vmap(functools.partial(fit, method)))


def fit_all(method, series=SERIES, guesses=1.1 * TRUTHS, target=-1.0):
    return jax.device_get(compiled(method)(series, guesses, np.full(len(series), target, "f4")))


def assert_agrees(results, x=X, stderr=STDERR):
    assert results.success.all()
    assert np.all(abs(results.x - x) < 0.05 * stderr)
    np.testing.assert_allclose(results.stderr, stderr, rtol=0.01)


@pytest.mark.core
@METHODS
def test_every_member_agrees_with_scipy(method):
    results = fit_all(method)
    assert_agrees(results)
    np.testing.assert_allclose(results.fun, np.sum(results.residuals**2, axis=1), rtol=1e-4)
    assert len(results) == 60 and results.dof.tolist() == [29] * 60


@METHODS
def test_a_member_does_not_depend_on_its_slot_or_its_neighbours(method):
    rng = np.random.default_rng(1)
    order, usual = rng.permutation(60), fit_all(method)
    series, is_spoilt = SERIES[order], np.arange(60) % 3 == 0
    series[is_spoilt] = np.where(np.arange(20)[:, None] % 2, np.nan, rng.normal(size=(20, len(T))))
    moved = fit_all(method, series, 1.1 * TRUTHS[order])
    for name in ("x", "fun", "nfev", "status", "stderr"):
        np.testing.assert_array_equal(
            getattr(moved, name)[~is_spoilt], getattr(usual, name)[order][~is_spoilt]
        )
    assert (moved.status[3], moved.nfev[3]) == (ce.Status.NO_FINITE_VALUE, 0)


@METHODS
def test_a_target_ends_a_fit_early(method):
    early, usual = fit_all(method, target=0.5), fit_all(method)
    assert (early.status == ce.Status.TARGET_REACHED).all() and (early.fun <= 0.5).all()
    assert early.nfev.sum() < usual.nfev.sum()


def test_a_guess_outside_the_bounds_spoils_only_its_own_fit():
    guesses = 1.1 * TRUTHS
    guesses[7, 0] = -1
    results = fit_all(ce.Local(), guesses=guesses)
    assert np.flatnonzero(~results.success).tolist() == [7]
    assert results.status[7] == ce.Status.INVALID_INPUT


def test_a_guess_on_a_plateau_claims_nothing():
    results = fit_all(ce.Local(), guesses=np.float32([[0, 0, 0.1]] * 60), series=-abs(SERIES))
    assert np.all(results.x[:, 0] == 0) and np.isinf(results.stderr).all()
    np.testing.assert_allclose(results.fun, np.sum(SERIES**2, axis=1), rtol=1e-5)


@slow
@METHODS
def test_one_fit_under_jit_is_a_member_of_the_batch(method):
    alone = jax.jit(functools.partial(fit, method))(SERIES[5], 1.1 * TRUTHS[5])
    assert_agrees(alone, X[5], STDERR[5])
    assert alone.message == fit_all(method)[5].message


@slow
@pytest.mark.parametrize(
    ("method", "limits", "status"),
    [
        (ce.Local(), {"max_iter": 2}, ce.Status.MAX_ITER),
        (ce.Adaptive(), {"max_evals": 30}, ce.Status.MAX_EVALS),
        (ce.Adaptive(), {"max_evals": 400}, ce.Status.MAX_EVALS),
        (ce.Adaptive(), {"max_iter": 1}, ce.Status.MAX_ITER),
    ],
)
def test_limits_hold(method, limits, status):
    solve = jax.vmap(functools.partial(fit, method, **limits))
    results = jax.device_get(solve(SERIES, 1.1 * TRUTHS))
    assert 0 < results.nfev.max() <= limits.get("max_evals", np.inf)
    assert 0 < results.nit.max() <= limits.get("max_iter", np.inf)
    assert np.all(results.success | (results.status == status))
    np.testing.assert_allclose(results.fun, np.sum(results.residuals**2, axis=1), rtol=1e-4)


@slow
def test_the_form_for_accelerators_and_a_nested_batch(form):
    solve = jax.vmap(jax.vmap(functools.partial(fit, ce.Adaptive()), (0, None)), (0, None))
    results = jax.jit(solve)(SERIES.reshape(6, 10, -1), None)
    assert_agrees(results, X.reshape(6, 10, 3), STDERR.reshape(6, 10, 3))


@slow
@pytest.mark.parametrize("is_inside", [True, False], ids=["vmap of grad", "grad of vmap"])
def test_gradients(is_inside):
    def centre(gain, y, guess):
        return fit(ce.Local(), gain * y, guess).x[0]

    arguments = np.ones(60, "f4"), SERIES, TRUTHS
    if is_inside:
        slopes = jax.jit(jax.vmap(jax.grad(centre)))(*arguments)
    else:
        slopes = jax.grad(lambda *batch: jax.vmap(centre)(*batch).sum())(*arguments)
    np.testing.assert_allclose(
        slopes, X[:, 0], rtol=2e-3
    )  # the height is in proportion to the data


@slow
@pytest.mark.parametrize("method", [ce.Local(), ce.Adaptive()], ids=["local", "global"])
def test_a_parabola_through_the_years_keeps_its_answers_and_errors(method):
    """Its Jacobian has a condition of 10^5 even with unit columns, whose square float32 lacks."""
    years = np.arange(1990, 2025, dtype="f4")
    series = np.float32(
        0.01 * (years - 2000) ** 2 + 0.2 * np.random.default_rng(2).normal(size=(40, 35))
    )

    def solve(y):
        return ce.least_squares(lambda p: jnp.polyval(p, years) - y, x0=np.ones(3), method=method)

    results = jax.jit(jax.vmap(solve))(series)
    x, covariance = np.polyfit(np.float64(years), np.float64(series.T), 2, cov=True)
    stderr = np.sqrt(np.diagonal(covariance))
    assert results.success.all()
    assert np.all(abs(results.x - x.T) < stderr)
    np.testing.assert_allclose(results.stderr, stderr, rtol=0.03)


@slow
@pytest.mark.parametrize("count", [64, 12], ids=["shuffled", "short"])
def test_a_series_that_is_short_or_in_no_order_ends_soon_and_is_not_misled(count):
    rng = np.random.default_rng(3)
    times = np.float32(rng.permutation(np.linspace(0, 10, count)))

    def tones(p, y, xp=jnp):
        return p[0] * xp.sin(p[1] * times) + p[2] * xp.exp(-times / 5) - y

    truths = rng.uniform([0.3, 0.5, 2], [1, 3, 4], (100, 3))
    series = np.float32([tones(p, 0.03 * rng.normal(size=count), np) for p in truths])
    space = ce.Box([0, 0, 0], [5, 3.3, 5])
    results = jax.jit(jax.vmap(lambda y: ce.least_squares(tones, space, args=(y,))))(series)
    assert_agrees(
        results,
        *np.swapaxes([by_scipy(tones, *pair) for pair in zip(truths, series, strict=True)], 0, 1),
    )
    hits = results._evidence.hits
    assert np.median(hits) <= 3 if count == 64 else 4 <= hits.min() < 10
