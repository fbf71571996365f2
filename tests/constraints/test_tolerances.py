"""A tolerance grows with its constraint's size, but never so far as to excuse a real violation."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ceopt_jax as ce

pytestmark = pytest.mark.slow

# A constraint on each variable, the bounds, and the least value that meets it.
POLES = {
    "near zero": (lambda x: 0.01 / x - 1, (1e-12, 1), 0.01),
    "on the bound": (lambda x: 1 / (1 + x) - 50, (-1, 0), -0.98),
}


def beside_a_pole(x, which):
    return ce.Evaluation(x.sum(), lax.switch(which, [pole[0] for pole in POLES.values()], x))


@pytest.mark.parametrize("name", POLES)
def test_a_pole_does_not_pass_for_rounding(dtype, name):
    _, bounds, least = POLES[name]
    options = {"args": (list(POLES).index(name),), "stop": ce.Stop(max_evals=4000)}
    for key in range(5):
        result = ce.minimize(beside_a_pole, ce.Box(*bounds, shape=2), key=key, **options)
        assert result.success
        np.testing.assert_allclose(result.x, least, atol=1e-4)


def abrupt(x, is_jump):
    jump = jnp.where(x[0] < -0.3, 1e30, 1 + x[0])
    return ce.Evaluation(x[0], jnp.where(is_jump, jump, 0.5 - jnp.exp(60 * x[0])), x[1] ** 3 - 0.1)


def solve_abrupt(key, is_jump):
    options = {"x0": np.array([0.9, 0]), "sigma0": 0.02, "stop": ce.Stop(max_evals=6000)}
    box = ce.Box(-1, 1, shape=2)
    return ce.minimize(abrupt, box, args=(is_jump,), key=key, polish=False, **options)


def test_a_constraint_that_is_flat_here_is_not_excused_by_its_size_elsewhere():
    for key in range(4):
        assert solve_abrupt(key, is_jump=False).x[0] > np.log(0.5) / 60 - 1e-4


def test_a_jump_to_a_huge_value_is_not_taken_for_a_size():
    for key in range(4):
        assert solve_abrupt(key, is_jump=True).status == ce.Status.INFEASIBLE


def test_polishing_keeps_the_tolerance_of_a_huge_equality():
    def on_circle(x):
        return ce.Evaluation(x.sum(), eq=x @ x - 1e9)

    box, radius = ce.Box(-1e5, 1e5, shape=2), 1e9**0.5
    result = ce.minimize(on_circle, box, polish=True, stop=ce.Stop(max_evals=6000))
    assert result.success
    np.testing.assert_allclose(result.fun, -(2**0.5) * radius, rtol=1e-5)
