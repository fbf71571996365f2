"""What comes in is copied, and nothing that is kept points at an array of the user's."""

import array
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy import optimize
from support import assert_near

import ceopt_jax as ce
from ceopt_jax.compat import CEopt
from ceopt_jax.scipy import constraints, cross_entropy

DIGIT, BOX = ce.Integer(0, 9), ce.Box(-5, 5, shape=2)


def reusing(buffer, compute):
    def fun(x):
        buffer[0] = compute(x)
        return buffer

    return fun


@pytest.mark.parametrize(
    "buffer",
    [np.zeros(1), [0.0], {0: 0.0}, pd.Series([0.0]), array.array("d", [0])],
    ids=lambda buffer: type(buffer).__name__,
)
def test_a_host_constraint_that_reuses_what_it_returns(buffer):
    ineq = ce.on_host(reusing(buffer, lambda n: n - 5))
    result = ce.maximize(ce.on_host(float), DIGIT, ineq=ineq, method=ce.Classic())
    assert (result.x, result.maxcv) == (5, 0)


def test_an_evaluation_and_its_aux_in_reused_arrays():
    value, limit, model = np.zeros(()), np.zeros(1), object()
    aux = {"trace": np.zeros(2), "model": model}

    def simulate(n):
        value[()], limit[0], aux["trace"][:] = n, n - 5, n
        return ce.Evaluation(value, limit, aux=aux)

    result = ce.maximize(ce.on_host(simulate), DIGIT, method=ce.Classic())
    assert (result.x, result.fun, result.aux["trace"].tolist()) == (5, 5, [5, 5])
    assert result.aux["model"] is model


def test_a_reused_array_in_a_callback():
    host = ce.on_host(reusing(np.zeros(1), lambda n: n - 5), returns=np.zeros(1))
    result = ce.maximize(lambda n: n, DIGIT, ineq=lambda n: 2 * host(n), method=ce.Classic())
    assert result.x == 5


@pytest.mark.slow
def test_a_reused_array_through_the_bridges():
    limit, options = reusing(np.zeros(1), lambda x: np.ravel(x)[0] - 5), {"method": ce.Classic()}
    below = optimize.NonlinearConstraint(limit, -np.inf, 0)
    found = optimize.minimize(
        lambda x: -x[0],
        0,
        method=cross_entropy,
        bounds=[(0, 9)],
        constraints=below,
        options=options,
    )
    fun = reusing(np.zeros(1), lambda x: -x[0, 0])
    ported = CEopt(fun, [], [], 0, 9, lambda x: (limit(x), []), {"Verbose": False})[0]
    assert_near([found.x, ported], 5, 0.02)


def test_bounds_options_and_matrices_are_copied():
    upper, options, matrix = np.ones(2), np.array([1.0, 2.0]), np.ones((1, 2))
    space = {"x": ce.Box(0, upper), "pick": ce.Choice(options)}
    ineq = constraints(optimize.LinearConstraint(matrix, ub=0))["ineq"]
    upper[:], options[:], matrix[:] = 9, 9, 9
    optimizer = ce.Optimizer(space, method=ce.Classic())
    points = optimizer.ask(optimizer.init())[0]
    assert (points["x"].max() <= 1, set(points["pick"].tolist())) == (True, {1, 2})
    assert ineq(np.ones(2)) == 2


def jitted(t):
    return jax.jit(lambda x: jnp.sum((x - t) ** 2))


def in_a_loop(t):
    inner = jitted(t)
    return lambda x: lax.fori_loop(0, 2, lambda _, total: total + inner(x), 0 * x[0])


@pytest.mark.parametrize("make", [jitted, in_a_loop])
def test_the_cache_does_not_point_at_the_users_array(make):
    target = np.ones(2, np.float32)
    assert_near(ce.minimize(make(target), BOX, method=ce.Classic()).x, 1, 0.02)
    target[:] = 3
    again = ce.minimize(make(np.ones(2, np.float32)), BOX, method=ce.Classic(90))
    assert_near(again.x, 1, 0.02)


@pytest.mark.core
@pytest.mark.parametrize("make", [jitted, in_a_loop, lambda t: lambda x: jnp.sum((x - t) ** 4)])
def test_the_cache_frees_the_users_array(make):
    target = np.full(2, 1.25, np.float32)
    alive = weakref.ref(target)
    assert_near(ce.minimize(make(target), BOX, method=ce.Classic()).x, 1.25, 0.3)
    del target
    gc.collect()
    assert alive() is None


def test_args_that_change_during_the_search():
    target = np.ones(4096, np.float32)

    def fun(x, target):
        return jnp.sum((x - target.mean()) ** 2)

    spoil = {"callback": lambda _: target.fill(3), "method": ce.Classic()}
    assert_near(ce.minimize(fun, BOX, args=target, **spoil).x, 1, 0.02)
