"""When a search ends, what it says of its answer, and which optima it lists."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import assert_near, bowl, rosenbrock, solve

import ceopt_jax as ce

SQUARE = ce.Box(-5, 5, shape=2)
HIMMELBLAU = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def found(optima):
    rows = np.asarray(optima.x)[np.isfinite(optima.fun)]
    return rows[np.argsort(rows[:, 0])]


def test_a_larger_budget_buys_more_runs():
    def runs(**limits):
        message = solve("bowl", stop=ce.Stop(**limits)).message
        hits, total = re.search(r"(\d+) of (\d+) independent runs ended at this", message).groups()
        assert hits == total
        return int(hits)

    assert 10 <= runs() < runs(max_evals=100_000) / 3


def test_an_answer_that_one_run_found_is_doubted():
    assert "may be a local optimum" in solve("rastrigin", stop=ce.Stop(max_iter=4)).message
    result = solve("rastrigin")
    assert_near(result.x, (1, -2), 1e-3)
    assert " But " not in result.message


def test_the_four_minima_of_himmelblau_and_the_one_of_a_bowl(dtype):
    result = ce.minimize(himmelblau, SQUARE, num_optima=6)
    assert_near(found(result.optima), HIMMELBLAU, 1e-3)
    result = ce.minimize(lambda x: bowl(x, 1), SQUARE, num_optima=6)
    assert_near(found(result.optima), [(1, 1)], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("ineq", [None, lambda x: x @ x - 100], ids=["bfgs", "sqp"])
def test_a_run_that_begins_beside_an_axis_does_not_stop_there(ineq):
    for key in range(5):
        result = ce.minimize(himmelblau, SQUARE, ineq=ineq, num_optima=6, key=key)
        assert_near(found(result.optima), HIMMELBLAU, 1e-3)


@pytest.mark.slow
def test_the_eighteen_minima_of_shubert(x64):
    def shubert(x):
        j = np.arange(1.0, 6)[:, None]
        return jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[None] + j), axis=0))

    optima = ce.minimize(shubert, ce.Box(-10, 10, shape=2), num_optima=18).optima
    assert_near(optima.fun, -186.7309, 1e-3)
    assert len(np.unique(np.round(optima.x, 1), axis=0)) == 18


@pytest.mark.slow
def test_runners_up_of_a_maximum_under_jit_and_vmap():
    def wells(x, tilt):
        return tilt * x - (x**2 - 1) ** 2

    def optima(tilt):
        return ce.maximize(wells, ce.Box(-2, 2), args=tilt, num_optima=3).optima

    tilts = np.float32([0.2, -0.5])
    batch = jax.jit(jax.vmap(optima))(tilts)
    for tilt, x, fun in zip(tilts, batch.x, batch.fun, strict=True):
        peaks = [optimize.fsolve(lambda x, t=tilt: t - 4 * x * (x**2 - 1), x0)[0] for x0 in (1, -1)]
        assert_near(x[:2], peaks if tilt > 0 else peaks[::-1], 1e-3)
        assert fun[0] > fun[1] and not np.isfinite(fun[2])


@pytest.mark.slow
def test_one_evaluation_more_or_a_checkpoint_is_no_cliff(tmp_path):
    def least(budget, **options):
        space, stop = ce.Box(-5, 5, shape=20), ce.Stop(max_evals=budget)
        return ce.minimize(rosenbrock, space, x0=np.zeros(20), stop=stop, **options).fun

    assert max(least(1280), least(1281), least(1280, checkpoint=tmp_path / "run.npz")) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("named", [ce.Grid(), ce.Surrogate(), ce.Planner(), ce.Classic()], ids=repr)
def test_the_result_names_its_method(named):
    space, stop = ce.Integer(0, 9), ce.Stop(max_evals=200)
    if isinstance(named, ce.Planner):
        space = ce.Box(0, 9, shape=3)
    result = ce.minimize(lambda x: bowl(x, 7), space, method=named, stop=stop)
    assert result.method == type(named).__name__
    assert result.fun < 0.5


def test_a_grid_tries_each_configuration_of_a_conditional_space_once():
    seen = []

    def depth(x):
        seen.append(x["depth"])
        return 0.0 if x["depth"] == 5 else 1.0

    result = ce.minimize(ce.on_host(depth), {"depth": ce.Choice([None, ce.Integer(2, 8)])})
    assert (result.method, result.status, result.x["depth"]) == ("Grid", ce.Status.EXHAUSTED, 5)
    assert sorted(seen, key=lambda value: value or 0) == [None, *range(2, 9)]
