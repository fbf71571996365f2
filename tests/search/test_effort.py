"""What the search must not take for granted of the user's functions, guesses and hardware."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, bowl, noting_batch_sizes

import ceopt_jax as ce
from ceopt_jax._kernels import _platform


@pytest.mark.parametrize("wrap", [lambda fun: fun, ce.on_host], ids=["traced", "host"])
@pytest.mark.parametrize("method", [ce.Adaptive(), ce.Classic()], ids=["grid", "classic"])
def test_a_small_constraint_on_an_integer(wrap, method):
    limit = wrap(lambda n: np.float32(1e-6) * jnp.asarray(n, float) - 2.05e-5)
    result = ce.maximize(
        wrap(lambda n: jnp.asarray(n, float)), ce.Integer(1, 100), ineq=limit, method=method
    )
    assert (result.x, result.success) == (20, True)


@pytest.mark.slow
@pytest.mark.parametrize("steepness", [1e4, 1e7, 1e12])
@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_a_steep_variable_excuses_no_violation(steepness, kind):
    def limit(x, steepness):
        return x[0] - 0.5 + steepness * (1 - x[1])

    options = {"args": steepness, kind: limit, "stop": ce.Stop(max_evals=40_000)}
    result = ce.maximize(lambda x, _: x[0], ce.Box(0, 1, shape=2), **options)
    assert not result.success or (result.x[0] <= 0.5001 and result.maxcv <= 1e-4)
    assert result.success or kind == "eq" or steepness > 1e4  # then floats may hide the corner


@pytest.mark.slow
def test_a_callback_acts_after_every_slow_batch():
    calls, seen = [], []

    def slow(x):
        calls.append(time.sleep(0.07 if len(calls) > 150 else 0))
        return float(np.sum((x - 17) ** 2))

    def look(so_far):
        seen.append(len(calls))
        return len(calls) > 185

    ce.minimize(ce.on_host(slow), ce.Integer(0, 60, shape=3), callback=look)
    assert seen[-1] > 185
    assert np.diff(np.maximum(seen, 150)).max() <= 2 * 12  # two batches


@pytest.mark.slow
def test_a_traced_guess_outside_the_box_is_searched_from_inside():
    @jax.jit
    def plan(last):
        guess, stop = jnp.append(last[1:], 0), ce.Stop(max_evals=512)
        space = ce.Box(0.5, 3, shape=30)
        return ce.minimize(lambda u: bowl(u, 2), space, x0=guess, method=ce.Planner(), stop=stop)

    result = plan(jnp.ones(30))
    assert result.status == ce.Status.INVALID_INPUT
    assert_near(result.fun, bowl(result.x, 2), 1e-4)
    assert result.fun < 10  # of 31.25 at the nearest point inside


@pytest.mark.slow
def test_a_linear_program_with_an_equality_ends_at_its_vertex():
    result = ce.minimize(
        lambda x: x @ np.float32([12, 17, 29]),
        ce.Box(0, [400, 300, 150]),
        eq=lambda x: x.sum() - 170,
    )
    assert_near(result.x, (170, 0, 0), 1e-2)
    assert result.success


@pytest.mark.slow
def test_a_grid_keeps_to_the_memory_of_its_device(monkeypatch):
    monkeypatch.setattr(_platform, "memory", lambda *device: 2**24)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    noted, sizes = noting_batch_sizes()

    def heavy(n):  # 1 MiB for each point
        x = noted(n.astype(float))
        return (x - 700) ** 2 + 1e-9 * jnp.sum(jnp.sin(x * jnp.arange(2.0**18)))

    result = ce.minimize(heavy, ce.Integer(0, 1023))
    assert (result.x, result.method) == (700, "Grid")
    assert max(sizes) <= 16


@pytest.mark.slow
def test_trials_of_fifty_variables_under_the_default_budget(monkeypatch):
    monkeypatch.setattr(_platform, "memory", lambda *device: 2**28)
    result = ce.minimize(lambda x: bowl(x, 1), ce.Box(-5, 5, shape=50), trials=True)
    assert result.success
    assert len(result.trials.fun) == result.nfev


@pytest.mark.slow
def test_a_search_can_stop_inside_a_local_search(monkeypatch):
    """With many variables, one step of it takes longer than a slice."""
    monkeypatch.setattr("ceopt_jax._runtime._driver._SLICE_SECONDS", 0)
    scales, seen = np.geomspace(1, 1e4, 200, dtype=np.float32), []

    def look(so_far):
        seen.append(int(so_far.nit))
        return len(seen) == 7

    space = ce.Box(-5, 5, shape=200)
    result = ce.minimize(lambda x: jnp.sum(scales * (x - 1) ** 2), space, callback=look)
    assert (result.status, seen) == (ce.Status.INTERRUPTED, [1, 2, 3, 4, 5, 5, 5])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fun",
    [lambda x: jnp.sin(x[0]) + x[1] ** 2, lambda x: 1e6 * (x[0] - 1) ** 2 + 1e-3 * (x[1] - 2) ** 2],
)
def test_the_message_makes_no_claim_about_single_variables(fun):
    message = ce.minimize(fun, ce.Box([0, -5], [200, 5])).message
    assert message.endswith("independent runs ended at this value.")
