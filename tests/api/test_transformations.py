"""`minimize` inside the user's own JAX programs, and under JAX's strict modes."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_near, bowl, disc, solve

import ceopt_jax as ce


@pytest.mark.core
@pytest.mark.slow
@pytest.mark.usefixtures("sampling_only")
def test_vmap_over_keys_args_bounds_and_x0():
    def one(key, centre, upper, x0):
        return ce.minimize(bowl, ce.Box(-3.0, upper), args=(centre,), ineq=disc, x0=x0, key=key)

    # Enough problems that a CPU takes them in groups.
    centres = np.random.default_rng(0).uniform(-2, 2, (150, 2)).astype(np.float32)
    uppers = np.where(np.arange(150)[:, None] % 2, 3, np.float32([0, 3]))
    keys = jax.random.split(jax.random.key(0), 150)
    batch = jax.jit(jax.vmap(one))(keys, centres, uppers, -abs(centres))
    inside = np.minimum(centres, uppers)
    assert batch.success.all()
    assert_near(
        batch.x, inside / np.maximum(np.linalg.norm(inside, axis=1, keepdims=True), 1), 0.02
    )
    assert "150 of 150 succeeded" in repr(batch)


@pytest.mark.slow
def test_nested_vmap_with_starts_history_and_traced_settings():
    def one(alpha, centre):
        method, stop = ce.Classic(alpha=alpha), ce.Stop(max_iter=80, target=1e-4)
        space = ce.Box(-5, 5)
        return ce.minimize(
            bowl, space, args=centre, method=method, stop=stop, num_starts=2, history=True
        )

    batch = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(
        jnp.array([0.4, 0.9, 7.0]), jnp.arange(2.0)
    )
    assert_near(batch.x[:2], [[0, 1]] * 2, 1e-2)
    assert batch.status[2].tolist() == [ce.Status.INVALID_INPUT] * 2
    assert batch.starts.history.fun_best.shape == (3, 2, 2, 80)
    np.testing.assert_array_equal(batch.history.fun_best[:2, :, -1], batch.fun[:2])


@pytest.mark.slow
def test_jit_gives_the_eager_result(method, x64):
    """In float32, their different roundings would reorder the last samples."""
    traced = jax.jit(lambda key: solve("rastrigin", key=key, method=method))(3)
    stepped = solve("rastrigin", key=3, method=method)
    fused = solve("rastrigin", key=3, method=method, devices=jax.devices())
    assert traced.status == fused.status == stepped.status
    # Each is compiled in its own way, so a local search may take a step more or less.
    for eager in (fused, stepped):
        np.testing.assert_allclose(eager.nfev, traced.nfev, rtol=0.01)
        assert_near(traced.x, eager.x, 1e-6)


@pytest.mark.slow
def test_warm_starts_in_a_scan_trace_once():
    traces = []

    def cost(x, target):
        traces.append(target)
        return bowl(x, target)

    def step(guess, target):
        space, stop = ce.Box(-9, 9, shape=3), ce.Stop(max_iter=40)
        result = ce.minimize(cost, space, args=(target,), x0=guess, sigma0=0.3, stop=stop)
        return result.mean, result.x

    targets = jnp.linspace(0, 8, 30)
    assert_near(lax.scan(step, jnp.zeros(3), targets)[1], np.tile(targets, (3, 1)).T, 0.03)
    assert len(traces) == 1


@pytest.mark.slow
def test_many_starts_report_the_best_of_them():
    result = solve("rastrigin", method=ce.Classic(num_samples=20), num_starts=100)
    starts = result.starts
    assert starts.x.shape == (100, 2)
    assert result.fun == starts.fun.min() < starts.fun.max()
    assert result.nfev == starts.nfev.sum() == 20 * starts.nit.sum()


@pytest.mark.slow
@pytest.mark.core
def test_clean_under_debug_nans_and_leak_checks(dtype, method):
    def fun(x):
        return bowl(x["real"], 2) + (x["whole"] + x["pick"]).astype(dtype)

    space = {
        "real": ce.Box([0, 1], [np.inf, 1]),
        "whole": ce.Integer(1, 9),
        "pick": ce.Choice([3, 2]),
    }
    options = {"ineq": lambda x: x["real"][0] - 1, "stop": ce.Stop(max_iter=60), "history": True}
    with jax.debug_nans(), jax.checking_leaks():
        result = ce.minimize(fun, space, method=method, **options)
    assert_near(result.fun, 5, 0.05)


def test_float32_bounds_give_a_float32_search_under_x64(x64, method):
    space = ce.Box(jnp.zeros(2, jnp.float32), 3)
    program = jax.make_jaxpr(
        lambda: ce.minimize(lambda x: bowl(x, 1), space, ineq=disc, method=method)
    )
    floats = {aval.dtype for aval in program().out_avals if aval.dtype.kind == "f"}
    assert floats == {np.dtype(np.float32)}


@pytest.mark.core
def test_importing_initialises_no_backend_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values);"
        "import ceopt_jax, ceopt_jax.problems;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_result_reads_well():
    result = solve("bowl")
    assert "success: True" in repr(result)
    assert ce.Status(int(result.status)).name in result._repr_html_()
    assert result.nfev < 15_000  # an easy problem ends well before the budget of 60,000
