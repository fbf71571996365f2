"""`step=` for `Box` and `Integer`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near

import ceopt_jax as ce

CLASSIC = {"method": ce.Classic()}
SPACE = {
    "drop": ce.Box(0.1, 0.7, step=0.1),
    "width": ce.Integer(16, 260, step=16, log=True),
    "pair": ce.Box(-1, 1, step=[0.25, 0.4]),
}
GRIDS = {"drop": np.arange(1, 8) / 10, "width": np.arange(16, 257, 16)}


def loss(x):
    width = x["width"] * 1.0 if isinstance(x["width"], int) else x["width"].astype(float)
    return 9 * (x["drop"] - 0.33) ** 2 + (width / 100 - 1) ** 2 + ((x["pair"] - 0.7) ** 2).sum()


def assert_on_the_grid(xs, dtype):
    assert set(xs["drop"].tolist()) <= set(GRIDS["drop"].astype(dtype).tolist())
    assert set(xs["width"].tolist()) <= set(GRIDS["width"].tolist())
    assert set(xs["pair"][:, 0].tolist()) <= set(np.linspace(-1, 1, 9))
    assert set(xs["pair"][:, 1].tolist()) <= set(
        (np.arange(-10, 11, 4) / 10).astype(dtype).tolist()
    )


@pytest.mark.parametrize("is_host", [False, True], ids=["traced", "host"])
def test_the_function_and_the_result_get_values_on_the_grid(dtype, is_host):
    kind, fun = (np.float64, ce.on_host(loss)) if is_host else (dtype, loss)
    result = ce.minimize(fun, SPACE, trials=True, stop=ce.Stop(max_iter=30), **CLASSIC)
    assert_on_the_grid(result.trials.x, kind)
    x = result.x
    assert (x["drop"], x["width"], x["pair"].tolist()) == (kind(0.3), 96, [0.75, kind(0.6)])
    assert_near(result.fun, loss(x), 1e-6)


def test_an_optimizer_starts_at_x0_and_reaches_both_ends(dtype):
    x0 = {"drop": 0.7, "width": 256, "pair": [-1, 0.2]}
    optimizer = ce.Optimizer(SPACE, x0=x0, method=ce.Classic(400))
    xs, state = jax.jit(optimizer.ask)(optimizer.init())
    assert_on_the_grid(xs, dtype)
    assert (xs["drop"][0], xs["width"][0], xs["pair"][0, 1]) == (dtype(0.7), 256, dtype(0.2))
    assert len(set(xs["drop"].tolist())) == 7
    result = optimizer.result(optimizer.tell(state, jax.vmap(loss)(xs)))
    ce.Optimizer(SPACE, x0=result.mean, sigma0=result.sigma)


def test_spreads_are_in_the_users_units():
    optimizer = ce.Optimizer(ce.Box(0, 100, step=0.01), sigma0=2, method=ce.Classic(400))
    state = optimizer.init()
    assert_near(optimizer.ask(state)[0].std(), 2, 0.3)
    assert_near(optimizer.result(state).sigma, 2, 1e-3)


def test_a_grid_is_a_finite_space():
    seen = []
    result = ce.minimize(ce.on_host(lambda x: seen.append(x) or -x), ce.Box(0, 1, step=0.15))
    assert (result.status, result.x) == (ce.Status.EXHAUSTED, 0.9)
    assert sorted(seen) == [0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9]


def test_a_static_integer_with_a_step():
    space = ce.Integer(2, 9, static=True, step=3)
    assert ce.maximize(lambda n: jnp.ones(n).sum(), space, **CLASSIC).x == 8


@pytest.mark.slow
def test_traced_bounds_and_their_derivative():
    def best(lower):
        space = ce.Box(lower, lower + 2, step=0.5)
        return ce.minimize(lambda x: (x - 1.2) ** 2, space, **CLASSIC).x

    xs, derivatives = jax.vmap(jax.value_and_grad(best))(jnp.array([0.0, 0.25]))
    assert (xs.tolist(), derivatives.tolist()) == ([1, 1.25], [1, 1])


def test_a_step_survives_pytrees_and_pickles():
    box = pickle.loads(pickle.dumps(jax.tree.map(lambda bound: bound, ce.Box(0, 1, step=0.5))))
    assert box.step == 0.5


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ce.Box(0, 1, step=0), "step: expected a positive number"),
        (lambda: ce.Integer(0, 9, step=1.5), "step: expected a positive whole number"),
        (lambda: ce.Box(0, np.inf, step=1), "upper = inf must be finite"),
        (lambda: ce.Box([0, 0], 1, step=[1, 1, 1]), r"step has shape \(3,\)"),
        (lambda: ce.Optimizer(SPACE, x0={"drop": 0.25}), r"x0\['drop'\] = 0.25 is not on the grid"),
        (lambda: ce.Optimizer(SPACE, x0={"width": 272}), "not on the grid from 16.0 to 256.0"),
        (lambda: ce.Optimizer(ce.Box(1e6, 2e6, step=0.01)), "cannot resolve.*jax_enable_x64"),
        (lambda: ce.minimize(lambda n: n * n, ce.Integer(0, 10**6, step=1000)), "wraps round"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
