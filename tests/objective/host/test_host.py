"""`on_host`."""

import math
import os

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import assert_near

import ceopt_jax as ce
from ceopt_jax.compat import CEopt
from ceopt_jax.scipy import cross_entropy

BOX = ce.Box(-5, 5, shape=2)
SHORT = {"method": ce.Classic(20, 0.2), "stop": ce.Stop(max_iter=30)}


class SimulationError(Exception):
    pass


@pytest.mark.core
def test_numpy_objective_and_vector_constraints(dtype):
    seen = []

    def fun(x, centre, label):
        assert (type(x), x.dtype, label) == (np.ndarray, dtype, "a label")
        seen.append(x.copy())
        x -= centre  # its own copy
        return math.hypot(*x)

    ineq = ce.on_host(lambda x, *_: np.array([x[0] - 1, x[1] - 2]))
    options = {
        "args": (np.array([3.0, 3.0]), "a label"),
        "stop": ce.Stop(max_evals=4000),
        "num_starts": 2,
    }
    result = ce.minimize(ce.on_host(fun), BOX, ineq=ineq, **options)
    assert_near(result.x, (1, 2), 1e-3)
    assert len(seen) == result.nfev <= 4000


@pytest.mark.slow
def test_an_evaluation_on_a_mixed_space():
    def simulate(x):
        return ce.Evaluation([3, 1, 2][x["pick"]] + (x["size"] - 2) ** 2, ineq=[x["size"] - 1])

    space = {"pick": ce.Choice(range(3)), "size": ce.Box(0, 5)}
    assert_near(ce.minimize(ce.on_host(simulate), space, stop=ce.Stop(max_evals=1500)).fun, 2, 1e-3)


@pytest.mark.slow
def test_under_jit_and_vmap():
    fun, ineq = (
        ce.on_host(lambda x, a: np.sum((x - a) ** 2)),
        ce.on_host(lambda x, a: x - 3, returns=np.zeros(2)),
    )
    batch = jax.jit(jax.vmap(lambda a: ce.minimize(fun, BOX, args=(a,), ineq=ineq, **SHORT).x))
    assert_near(batch(np.array([0.0, 1.0])), [[0, 0], [1, 1]], 0.2)


def fails_late(x, limit):
    if x[0] > limit:
        raise SimulationError("too far", os.getpid())
    return -x[0]


@pytest.mark.parametrize("workers", [1, 2])
def test_the_users_exception_arrives_as_itself(workers):
    fun = ce.on_host(fails_late, workers)
    with pytest.raises(SimulationError, match="too far") as caught:
        ce.minimize(fun, BOX, args=(4.0,), **SHORT)
    assert (caught.value.args[1] == os.getpid()) == (workers == 1)
    assert ce.minimize(fun, BOX, args=(9.0,), **SHORT).fun < -4


@pytest.mark.slow
def test_workers_take_a_closure_and_change_nothing():
    shift = 1.5
    alone, shared = (
        ce.minimize(ce.on_host(lambda x: np.sum((x - shift) ** 2), workers), BOX, **SHORT)
        for workers in (1, 2)
    )
    np.testing.assert_array_equal(alone.x, shared.x)


@pytest.mark.parametrize("late_answer", [None, np.zeros(3), 1j])
def test_a_wrong_answer_is_an_error_not_a_nan(late_answer):
    with pytest.raises(TypeError, match="on_host: expected the function to return"):
        ce.minimize(ECHO, BOX, args=(Holder(late_answer),), **SHORT)


class Holder:
    def __init__(self, value):
        self.value = value


ECHO = ce.on_host(lambda x, holder: holder.value if x[0] > 1 else 0.0)


def test_args_arrive_as_the_very_objects(dtype):
    args = (
        np.array([1.7e9 + 0.25, 1.7e9 + 0.5]),
        np.int64(2**40 + 7),
        pd.DataFrame({"a": [1.0]}),
        {"log": []},
        0.1,
    )

    def fun(x, *received):
        assert all(one is other for one, other in zip(received, args, strict=True))
        return float(x @ x)

    ce.minimize(
        ce.on_host(fun), BOX, args=args, ineq=ce.on_host(lambda *given: fun(*given) - 9), **SHORT
    )
    host = ce.on_host(fun)
    ce.minimize(lambda x: 2 * host(x, *args), BOX, **SHORT)


@pytest.mark.core
@pytest.mark.parametrize(("shift", "gain"), [(1e9, 1), (0, 1e-50), (0, 1e60), (-1e11, 1e4)])
def test_float64_values_keep_their_meaning(dtype, shift, gain):
    def fun(x):
        assert jax.config.jax_enable_x64 == (dtype is np.float64)
        return shift + gain * np.sum((np.asarray(x, float) - 1) ** 2)

    result = ce.minimize(ce.on_host(fun), BOX, method=ce.Adaptive(restarts=False))
    assert result.success
    assert_near(result.x, 1, 1e-3)
    assert (result.x.dtype, result.fun) == (dtype, fun(result.x))

    options = {"method": ce.Adaptive(restarts=False)}
    through_scipy = optimize.minimize(
        fun, [0, 0], method=cross_entropy, bounds=[(-3, 3)] * 2, options=options
    )
    assert_near(through_scipy.x, 1, 1e-3)
    struct = {"Verbose": False, "TolFun": 0}
    assert_near(CEopt(lambda x: fun(x[0]), [], [], [-3, -3], 3, [], struct)[0], 1, 1e-2)


def test_a_host_constraint_in_float64_beside_a_traced_objective():
    ineq = ce.on_host(lambda x: 1e-50 * (1 - float(x[0])))
    result = ce.minimize(lambda x: x @ x, BOX, ineq=ineq, method=ce.Adaptive(restarts=False))
    assert_near(result.x, (1, 0), 2e-3)


def test_float32_noise_in_a_host_function_still_converges():
    def fun(x):
        return float(np.sum(np.cosh(np.float32(x) - np.float32(1.3)) * np.float32(3.7)))

    options = {"method": ce.Adaptive(restarts=False)}
    assert ce.minimize(ce.on_host(fun), BOX, **options).success
    assert optimize.minimize(fun, [0, 0], method=cross_entropy, options=options).success


def test_a_constraint_whose_length_depends_on_the_option_is_told_the_rule():
    ineq = ce.on_host(lambda option: -np.ones(option))
    with pytest.raises(TypeError, match=r"same form at every point.*-1 for ineq") as caught:
        ce.minimize(ce.on_host(float), ce.Choice([1, 2]), ineq=ineq)
    assert "returns=" not in str(caught.value)
