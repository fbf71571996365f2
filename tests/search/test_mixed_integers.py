"""Designs in which changing an integer is infeasible, or worse, unless the reals move too."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near

import ceopt_jax as ce
from bench.quality.jobs import mixed

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]


def test_units_and_batch_times():
    def design(x):
        units = x["n"].astype(float)
        return ce.Evaluation(jnp.sum(units + x["T"] / 200), ineq=20 - units * x["T"])

    space = {"n": ce.Integer(1, 3, shape=2), "T": ce.Box(5, 20, shape=2)}
    results = [ce.minimize(design, space, key=key) for key in range(5)]
    assert_near([result.fun for result in results], 2.2, 1e-5)
    assert not any(" But " in result.message for result in results)


def test_two_plants():
    loads, least, most = np.array([3000, 800, 3000, 8000.0]), [[3000], [400]], [[10_000], [4000]]

    def commitment(x):
        is_on, power = x["on"].astype(float), x["power"]
        cost = jnp.sum(np.array([[20.0], [70]]) * power + np.array([[5000.0], [25]]) * is_on)
        limits = [np.array(least, float) * is_on - power, power - np.array(most, float) * is_on]
        return ce.Evaluation(cost, ineq=limits, eq=power.sum(axis=0) - loads)

    space = {"on": ce.Integer(0, 1, shape=(2, 4)), "power": ce.Box(0, most, shape=(2, 4))}
    assert_near([ce.minimize(commitment, space, key=key).fun for key in range(5)], 351_025, 0.1)


def test_an_integer_that_is_only_good_after_a_local_search():
    def design(x):
        n = x["n"].astype(float)
        floor = jnp.array([1.0, 2, 3, 2, 0, 2])[x["n"]]
        return floor + 3**n * jnp.sum((x["x"] - jnp.sin(n * np.arange(10.0))) ** 2)

    space = {"n": ce.Integer(0, 5), "x": ce.Box(-5, 5, shape=10)}
    assert_near([ce.minimize(design, space, key=key).fun for key in range(5)], 0, 1e-6)


@pytest.mark.parametrize("is_wide", [False, True], ids=["float32", "float64"])
def test_runs_with_other_plants_switched_on_do_not_count_as_agreeing(is_wide):
    """A plant that is off is held at zero from both sides, by multipliers of any size."""
    (task,) = (task for task in mixed.jobs() if task.name == "unit commitment")
    space = ce.Integer(0, 1, shape=8), ce.Box(0, task.upper[8:])

    def commitment(parts):
        x = jnp.concatenate([part.astype(float) for part in parts])
        return ce.Evaluation(task.fun(x), task.ineq(x), task.eq(x))

    with jax.enable_x64(is_wide):
        results = [ce.minimize(commitment, space, key=key) for key in range(8)]
    # An independent run draws one of 256 schedules, and so should rarely end at any given one.
    counts = [re.search(r"(\d+) of (\d+) independent", result.message) for result in results]
    assert all(int(count[1]) <= 0.03 * int(count[2]) for count in counts if count)
    for result in results:
        assert abs(result.fun - task.optimum) <= task.tolerance or " But " in result.message
