"""Successive halving, for a space with a `Fidelity`."""

import collections
import gc
import itertools
import math
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ceopt_jax as ce
from ceopt_jax._methods._surrogate._halving import brackets
from ceopt_jax._runtime import _program
from ceopt_jax._space._fidelity import rungs

SPACE = {"x": ce.Box(-5, 5), "y": ce.Box(1e-3, 10, log=True), "steps": ce.Fidelity(1, 9)}
STOP = ce.Stop(max_evals=30)


def loss(p):
    """With few steps it is lower, and lowest elsewhere."""
    return (p["x"] - 2 - 1 / p["steps"]) ** 2 + (p["y"] - 1) ** 2 - 1 / p["steps"]


def on_host(fun=loss, space=SPACE, stop=STOP, **options):
    return ce.minimize(ce.on_host(fun), space, stop=stop, trials=True, **options)


@pytest.mark.parametrize(("low", "high"), [(1, 27), (5, 10), (7, 7), (1, 2), (3, 100_000)])
def test_the_brackets_use_the_budget_and_never_more(low, high):
    levels = rungs(ce.Fidelity(low, high))
    assert (levels[0], levels[-1]) == (low, high)
    for width, max_evals in itertools.product((1, 3), (1, 2, 5, 40, 333)):
        plan = list(brackets(levels, width, max_evals))
        cost = sum(levels[rung] * size for batches in plan for rung, size in batches)
        assert (max_evals - 1) * high < cost <= max_evals * high
        assert all(levels[batches[-1][0]] == high for batches in plan)


@pytest.mark.slow
def test_each_rung_is_traced_once_and_a_second_call_compiles_nothing(compilations, dtype):
    traced = []

    def fun(p, scale):
        traced.append(p["steps"])
        return ce.Evaluation(scale * loss(p), aux={"steps": jnp.asarray(p["steps"])})

    result = ce.minimize(fun, SPACE, args=(2.0,), stop=STOP, trials=True)
    assert traced == [1, 3, 9]
    assert {type(steps) for steps in traced} == {int}
    assert result.x["steps"] == result.aux["steps"] == 9
    assert result.fun == pytest.approx(2 * float(loss(result.x)), abs=1e-5)
    assert result.fun / 2 < -1 / 9 + 0.02
    assert (result.status, result.success) == (ce.Status.MAX_EVALS, False)
    compilations.clear()
    ce.minimize(fun, SPACE, args=(3.0,), stop=STOP, key=1)
    assert not compilations


def test_the_best_third_go_on_and_the_answer_is_at_high():
    calls = []
    result = on_host(lambda p: calls.append(p) or loss(p))
    table = result.trials.to_pandas()
    assert len(calls) == len(table) == result.nfev
    assert 29 * 9 < sum(p["steps"] for p in calls) <= 30 * 9
    assert result.fun == table[table.steps == 9].fun.min() > table.fun.min()
    first = [rung for _, rung in table[table.iteration == 1].groupby("steps")]
    assert list(map(len, first)) == [9, 3, 1]
    for lower, higher in itertools.pairwise(first):
        assert list(higher.x) == list(lower.nsmallest(len(higher), "fun").x)
    assert "The budget is spent" in repr(result)
    assert len(result.to_pandas()) == 1


@pytest.mark.slow
def test_maximize_to_a_target_from_given_points():
    options = {"x0": {"x": -4.0}, "initial_points": [{"x": 2.0, "y": 1.0}], "trials": True}
    stop = ce.Stop(max_evals=30, target=0)
    result = ce.maximize(ce.on_host(lambda p: -loss(p)), SPACE, stop=stop, **options)
    assert (result.status, result.success, result.nit) == (ce.Status.TARGET_REACHED, True, 1)
    assert result.fun >= 0
    assert result.trials.x["x"][:2].tolist() == [-4, 2]
    assert result.nfev == 13


@pytest.mark.slow
def test_constraints_and_other_static_variables():
    space = SPACE | {"kind": ce.Choice(["good", "bad"]), "name": "a constant"}

    def fun(p):
        return loss(p) + float(p["kind"] == "bad")

    result = ce.minimize(fun, space, ineq=lambda p: p["x"] - 1, stop=ce.Stop(max_evals=40))
    assert 0.8 < result.x["x"] <= 1 + 1e-4
    assert (result.x["kind"], result.x["name"]) == ("good", "a constant")
    result = ce.minimize(fun, space, ineq=lambda p: p["x"] + 6, stop=ce.Stop(max_evals=5))
    assert result.status == ce.Status.INFEASIBLE


def test_a_point_that_fails_only_at_high_is_no_answer():
    result = on_host(lambda p: math.nan if p["steps"] == 9 else loss(p), stop=ce.Stop(max_evals=8))
    assert (result.status, result.success) == (ce.Status.NO_FINITE_VALUE, False)


@pytest.mark.slow
def test_no_point_is_evaluated_twice_at_one_rung():
    calls = collections.Counter()

    def fun(p):
        calls[p] += 1
        return abs(p[0] - 3)

    assert on_host(fun, (ce.Integer(0, 5), ce.Fidelity(1, 9))).x == (3, 9)
    assert max(calls.values()) == 1


