"""Tuning a population at a time, and on plateaus."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import noting_batch_sizes

import ceopt_jax as ce
from ceopt_jax._methods._surrogate._plateaus import Plateaus
from ceopt_jax._planning._call import Call
from ceopt_jax._planning._make_plan import Hardware, make_plan
from ceopt_jax._planning._solvers import ProblemStructure
from ceopt_jax._space import _parse
from ceopt_jax._space._read import read_space

SPACE = {"rate": ce.Box(1e-4, 1, log=True), "decay": ce.Box(0, 1, shape=3)}


def plan_for(budget, capacity=None, **options):
    call = Call(stop=ce.Stop(max_evals=budget), **options)
    domain, is_valid = read_space(_parse.read(SPACE, None), None, None, None)
    structure = ProblemStructure(has_derivatives=True, operations=10**7)
    return make_plan(domain, is_valid, call, structure, Hardware(1, capacity))


@pytest.mark.parametrize(("width", "budget"), [(128, 384), (64, 1024), (1024, 4096)])
def test_a_few_wide_rounds_go_to_the_model_alone(width, budget):
    plan = plan_for(budget, width=width)
    assert (plan.method, plan.width, plan.solver) == ("Surrogate", width, None)


def test_many_rounds_go_to_the_default():
    assert plan_for(64 * 17, width=64).method == "Adaptive"


@pytest.mark.parametrize(("capacity", "width"), [(None, 4), (4096, 40), (16, 16), (2, 4)])
def test_an_accelerator_is_filled_as_far_as_the_budget_and_the_memory_allow(capacity, width):
    assert plan_for(200, capacity).width == width


@pytest.mark.slow
def test_every_batch_has_the_width_and_no_repeats():
    noted, sizes = noting_batch_sizes()

    def loss(p):
        value = jnp.log10(p["rate"] * 100) ** 2 + jnp.sum((p["decay"] - 0.3) ** 2)
        noted_value = jax.lax.stop_gradient(noted(jax.lax.stop_gradient(value)))
        return jnp.where(p["rate"] > 0.2, jnp.nan, value + 0 * noted_value)

    result = ce.minimize(loss, SPACE, width=128, stop=ce.Stop(max_evals=384), trials=True)
    assert sizes - {1} == {128}
    assert np.bincount(result.trials.iteration).tolist() == [0, 128, 128, 128]
    assert (
        len(np.unique(result.trials.x["decay"] * result.trials.x["rate"][:, None], axis=0)) == 384
    )
    assert result.fun < 2e-3  # which one random point in 200,000 reaches


def plateaus_of(fun):
    units = np.random.default_rng(0).uniform(size=(2, 200)).astype(np.float32)
    values = fun(*units)
    order = np.argsort(values)
    return Plateaus.among(
        jnp.asarray(units[:, order]), jnp.asarray(values[order]), values == values
    )


def test_ties_show_how_far_each_variable_is_idle():
    plateaus = plateaus_of(lambda steps, idle: np.floor(20 * steps))
    np.testing.assert_allclose(plateaus.reach, [0.025, 0.5], rtol=0.25)
    assert plateaus.chance > 0.6


def test_ties_by_coincidence_or_among_diverged_runs_show_no_plateau():
    assert plateaus_of(lambda a, b: np.floor(1e4 * a) % 40).chance < 0.1
    assert not plateaus_of(lambda a, b: np.minimum(a, 0.6)).reach.any()


@pytest.mark.slow
def test_whole_numbers_that_tie_do_not_hide_the_optimum():
    centre = np.array([3, -7, 11, 0, 5, -2])
    fun, space = ce.on_host(lambda x: np.sum((x - centre) ** 2)), ce.Integer(-20, 20, shape=6)
    stop = ce.Stop(max_evals=150)
    assert np.median([ce.minimize(fun, space, key=key, stop=stop).fun for key in range(5)]) == 0


@pytest.mark.slow
def test_a_resumed_search_counts_the_local_steps_that_it_no_longer_takes(tmp_path):
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + 1

    options = {"method": ce.Surrogate(8), "checkpoint": tmp_path / "search.npz"}
    first = ce.minimize(valley, ce.Box(-3, 3, shape=2), **options)
    again = ce.minimize(valley, ce.Box(-3, 3, shape=2), width=8, **options)
    assert first.nfev > 8 * first.nit
    assert again.nfev <= 200 and again.fun <= first.fun
