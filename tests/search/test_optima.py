"""`Result.optima` lists local optima and nothing else, and the message says if it is cut short."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, rastrigin

import ceopt_jax as ce

BOX = ce.Box(-5, 5, shape=2)
slow = pytest.mark.slow


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def listed(result):
    return np.asarray(result.optima.fun)[np.asarray(result.optima.count) > 0]


@slow
def test_the_six_minima_of_the_camel_and_not_its_saddle(dtype):
    for key in range(3):
        result = ce.minimize(camel, BOX, num_optima=6, key=key)
        assert_near(listed(result), np.repeat([-1.03163, -0.21546, 2.10425], 2), 1e-4)


def test_a_local_search_from_a_saddle_lists_a_minimum():
    result = ce.minimize(camel, BOX, x0=[0.0, 0.0], method=ce.Local(), num_optima=2)
    assert_near(listed(result), [-1.03163], 1e-4)
    assert "lists 1 of the 2" in result.message and "there may be more" in result.message


@slow
@pytest.mark.parametrize(
    ("fun", "polish"), [(lambda x: abs(x - 1).sum(), None), (lambda x: x @ x, False)]
)
def test_one_optimum_is_listed_once(fun, polish):
    result = ce.minimize(fun, BOX, num_optima=6, polish=polish)
    assert_near(listed(result), [0], 1e-3)


@slow
def test_a_run_that_could_move_an_integer_has_found_no_optimum():
    def fun(p):
        return jnp.sum((p["n"] - 3) ** 2).astype(float) + (p["x"] - 1) ** 2

    result = ce.minimize(fun, {"n": ce.Integer(-9, 9, shape=2), "x": ce.Box(-5, 5)}, num_optima=5)
    assert_near(listed(result), [0], 1e-6)
    assert "further runs found no other" in result.message


@slow
def test_a_list_that_the_budget_ends_says_so():
    box = ce.Box(-4.12, 6.12, shape=2)
    result = ce.minimize(rastrigin, box, num_optima=121, stop=ce.Stop(max_evals=20_000))
    assert f"lists {len(listed(result))} of the 121" in result.message
    assert "budget" in result.message
    assert len(listed(ce.minimize(rastrigin, box, num_optima=121))) > 110
