"""The search in rounds: its list of steps, runs that keep their places, and when it ends."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import assert_near, assert_same, bowl, rosenbrock, solve

import ceopt_jax as ce
from ceopt_jax._runtime import _stepping
from ceopt_jax._search import _assurance, _steps, loop


def test_a_repeat_is_written_out_in_order():
    steps = (_steps.Repeat(2, (_steps.Repeat(2, (loop.ITERATE,)), loop.REFILL)), loop.JUDGE)
    inner = [loop.ITERATE, loop.ITERATE, loop.REFILL]
    assert list(_steps.written_out(steps)) == [*inner, *inner, loop.JUDGE]
    assert _steps.kinds(steps) == [loop.ITERATE, loop.REFILL, loop.JUDGE]


@pytest.mark.parametrize("under", [None, pytest.param("disc", marks=pytest.mark.slow)])
def test_to_skip_a_step_is_the_same_as_to_mask_it(under):
    """A search that a callback follows skips the steps that it does not want."""
    followed = solve("rastrigin", under=under, callback=lambda _: False)
    assert_same(followed, solve("rastrigin", under=under))


def test_the_host_looks_once_a_round(monkeypatch):
    asked, compiled = [], _stepping._compiled

    def noted(fun, step, *options):
        asked.append(fun if step is None else step)
        return compiled(fun, step, *options)

    monkeypatch.setattr(_stepping, "_compiled", noted)
    assert solve("rastrigin").success
    assert asked.count(_stepping.look) == 1 + asked.count(loop.JUDGE) > 2


def valley_among_bowls(point):
    bowls = 0.5 + 0.1 * point["n"].astype(float) + bowl(point["x"], -0.5)
    return jnp.where(point["n"] == 4, rosenbrock(point["x"]), bowls)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(10))
def test_a_slow_descent_is_heard_beside_quick_ones(key):
    space = {"n": ce.Integer(0, 5), "x": ce.Box(-5, 10, shape=10)}
    result = ce.minimize(valley_among_bowls, space, key=key)
    assert result.success and result.fun < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_a_target_beyond_reach_ends_soon(key):
    def miss(angles, target):
        turns = jnp.cumsum(angles)
        return jnp.stack([jnp.cos(turns).mean(), jnp.sin(turns).mean()]) - target

    near, far = (
        ce.minimize(lambda q, _: q @ q, ce.Box(-2.5, 2.5, shape=6), eq=miss, args=(aim,), key=key)
        for aim in np.float32([[0, 0.6], [0, 1.5]])
    )
    assert near.success and far.status == ce.Status.INFEASIBLE
    assert_near(far.maxcv, 0.5, 1e-2)
    assert far.nfev <= 3 * near.nfev


@pytest.mark.slow
def test_the_thirty_lowest_of_sixty_optima():
    space = ce.Box(0.5, 120 * np.pi)
    optima = ce.minimize(lambda x: jnp.cos(x) + 0.01 * x, space, num_optima=30).optima
    assert_near(optima.x, np.pi * np.arange(1, 60, 2) - np.arcsin(0.01), 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(4))
def test_the_least_risky_four_of_ten_assets(key):
    factors = np.random.default_rng(0).normal(size=(10, 10))
    risks = factors @ factors.T / 10

    def least_risk(held):
        part, whole = risks[np.ix_(held, held)], {"type": "eq", "fun": lambda w: w.sum() - 1}
        limits = {"bounds": 4 * [(0.1, 0.6)], "constraints": whole, "tol": 1e-12}
        return optimize.minimize(lambda w: w @ part @ w, np.full(4, 0.25), **limits).fun

    def weights(point):
        return point["weight"] * point["held"].astype(float)

    result = ce.minimize(
        lambda point: weights(point) @ np.float32(risks) @ weights(point),
        {"held": ce.Integer(0, 1, shape=10), "weight": ce.Box(0.1, 0.6, shape=10)},
        eq=lambda point: [weights(point).sum() - 1, point["held"].sum().astype(float) - 4],
        key=key,
    )
    assert result.success
    assert_near(result.fun, min(map(least_risk, itertools.combinations(range(10), 4))), 1e-4)


@pytest.mark.parametrize(("hits", "is_enough"), [(2, False), (3, True)])
@pytest.mark.parametrize("is_flat", [False, True])
def test_the_agreeing_runs_that_were_asked_for_are_enough(hits, is_enough, is_flat):
    counts = jnp.array([20, 8, hits, 1], jnp.int32)
    tally = _assurance.Tally(*counts, jnp.array(is_flat), jnp.int32(_assurance.PATTERN))
    assert _assurance.is_enough(_assurance.wanted(32, 10**6, agreeing_runs=3), tally) == is_enough
    assert not _assurance.is_enough(_assurance.wanted(32, 0), tally)


def test_more_agreeing_runs_take_more_evaluations():
    few, usual, many = (solve("bowl", stop=ce.Stop(agreeing_runs=k)) for k in (2, None, 60))
    assert few.nfev < usual.nfev < many.nfev
    for result, least in ((few, 2), (many, 60)):
        assert result.success and result.fun < 1e-8
        assert int(result.message.split(" independent runs")[0].split()[-1]) >= least


@pytest.mark.slow
def test_agreeing_runs_in_a_batch_of_fits():
    times = np.linspace(0, 3, 20, dtype=np.float32)

    def fit(rate, agreeing_runs):
        space, stop = ce.Box(0, 5), ce.Stop(agreeing_runs=agreeing_runs)
        data = jnp.exp(-rate * times)
        return ce.least_squares(lambda k: jnp.exp(-k * times) - data, space, stop=stop)

    rates = np.float32([0.5, 1, 2])
    few, many = (jax.vmap(lambda rate, k=k: fit(rate, k))(rates) for k in (1, 20))
    assert few.success.all() and many.success.all() and (few.nfev < many.nfev).all()
    assert_near(few.x, rates, 1e-4)


@pytest.mark.parametrize("method", [ce.Local(), ce.Classic(), ce.Adaptive(restarts=False)])
def test_a_method_with_one_run_refuses_agreeing_runs(method):
    with pytest.raises(ValueError, match="agreeing_runs"):
        solve("bowl", method=method, stop=ce.Stop(agreeing_runs=2))


@pytest.mark.parametrize("count", [0, 2.5, "3"])
def test_agreeing_runs_must_be_a_count(count):
    with pytest.raises((TypeError, ValueError), match="agreeing_runs"):
        ce.Stop(agreeing_runs=count)


@pytest.mark.slow
def test_a_search_in_slots_does_not_depend_on_its_neighbours():
    def search(shift):
        def ripples(x):
            return jnp.sum((x - shift) ** 2 + 3 - 3 * jnp.cos(3 * (x - shift)))

        return ce.minimize(ripples, ce.Box(-5, 5, shape=2))

    shifts = np.float32(np.random.default_rng(0).uniform(-3, 3, (70, 2)))
    batch = jax.jit(jax.vmap(search))
    forwards, backwards = batch(shifts), batch(shifts[::-1])
    assert forwards.success.all()
    assert_near(forwards.x, shifts, 1e-3)
    np.testing.assert_array_equal(forwards.nfev, backwards.nfev[::-1])
