"""Kinds of input that trip optimisers up, each for both methods and both float widths."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds
from support import assert_near, assert_same, bowl, solve

import ceopt_jax as ce
from ceopt_jax._runtime import _program

CENTRE = (1, -2)
pytestmark = pytest.mark.usefixtures("dtype")


@pytest.mark.core
@pytest.mark.parametrize("name", ["nan half", "inf half", "-inf half"])
def test_values_that_are_not_finite_rank_last(method, name):
    result = solve(name, method=method)
    assert result.success
    assert_near(result.x, CENTRE, 1e-2)
    assert np.isfinite([result.mean, result.sigma]).all()


def test_a_first_sample_with_no_finite_value(method):
    options = {"centre": (7, -8), "lower": -10, "upper": 10, "method": method}
    assert solve("island", **options, stop=ce.Stop(max_iter=1)).status == ce.Status.NO_FINITE_VALUE
    assert_near(solve("island", **options).x, (7, -8), 0.05)


def test_nan_everywhere(method):
    result = solve("nan", method=method)
    assert not result.success
    assert "No finite value" in result.message
    assert np.isnan(result.fun)


def test_a_nan_constraint_is_infeasible(method):
    result = solve("bowl", centre=(3, 0), under="nan beyond", method=method)
    assert result.x[0] <= 1
    assert_near(result.x, (1, 0), 0.1)
    result = solve("bowl", under="all nan", method=method)
    assert (result.status, result.maxcv) == (ce.Status.INFEASIBLE, np.inf)


def test_no_feasible_point(method):
    result = solve("bowl", under="impossible", method=method)
    assert (result.success, result.status) == (False, ce.Status.INFEASIBLE)
    assert_near(result.maxcv, 1, 1e-3)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


@pytest.mark.parametrize(("name", "least"), [("constant", 3), ("staircase", 0)])
def test_flat_objectives_stop(method, name, least):
    result = solve(name, method=method)
    assert (result.fun, result.status) == (least, ce.Status.FUN_CONVERGED)
    assert result.nit < 800


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_the_scale_of_the_objective_does_not_matter(method, gain):
    assert_near(solve("bowl", gain=gain, method=method).x, CENTRE, 1e-3)
    result = solve(
        "bowl", centre=(3, 4), gain=gain, under="corner", gains=(1e9, 1, 1), method=method
    )
    assert_near(result.x, (1, 0.5), 1e-3 if isinstance(method, ce.Adaptive) else 0.05)


@pytest.mark.slow
def test_one_variable_with_scalar_integer_bounds(method, dtype):
    result = ce.minimize(bowl, ce.Box(0, 3), args=1.5, method=method)
    assert (result.x.shape, result.x.dtype) == ((), dtype)
    assert_near(result.x, 1.5, 1e-3)


@pytest.mark.parametrize("container", [list, tuple, np.array, jnp.array, pd.Series])
def test_bounds_and_x0_in_any_container(method, container):
    expected = solve("bowl", x0=np.array([2.0, 3.0]), method=method)
    assert_same(
        solve("bowl", container([-5, -5]), container([5, 5]), x0=container([2, 3]), method=method),
        expected,
    )


def test_fixed_variables(method):
    result = solve("bowl", [0.1, -5], [0.1, 5], method=method)
    assert result.success
    assert result.x[0] == np.asarray(0.1, result.x.dtype)
    assert_near(result.x[1], -2, 1e-2)
    result = solve("bowl", [2, 3], [2, 3], method=method)
    assert (result.success, result.fun, result.x.tolist()) == (True, 26, [2, 3])


@pytest.mark.slow
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, np.inf), ([0, -np.inf], [np.inf, 0])])
def test_infinite_bounds_and_a_distant_optimum(method, lower, upper):
    result = solve("bowl", lower, upper, centre=(1e4, -3e3), x0=[1, -1], method=method)
    np.testing.assert_allclose(result.x, (1e4, -3e3), rtol=1e-3)


def test_an_unbounded_objective_is_no_success(method):
    result = solve("slope", -np.inf, np.inf, method=method)
    assert not result.success
    assert result.fun < -1e6


def test_tiny_variables_beside_huge_ones(method):
    unit = np.array([1e-9, 1e9])
    result = solve("bowl", -5 * unit, 5 * unit, centre=CENTRE * unit, unit=unit, method=method)
    assert_near(np.asarray(result.x) / unit, CENTRE, 1e-3)


def test_a_narrow_box_far_from_zero(method, dtype):
    result = solve("bowl", 1e6, 1e6 + 1, centre=1e6 + 0.25, method=method)
    assert_near(np.asarray(result.x, float) - 1e6, 0.25, 1e-4)
    if dtype is np.float32:
        with pytest.raises(ValueError, match=r"float32 cannot resolve the box \[1000000000.0, "):
            solve("bowl", 1e9, 1e9 + 1, method=method)


@pytest.mark.parametrize(("centre", "x"), [((9, 0), (0.1, 0)), ((9, -9), (0.1, -0.3))])
def test_an_optimum_on_a_face_or_a_corner(method, centre, x):
    result = solve("bowl", -0.3, 0.1, centre=centre, method=method)
    assert_near(result.x, x, 5e-3)
    assert_near(result.x[0], 0.1, 1e-4)
    assert np.all((np.asarray(result.x, float) >= -0.3) & (np.asarray(result.x, float) <= 0.1))


@pytest.mark.slow
@pytest.mark.usefixtures("sampling_only")
def test_a_failing_problem_leaves_the_rest_of_its_batch_alone(method):
    def one(lower, centre, x0, sigma0):
        space = ce.Box(lower, 5.0, shape=2)
        return ce.minimize(bowl, space, args=(centre,), x0=x0, sigma0=sigma0, method=method)

    good, solve_all = np.tile([-5.0, 1.0, 0.0, 2.0], (6, 1)), jax.jit(jax.vmap(one))
    mixed = good.copy()
    mixed[[1, 2, 3, 4, 5], [0, 0, 2, 3, 1]] = 6, np.nan, 7, -1, np.nan
    batch = solve_all(*mixed.T)
    assert batch.status.tolist()[1:] == [ce.Status.INVALID_INPUT] * 4 + [ce.Status.NO_FINITE_VALUE]
    assert batch.success.tolist() == [True] + [False] * 5
    assert "Invalid input" in batch.message[1]
    assert_same(*(jax.tree.map(lambda leaf: leaf[0], each) for each in (batch, solve_all(*good.T))))


def test_scipy_bounds(method):
    def minimum(space):
        return ce.minimize(bowl, space, args=(np.array([9.0, -2.0]),), method=method).x

    expected = minimum(ce.Box([0, -np.inf], [1, 3]))
    assert_same(minimum([(0, 1), (None, 3)]), expected)
    assert_same(minimum(Bounds([0, -np.inf], [1, 3])), expected)
    assert_same(minimum([[0, 1], [-np.inf, 3]]), expected)  # cannot be (lower, upper)


def test_scipy_bounds_broadcast_to_x0(method):
    for space in (Bounds(0, 3), [(0, 3)]):
        result = ce.minimize(bowl, space, x0=[1, 1], args=(np.array([9.0, -2.0]),), method=method)
        assert_near(result.x, (3, 0), 1e-2)


def test_loose_forms_of_value_and_args(method):
    def fun(x, settings):
        steps = settings["round"](10 * abs(x - settings["target"]))
        return steps.astype(int).reshape(1) if settings["as"] == "integer" else None

    args = {"round": jnp.floor, "target": 2.0, "as": "integer"}
    result = ce.minimize(fun, ce.Box(-5, 5), args=args, method=method)
    assert (result.fun.shape, result.fun) == ((), 0)
    assert_near(result.x, 2, 0.1)


@pytest.mark.slow
def test_fewer_samples_than_variables_and_an_elite_of_one(method):
    small, centre = type(method)(num_samples=4), np.linspace(-1, 1, 10)
    result = ce.minimize(
        bowl,
        ce.Box(-5, 5, shape=10),
        args=(centre,),
        method=small,
        stop=ce.Stop(max_iter=30),
        polish=False,
    )
    assert np.all((result.sigma > 1e-4) & (result.sigma < 10))
    assert result.nit == 30
    assert result.fun <= bowl(0, centre) * 1.0001


@pytest.mark.slow
def test_a_budget_below_the_default_population(method):
    assert solve("bowl", method=method, stop=ce.Stop(max_evals=1)).nfev == 1
    assert solve("bowl", method=method, stop=ce.Stop(max_evals=1e5)).success


def test_never_worse_than_x0(method):
    result = solve("needle", centre=(4.9, 0.3), x0=[4.9, 0.3], method=method)
    assert result.fun == -1


def test_a_run_that_settles_somewhere_worse_has_not_converged_to_its_best_point():
    options = {"x0": [1, -2], "method": ce.Classic(), "stop": ce.Stop(max_stall=1000)}
    result = solve("needle", **options)
    assert result.fun == -1 and not result.success and result.status == ce.Status.STALLED
    assert solve("bowl", **options).success


def test_the_same_key_gives_the_same_result(method):
    before = np.random.get_state()[1].copy()
    options = {"method": method, "stop": ce.Stop(max_iter=300)}
    result = solve("rastrigin", key=5, **options)
    for key in (5, np.int64(5), jnp.asarray(5), jax.random.key(5), jax.random.PRNGKey(5)):
        assert_same(solve("rastrigin", key=key, **options), result)
    assert np.any(solve("rastrigin", key=6, **options).sigma != result.sigma)
    np.testing.assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.core
def test_new_numbers_do_not_recompile(method, compilations):
    solve("bowl", under="disc", method=method)
    compilations.clear()
    stop = ce.Stop(atol=[1e-3, 1e-4], rtol=1e-3, ftol=1e-5, ctol=1e-3, target=-9, max_evals=50_000)
    penalty = ce.Penalty(initial=3, factor=2, maximum=1e6)
    options = {"x0": [0, 1], "sigma0": 2, "key": 9, "stop": stop, "penalty": penalty}
    solve("slope", [-1, -np.inf], 7, under="line", method=method, **options)
    assert not compilations
    jax.jit(lambda: 1.0)()
    assert compilations


def test_fresh_closures_do_not_pile_up(method, monkeypatch):
    monkeypatch.setattr(_program, "_CACHE_SIZE", 1)
    monkeypatch.setattr(_program, "_cache", type(_program._cache)())

    def programs_after_another_solve(shift):
        ce.minimize(
            lambda x: (x - shift) ** 2, ce.Box(-1, 1), method=method, stop=ce.Stop(max_iter=1)
        )
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert programs_after_another_solve(0.1) >= programs_after_another_solve(0.2)
