"""`polish` and `batch_size`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import NO_TOLERANCES, assert_near, assert_same, bowl, rosenbrock, solve

import ceopt_jax as ce
from ceopt_jax._runtime import _driver


@pytest.mark.slow
@pytest.mark.core
def test_polish_finishes_what_a_short_search_began(dtype):
    stop = ce.Stop(max_iter=5)
    rough, fine = (
        ce.minimize(rosenbrock, ce.Box(-2, 2, shape=3), stop=stop, polish=p) for p in (False, True)
    )
    assert (rough.success, fine.success) == (False, True)
    assert fine.fun < (1e-8 if dtype is np.float32 else 1e-20) < rough.fun
    assert fine.nfev > rough.nfev


@pytest.mark.slow
def test_polish_stays_in_the_space_and_counts_its_evaluations(dtype, method):
    seen = []

    def fun(x):
        jax.debug.callback(lambda *point: seen.append(point), *x)
        return bowl(x[0], 5) + bowl(x[1], 0.3) + (x[2].astype(dtype) - 1.4) ** 2

    space = (ce.Box(0, 1), ce.Box(0, 1), ce.Integer(0, 3))
    stop = ce.Stop(max_evals=600)
    result = ce.minimize(fun, space, polish=True, method=method, stop=stop, num_starts=2)
    points = np.array(seen, float)
    assert len(points) == result.nfev <= 600
    assert np.all((points >= 0) & (points <= [1, 1, 3]))
    assert_near(result.x, (1, 0.3, 1), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimiser", "is_sound"),
    [(optax.adam(1e-3), True), (optax.lbfgs(), True), (optax.sgd(1e3), False)],
)
def test_any_optax_optimiser_and_never_a_worse_point(optimiser, is_sound):
    options = {"method": ce.Classic(), "stop": ce.Stop(max_iter=1)}
    rough, fine = solve("bowl", **options), solve("bowl", polish=optimiser, **options)
    # The two calls are different programs, whose draws may differ in the last digit.
    assert fine.fun <= (1e-6 if is_sound else rough.fun * (1 + 1e-5))


@pytest.mark.parametrize("batch_size", [1, 7])
@pytest.mark.slow
@pytest.mark.usefixtures("sampling_only")
def test_batch_size_does_not_change_the_result(method, batch_size):
    options = {"under": "disc", "method": method, "num_starts": 3, "stop": ce.Stop(max_iter=60)}
    assert_same(solve("bowl", batch_size=batch_size, **options), solve("bowl", **options))


@pytest.mark.slow
def test_memory_follows_the_batch_size_and_not_the_iterations():
    def bytes_needed(batch_size, iterations):
        def run(data):
            stop = ce.Stop(max_iter=iterations, **NO_TOLERANCES)
            options = {"method": ce.Classic(512), "stop": stop, "batch_size": batch_size}
            return ce.minimize(lambda x: jnp.sort(x * data)[7], ce.Box(-1, 1), **options).x

        return jax.jit(run).lower(np.ones(5000)).compile().memory_analysis().temp_size_in_bytes

    chunked = bytes_needed(8, 10)
    assert chunked < bytes_needed(None, 10) / 20
    assert chunked == bytes_needed(8, 10**6)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_the_search_gets_back_what_polishing_does_not_use(wrap):
    def steps(x):
        return jnp.sum(jnp.floor(1e4 * abs(x - 1)))

    def run(polish):
        options = {"method": ce.Classic(20), "stop": ce.Stop(max_evals=410), "polish": polish}
        return ce.minimize(steps, ce.Box(-5, 5, shape=3), **options)

    plain, polished = run(False), wrap(lambda: run(True))()
    assert polished.nit == plain.nit == 20
    assert (polished.fun, polished.status) == (plain.fun, ce.Status.MAX_EVALS)
    assert 400 < polished.nfev <= 410


@pytest.mark.slow
def test_polishing_stops_on_time(monkeypatch):
    """The clock passes the deadline in the first round, which has 16 steps of polishing."""

    def late(so_far):
        monkeypatch.setattr(_driver, "time", SimpleNamespace(monotonic=lambda: 1e12))

    options = {"method": ce.Classic(), "stop": ce.Stop(max_iter=1, max_time=1e6)}
    with pytest.warns(UserWarning, match="max_time"):
        result = solve("bowl", polish=optax.adam(1e-3), callback=late, **options)
    assert result.status == ce.Status.OUT_OF_TIME
    assert 100 <= result.nfev <= 116
