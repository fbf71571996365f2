"""Every eager call solves the functions as they are now, and compiles no more than it must."""

import functools
import os
import subprocess
import sys
import types
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_near, assert_same, solve

import ceopt_jax as ce
from ceopt_jax._objective._tracing._footprint import bytes_per_point
from ceopt_jax._runtime import _program, _traced_evaluator

TARGET = 1


def helper(x):
    return x - TARGET


def minimiser(fun, **options):
    return ce.minimize(fun, ce.Box(-5, 5), method=ce.Classic(), **options).x


class Model:
    target = 1.0

    def loss(self, x):
        return (x - self.target) ** 2


def edits(monkeypatch):
    """Functions, each with a way to move its minimum."""
    settings, model, array, box = {"target": 1}, Model(), np.ones(40), types.SimpleNamespace()
    box.inner = [np.ones(40)]

    def set_global(value):
        monkeypatch.setitem(globals(), "TARGET", value)

    def in_scan(x):
        return lax.scan(lambda c, _: (c - settings["target"] / 2, None), x, length=2)[0] ** 2

    def in_fresh_jit(x):
        return jax.jit(lambda x: (x - jnp.mean(box.inner[0].astype(x.dtype))) ** 2)(x)

    set_entry = functools.partial(settings.__setitem__, "target")
    return {
        "entry": (lambda x: (x - settings["target"]) ** 2, set_entry),
        "attribute": (model.loss, functools.partial(setattr, model, "target")),
        "global of a helper": (lambda x: helper(x) ** 2, set_global),
        "array in place": (lambda x: jnp.sum((x - array.astype(x.dtype)) ** 2), array.fill),
        "inside a scan": (in_scan, set_entry),
        "inside a jit": (in_fresh_jit, lambda value: box.inner.__setitem__(0, np.full(40, value))),
    }


@pytest.mark.core
def test_a_change_is_never_missed(dtype, monkeypatch):
    for name, (fun, move) in edits(monkeypatch).items():
        for target in (1, 3, -2):
            move(target)
            assert abs(minimiser(fun) - target) < 0.01, name


@pytest.mark.slow
def test_a_changed_constraint_or_host_function_is_seen():
    settings = {}
    for limit in (1.0, 3.0):
        settings["limit"] = limit
        assert_near(minimiser(jnp.square, ineq=lambda x: settings["limit"] - x), limit, 0.02)
        assert_near(minimiser(ce.on_host(lambda x: (x - settings["limit"]) ** 2)), limit, 0.01)


def test_a_changed_derivative_rule_is_seen():
    def polished(slope):
        fun = jax.custom_jvp(lambda x: (x - 1) ** 2)
        fun.defjvp(lambda xs, ts: (fun(*xs), slope * (xs[0] - 1) * ts[0]))
        return abs(minimiser(fun, polish=True, stop=ce.Stop(max_iter=1)) - 1)

    assert polished(0.0) > 1e-4 > polished(2.0)


def ignore(_):
    pass


@pytest.mark.core
def test_a_fresh_function_with_the_same_body_compiles_nothing(compilations):
    def fresh():
        def fun(x):
            jax.debug.callback(ignore, x)
            smooth = jax.nn.softplus(x) + jax.nn.relu(x) + jnp.sum(x * np.arange(3, dtype=x.dtype))
            return lax.fori_loop(0, 2, lambda _, y: y * y, smooth)

        return fun

    minimiser(fresh())
    compilations.clear()
    minimiser(fresh())
    assert not compilations


def test_another_callback_is_another_program():
    logs = [], []
    for log in logs:

        def fun(x, log=log):
            jax.debug.callback(lambda x: log.append(x), x)
            return x**2

        minimiser(fun, stop=ce.Stop(max_iter=1))
    jax.effects_barrier()
    assert list(map(len, logs)) == [100, 100]


@pytest.mark.core
def test_an_edit_compiles_the_objective_alone(compilations):
    minimiser(lambda x: (x - 1) ** 2)
    compilations.clear()
    minimiser(lambda x: jnp.cosh(x - 0.123))
    assert len(compilations) == 1


def test_the_objective_is_traced_once_a_call(method):
    chex.clear_trace_counter()
    fun = chex.assert_max_traces(lambda x: (x - 1) ** 2, n=1)
    assert ce.minimize(fun, ce.Box(-5, 5), method=method).success


@pytest.mark.slow
def test_the_switch_to_the_fused_loop_depends_on_the_call_alone(monkeypatch, tmp_path):
    monkeypatch.setattr(_traced_evaluator, "_STEPPED_STEPS", 30)
    fused, advance = [], _program.Program._advance
    monkeypatch.setattr(
        _program.Program, "_advance", lambda *args: fused.append(1) or advance(*args)
    )
    monkeypatch.setattr(_program, "_cache", type(_program._cache)())
    options = {"method": ce.Classic(), "history": True}
    solve("rastrigin", checkpoint=tmp_path / "run.npz", callback=lambda r: r.nit > 5, **options)
    assert not fused
    first = solve("rastrigin", **options)
    assert fused
    assert_same(solve("rastrigin", **options), first)
    assert_same(solve("rastrigin", checkpoint=tmp_path / "run.npz", **options), first)


@pytest.mark.core
def test_a_custom_root_is_cached_and_its_memory_is_seen(compilations):
    def fun(x):
        def newton(equation, y):
            return jnp.mean(y - equation(y) * jnp.linspace(0.5, 0.5, 2**19, dtype=x.dtype))

        return (lax.custom_root(lambda y: 2 * y - x, x, newton, lambda g, y: y / g(1.0)) - 1) ** 2

    assert bytes_per_point(jax.make_jaxpr(fun)(1.0).jaxpr) >= 2**21
    assert_near(ce.minimize(fun, ce.Box(-5, 5), method=ce.Local()).x, 2, 1e-2)
    compilations.clear()
    ce.minimize(fun, ce.Box(-5, 5), method=ce.Local())
    assert not compilations


@pytest.mark.slow
def test_a_second_process_finds_every_program_on_disk(tmp_path):
    script = Path(__file__).parents[1] / "scripts" / "with_a_cache_on_disk.py"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        int(subprocess.check_output([sys.executable, script], env=os.environ | settings))
        for _ in range(2)
    )
    assert first > 0 == second
