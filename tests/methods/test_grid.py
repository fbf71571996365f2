"""`Grid` beside noise, several starts, and calls that fail."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import ceopt_jax as ce

HUNDRED = ce.Integer(0, 99)


@pytest.mark.parametrize(("shared", "separate"), [(0, 0), (100, 0), (0, 0.3)])
def test_noise_does_not_replace_the_best_point(shared, separate):
    def fun(n, seed):
        draws = np.random.default_rng(seed).normal(size=101)
        return (n - 7) ** 2 + shared * draws[100] + separate * draws[n]

    for key in range(3):
        result = ce.minimize(ce.on_host(fun), HUNDRED, method=ce.Grid(), stochastic=True, key=key)
        assert result.x == 7 and "noise may have hidden" in result.message


def test_several_starts_try_each_point_once():
    def solve(centre):
        return ce.minimize(lambda n: (n - centre) ** 2, HUNDRED, method=ce.Grid(), num_starts=4)

    for result in (solve(7), jax.jit(solve)(7)):
        assert result.nfev == 100 and result.starts.nfev.tolist() == [100, 0, 0, 0]
        assert result.starts.x.tolist() == [7] * 4 and result.success


def test_the_message_counts_caught_exceptions():
    fun = ce.on_host(lambda n: 1 / (n % 3) + n, catch=ZeroDivisionError)
    message = ce.minimize(fun, ce.Integer(0, 5)).message
    assert "2 points failed" in message and "very point" not in message


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"method": ce.Classic()}, marks=pytest.mark.slow)],
    ids=["grid", "classic"],
)
def test_a_resumed_search_tries_again_what_timed_out(options, tmp_path):
    is_quick = threading.Event()

    def fun(n):
        if n == 3:
            is_quick.wait(60)
        return (n - 3) ** 2 + n / 10

    def solve(timeout):
        host = ce.on_host(fun, workers=threads, timeout=timeout)
        path = tmp_path / "search.npz"
        return ce.minimize(host, ce.Integer(0, 5), checkpoint=path, trials=True, width=2, **options)

    with ThreadPoolExecutor(1) as threads:
        first = solve(0.5)
        is_quick.set()
        second, third = solve(30), solve(30)
    assert first.x == 2 and "1 point timed out" in first.message
    assert "very point" not in first.message
    assert second.x == third.x == 3 and "timed out" not in second.message + third.message
    assert second.nfev == third.nfev > first.nfev
    assert np.min(second.trials.fun) == pytest.approx(0.3)
