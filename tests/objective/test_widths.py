"""What 32 bits cannot hold is carried exactly, or refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from part_support import trace
from support import assert_near

import ceopt_jax as ce

CLASSIC = {"method": ce.Classic()}
DAYS = 1_700_000_000_000 + 86_400_000 * np.arange(50)
RNG = np.random.default_rng(0)


def reads(x, *args):
    return x + sum(jnp.sum(jnp.asarray(leaf).astype(float)) for leaf in jax.tree.leaves(args))


@pytest.mark.parametrize(
    ("args", "name"),
    [
        (DAYS, r"args\[0\]"),
        ((1.0, {"t": DAYS.astype(np.uint64)}), r"args\[1\]\['t'\]"),
        (pd.Series(DAYS), r"args\[0\]"),
        (1_700_000_000_123, r"args\[0\]"),
        (np.int64(2**40), r"args\[0\]"),
        (1.7e9 + np.arange(50.0), r"args\[0\]"),
        (1.7e9 + 60.0 * np.arange(5000), r"args\[0\]"),
        ([1.7e9, 1.7e9 + 1, 1.7e9 + 2], r"args\[0\]"),
        (np.column_stack([1.7e9 + np.arange(50.0), RNG.random(50)]), r"args\[0\]"),
        (np.array([1e-60, 2e-60]), r"args\[0\]"),
        (1e60, r"args\[0\]"),
    ],
)
def test_data_that_would_be_changed_is_refused(args, name):
    with pytest.raises(ValueError, match=name + ".*jax_enable_x64"):
        ce.minimize(reads, ce.Box(0, 1), args=args)


def test_ordinary_data_passes_in_silence():
    ordinary = (
        *(RNG.normal(size=(2, 9999)), np.linspace(0, 1, 10**6), 300 + RNG.random(99)),
        *(np.exp(-np.arange(900.0)), np.diff(np.linspace(0, 7, 99)), np.array([np.nan, np.inf])),
        *(np.arange(9), 10**12, 2**40, 0.1, np.zeros((0, 3)), DAYS.astype(float), [1.0, 2.0]),
    )
    data = trace(reads, ce.Box(0, 1), ordinary)[1]
    for kept, given in zip(data.args, jax.tree.leaves(ordinary), strict=True):
        np.testing.assert_allclose(kept, given, rtol=1e-7, atol=1e-37)


def misfit(p, t):
    days = (t - t[0]).astype(float) / 86_400_000
    return ((p[0] + p[1] * days - (5 + 0.3 * np.arange(50))) ** 2).sum()


@pytest.mark.slow
def test_timestamps_are_fitted_in_float64(x64):
    result = ce.minimize(misfit, ce.Box(-20, 20, shape=2), args=DAYS)
    assert_near(result.x, (5, 0.3), 1e-4)


def test_data_that_only_a_host_function_reads_is_carried():
    def fun(x, t):
        return (x - int(t[1] - t[0]) / 86_400_000) ** 2

    result = ce.minimize(
        ce.on_host(fun), ce.Box(0, 9), args=DAYS, ineq=lambda x, t: x - 5, **CLASSIC
    )
    assert_near(result.x, 1, 0.02)


WIDE = [[1700000000.0, 1700000030.0, 1700000060.0], [2**40, 2**40 + 1, 5], [1e-60, 1e-50, 1e60]]


@pytest.mark.parametrize("options", [*WIDE, [0.3, 0.1, 0.2], [0.5, 2**60 + 1, 2**60]], ids=str)
def test_a_host_function_gets_each_option_and_x_is_the_very_one(options):
    seen = []

    def fun(option):
        seen.append(option)
        return float(option != options[1])

    result = ce.minimize(ce.on_host(fun), ce.Choice(options), x0=options[2], trials=True)
    assert (seen[0], sorted(seen)) == (options[2], sorted(options))
    assert (np.asarray(result.x).item(), result.success) == (options[1], True)
    assert result.trials.x.tolist() == seen


@pytest.mark.parametrize("options", WIDE, ids=str)
def test_options_that_jax_would_change_are_refused(options):
    space, host = {"when": ce.Choice(options)}, ce.on_host(lambda x: 0.0)
    for attempt in (
        lambda: ce.minimize(lambda x: x["when"], space),
        lambda: ce.minimize(host, space, ineq=lambda x: x["when"]),
        jax.jit(lambda: ce.minimize(host, space).fun),
        lambda: ce.Optimizer(space),
    ):
        with pytest.raises(ValueError, match=r"space\['when'\].*static=True.*jax_enable_x64"):
            attempt()


def looped(n):
    return lax.fori_loop(0, 3, lambda _, product: product * n, 1)


@pytest.mark.core
@pytest.mark.parametrize(
    ("fun", "space"),
    [
        (lambda n: (n - 60000) ** 2, ce.Integer(0, 200000)),
        (jax.jit(lambda n: jnp.sum((n - 30000) ** 2)), ce.Integer(0, 60000, shape=3)),
        (lambda n: n[0] * n[1] * n[2], ce.Integer(1, 2000, shape=3)),
        (jnp.prod, ce.Integer(1, 100, shape=6)),
        (lambda n: n @ np.array([10**6, 10**7]), ce.Integer(0, 999, shape=2)),
        (lambda n: 2**n, ce.Integer(0, 40)),
        (lambda n: abs(n * n - 7), ce.Choice([3, 70000, 5])),
        (looped, ce.Integer(0, 2000)),
    ],
)
def test_integers_that_would_wrap_round_are_refused(fun, space):
    with pytest.raises(ValueError, match=r"wraps round.*jax_enable_x64"):
        ce.minimize(fun, space)


@pytest.mark.core
@pytest.mark.parametrize(
    ("fun", "upper"),
    [
        (lambda n: (n.astype(float) - 60000) ** 2, 200000),
        (lambda n: n * (90000 - n), 90000),
        (lambda n: 2**n, 30),
        (lambda n: jnp.where(n < 1000, n**3, 0), 9999),
        (lambda n: (n.astype("uint32") * np.uint32(2654435761)) % 97, 9999),
        (lambda n: jax.random.randint(jax.random.key(n * 1000003), (), 0, 9), 9999),
        (lambda n: jnp.arange(9)[n // 2 % 9] + jnp.searchsorted(jnp.arange(9), n), 9999),
    ],
)
def test_integers_that_stay_in_range_pass(fun, upper):
    problem, data = trace(fun, ce.Integer(0, upper))
    value = problem(data, np.float32([7]), np.zeros(2, np.uint32))[0]
    assert float(value) == float(fun(jnp.int32(7)))


def test_integer_data_that_would_wrap_round_is_refused():
    with pytest.raises(ValueError, match="wraps round"):
        ce.minimize(
            lambda x, t: x * (t**2).sum().astype(float), ce.Box(0, 1), args=np.arange(10**5)
        )


@pytest.mark.parametrize("wrap", [lambda host: host, lambda host: lambda n: host(n)])
def test_host_functions_get_64_bit_integers(wrap):
    def fun(n):
        assert n.dtype == np.int64
        return np.sum((n - 60000) ** 2)

    result = ce.minimize(wrap(ce.on_host(fun)), ce.Integer(0, 200000, shape=1), **CLASSIC)
    assert_near(result.x, 60000, 60)


@pytest.mark.parametrize(
    ("space", "goal"), [(ce.Integer(1, 10**9, log=True), 10**8), (ce.Integer(0, 10**12), 10**11)]
)
def test_large_integers_run_on_the_host_and_are_refused_in_a_trace(space, goal):
    def fun(n):
        return abs(n - goal) / goal

    result = ce.minimize(ce.on_host(fun), space, **CLASSIC)
    assert result.fun == fun(int(result.x)) < 0.01
    for attempt in (
        lambda: ce.minimize(fun, space),
        lambda: ce.minimize(ce.on_host(fun), space, ineq=lambda n: n),
        lambda: ce.Optimizer(space),
    ):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            attempt()


@pytest.mark.parametrize("box", [ce.Box(1e-44, 1e-40), ce.Box(1e-60, 1, log=True)])
def test_a_box_below_the_smallest_float(box):
    with pytest.raises(ValueError, match=r"cannot resolve the box.*jax_enable_x64"):
        ce.minimize(abs, box)


def test_integers_told_to_an_optimizer():
    optimizer = ce.Optimizer(ce.Integer(0, 200000), **CLASSIC)
    points, state = optimizer.ask(optimizer.init())
    with pytest.raises(ValueError, match=r"wrapped round.*jax_enable_x64"):
        optimizer.tell(state, (points - 60000) ** 2)
    values = (np.asarray(points, np.int64) - 60000) ** 2
    assert optimizer.result(optimizer.tell(state, values)).x == points[values.argmin()]


def test_an_integer_select_among_many_cases():
    def fun(n):
        return lax.select_n(n, *(n * 0 + (case - 70) ** 2 for case in range(100)))

    assert ce.minimize(fun, ce.Integer(0, 99)).x == 70


def test_a_raw_key_of_another_generator():
    with jax.default_prng_impl("rbg"):
        raw, typed = jax.random.PRNGKey(3), jax.random.key(3)
    found = [ce.minimize(abs, ce.Box(-1, 2), key=key, **CLASSIC).x for key in (raw, typed, 3)]
    assert found[0] == found[1] != found[2]
