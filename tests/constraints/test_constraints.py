"""The augmented Lagrangian, on problems whose multipliers are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, bowl, solve

import ceopt_jax as ce


@pytest.mark.slow
@pytest.mark.parametrize("form", ["max", "log"])
@pytest.mark.parametrize(
    ("under", "x", "ineq", "eq"),
    [
        ("disc", (0.6, 0.8), (4, 0), 0),
        ("line", (0, 1), (0, 0), 6),
        ("corner", (1, 0.5), (4, 7), 0),
    ],
)
def test_optimum_and_multipliers(x64, method, form, under, x, ineq, eq):
    result = solve("bowl", centre=(3, 4), under=under, method=method, penalty=ce.Penalty(form))
    is_adaptive = isinstance(method, ce.Adaptive)
    assert result.maxcv <= 1e-6
    assert result.success or not is_adaptive
    assert_near(result.x, x, 2e-3 if is_adaptive else 3e-2)
    assert_near(result.multipliers["ineq"], ineq, 1e-3 if is_adaptive else 0.2)
    assert_near(result.multipliers["eq"], eq, 1e-3 if is_adaptive else 0.2)


@pytest.mark.slow
@pytest.mark.core
def test_the_log_form_in_float32():
    result = solve("bowl", centre=(3, 4), under="disc", penalty=ce.Penalty("log"))
    assert result.success
    assert_near(result.fun, 16, 1e-3)


@pytest.mark.slow
def test_penalty_settings_take_effect(x64):
    def violation_of_mean(penalty):
        stop = ce.Stop(max_iter=200)
        result = solve(
            "bowl",
            centre=(3, 4),
            under="line",
            method=ce.Adaptive(restarts=False),
            penalty=penalty,
            stop=stop,
        )
        return abs(result.mean.sum() - 1)

    assert violation_of_mean(ce.Penalty(initial=1e-4, factor=30)) < 0.1
    assert violation_of_mean(ce.Penalty(initial=1e-4, factor=1)) > 5
    assert violation_of_mean(ce.Penalty(initial=1e-4, factor=30, maximum=1e-3)) > 5


def test_constraints_spanning_many_orders_of_magnitude(dtype):
    result = solve("bowl", -10, 10, centre=(3, 4), under="exponential")
    assert result.success
    assert_near(result.x, (1, 1), 1e-3)


@pytest.mark.slow
def test_multipliers_have_the_structure_of_the_constraints(x64):
    def ineq(x, _):
        return {"width": x[0] - 1, "rest": [x[1:] - 2, jnp.zeros(0)]}

    result = ce.minimize(bowl, ce.Box(-5, 5, shape=3), args=np.array([3.0, 3.0, 0.0]), ineq=ineq)
    assert result.multipliers["eq"] is None
    assert_near(result.multipliers["ineq"]["width"], 4, 1e-3)
    assert_near(result.multipliers["ineq"]["rest"][0], (2, 0), 1e-3)
