"""`Classic` against the paper: its equations, exit flags and records."""

import math

import numpy as np
import pytest
from support import NO_TOLERANCES, assert_near, bowl, solve

import ceopt_jax as ce

pytestmark = pytest.mark.core


def test_iterations_follow_the_papers_equations(dtype):
    samples, fraction, alpha, beta, q, atol, rtol = 50, 0.13, 0.7, 0.8, 5, 1e-4, 1e-2
    mean, sigma = np.array([1.0, -2.0, 0.0]), np.array([2.0, 1.0, 30.0])
    optimizer = ce.Optimizer(
        ce.Box(-5, 5, shape=3),
        x0=mean,
        sigma0=sigma,
        method=ce.Classic(samples, fraction, alpha, beta, q),
        stop=ce.Stop(atol=atol, rtol=rtol),
        history=True,
    )
    state, best, rows = optimizer.init(0), (np.inf, None), []
    for t in range(1, 6):
        points, state = optimizer.ask(state)
        points = np.asarray(points, float)
        values = np.sum((points - [2, 1, -3]) ** 2, axis=1)
        state = optimizer.tell(state, values)

        chosen = np.argsort(values)[: math.ceil(fraction * samples)]
        elite, beta_t = points[chosen], beta - beta * (1 - 1 / t) ** q
        mean = alpha * elite.mean(axis=0) + (1 - alpha) * mean
        sigma, before = beta_t * elite.std(axis=0) + (1 - beta_t) * sigma, sigma
        error = np.sqrt(np.mean(((sigma - before) / (atol + rtol * sigma)) ** 2))
        best = min(best, (values.min(), tuple(elite[0])))
        points_row = (mean, np.median(elite, axis=0), best[1])
        values_row = (values[chosen].mean(), np.median(values[chosen]), best[0])
        rows.append((*points_row, *values_row, sigma, error, 0))

    history = optimizer.result(state).history
    tolerance = 1e-4 if dtype is np.float32 else 1e-11
    for record, expected in zip(history, zip(*rows, strict=True), strict=True):
        np.testing.assert_allclose(record, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    ("stop", "status", "success"),
    [
        (ce.Stop(max_iter=3), ce.Status.MAX_ITER, False),
        (ce.Stop(max_stall=2, **NO_TOLERANCES), ce.Status.STALLED, False),
        (ce.Stop(max_evals=1050, **NO_TOLERANCES), ce.Status.MAX_EVALS, False),
        (ce.Stop(atol=0, rtol=0, ftol=1e-3), ce.Status.FUN_CONVERGED, True),
        (ce.Stop(atol=1e-3, ftol=0), ce.Status.SIGMA_CONVERGED, True),
        (ce.Stop(target=0.01), ce.Status.TARGET_REACHED, True),
    ],
)
def test_each_exit_flag(method, stop, status, success):
    result = solve("bowl", method=method, stop=stop, polish=False)
    assert (result.status, result.success) == (status, success)
    assert int(result.nit) <= (stop.max_iter or np.inf)
    assert int(result.nfev) <= (stop.max_evals or np.inf)
    assert result.fun <= (stop.target or np.inf)


def test_the_codes_are_the_papers():
    names = [
        "MAX_ITER",
        "STALLED",
        "MAX_EVALS",
        "FUN_CONVERGED",
        "SIGMA_CONVERGED",
        "TARGET_REACHED",
    ]
    assert [ce.Status[name] for name in names] == [1, 2, 3, 4, 5, 6]


def test_atol_may_be_per_variable():
    def iterations(atol):
        return solve("bowl", method=ce.Classic(), stop=ce.Stop(atol=atol, rtol=0, ftol=0)).nit

    assert iterations([1e-2, 1e-2]) == iterations(1e-2) < iterations([1e-2, 1e-5])


def test_history_in_the_users_sign_ends_at_the_result(method):
    def hill(x):
        return 3 - bowl(x, 1)

    stop = ce.Stop(target=2.999)
    result = ce.maximize(hill, ce.Box(-5, 5, shape=2), method=method, stop=stop, history=True)
    history = result.history
    assert result.status == ce.Status.TARGET_REACHED
    assert_near(result.fun, 3, 1e-3)
    assert all(len(record) == result.nit for record in history)
    assert history.fun_best[-1] == result.fun
    assert np.all(np.diff(history.fun_best) >= 0)
    assert np.all(history.fun_median <= history.fun_best)
    np.testing.assert_array_equal(history.x_best[-1], result.x)