def test_a_search_that_is_cut_short_keeps_what_it_has():
    def raising(error, after):
        count = itertools.count()

        def fun(p):
            if next(count) == after:
                raise error
            return loss(p)

        return fun

    early, late = (on_host(raising(KeyboardInterrupt, after)) for after in (5, 20))
    assert (early.status, early.nfev, late.nfev) == (ce.Status.INTERRUPTED, 5, 20)
    assert np.isnan(early.fun)
    assert late.fun == pytest.approx(float(loss(late.x)), abs=1e-5)
    with pytest.raises(OSError) as caught:
        on_host(raising(OSError, 20))
    assert len(caught.value.partial_result.trials) == 20
    assert on_host(callback=lambda result: result.nit == 2).nit == 2
    assert on_host(stop=ce.Stop(max_evals=30, max_time=1e-9)).status == ce.Status.OUT_OF_TIME


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": ce.Stop()}, "needs Stop.max_evals"),
        ({"stop": ce.Stop(max_evals=9, max_iter=3)}, "Stop max_iter cannot be combined"),
        ({"method": ce.Classic()}, "method cannot be combined"),
        ({"num_starts": 2}, "num_starts cannot be combined"),
        ({"history": True}, "history cannot be combined"),
        ({"stochastic": True}, "stochastic cannot be combined"),
        ({"width": 1000}, "width"),
        ({"space": SPACE | {"more": ce.Fidelity(1, 2)}}, "expected one Fidelity"),
        ({"space": ce.Fidelity(1, 2)}, "a variable to search"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        on_host(**options)


def test_a_fidelity_in_the_wrong_place():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda key: ce.minimize(loss, SPACE, key=key, stop=STOP).fun)(0)
    with pytest.raises(TypeError, match="works only as a leaf"):
        ce.Optimizer(SPACE)
    with pytest.raises(ValueError, match="low = 9 is above high = 1"):
        ce.Fidelity(9, 1)
    with pytest.raises((TypeError, ValueError), match="Fidelity low"):
        ce.Fidelity(0.5, 1)


@pytest.mark.slow
def test_a_conditional_space_with_workers():
    space = {"a": ce.Choice([None, ce.Box(0, 1)]), "b": ce.Choice([0.0, 1.0]), "n": SPACE["steps"]}

    def fun(p):
        return p["b"] + 1 / p["n"] + (1 if p["a"] is None else abs(p["a"] - 0.3))

    with ThreadPoolExecutor(4) as pool:
        result = ce.minimize(ce.on_host(fun, pool), space, stop=STOP, progress=True)
    assert result.x == {"a": pytest.approx(0.3, abs=0.05), "b": 0, "n": 9}
    with pytest.raises(TypeError, match="outside any Choice"):
        on_host(space={"a": ce.Choice([None, {"b": ce.Box(0, 1), "n": SPACE["steps"]}])})


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [ce.on_host, lambda fun: fun], ids=["host", "traced"])
def test_a_checkpoint_resumes_to_the_unbroken_result_and_then_to_a_larger_budget(wrap, tmp_path):
    def solve(stop=STOP, **options):
        return ce.minimize(wrap(loss), SPACE, stop=stop, trials=True, **options)

    whole, path = solve(), tmp_path / "search.npz"
    assert solve(checkpoint=path, callback=lambda so_far: so_far.nit == 2).nit == 2
    resumed = solve(checkpoint=path)
    assert (resumed.x, resumed.nfev, resumed.status) == (whole.x, whole.nfev, whole.status)
    np.testing.assert_array_equal(resumed.trials.fun, whole.trials.fun)
    longer = solve(ce.Stop(max_evals=45), checkpoint=path)
    assert 44 * 9 < longer.trials.x["steps"].sum() <= 45 * 9
    assert longer.fun <= whole.fun


def test_a_checkpoint_inside_a_bracket_repeats_no_call(tmp_path):
    calls = []

    def fun(p):
        calls.append(tuple(p.values()))
        if len(calls) == 11:
            raise KeyboardInterrupt
        return loss(p)

    assert on_host(fun, checkpoint=tmp_path / "search.npz").nfev == 10
    resumed = on_host(fun, checkpoint=tmp_path / "search.npz")
    np.testing.assert_array_equal(resumed.trials.fun, on_host().trials.fun)
    assert len(calls) == resumed.nfev + 3  # the call that was cut short, and two to recognise fun


def test_the_callback_sees_every_bracket():
    seen = []
    result = on_host(callback=seen.append)
    assert [int(so_far.nit) for so_far in seen] == list(range(1, result.nit + 1))
    assert all(so_far.x["steps"] == 9 for so_far in seen)


def test_edited_objectives_take_bounded_memory(monkeypatch):
    monkeypatch.setattr(_program, "_cache", type(_program._cache)())
    monkeypatch.setattr(_program, "_CACHE_SIZE", 4)
    programs = []
    for edit in range(4):
        ce.minimize(lambda p, edit=edit: loss(p) + edit, SPACE, stop=ce.Stop(max_evals=4))
        programs += map(weakref.ref, _program._cache.values())
    gc.collect()
    assert len({id(program()) for program in programs if program()}) == 4


def test_the_best_trial_of_the_study_is_the_answer():
    result = on_host()
    assert result.trials.to_optuna().best_value == result.fun > result.trials.fun.min()
