"""Gradients through the answer, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, bowl

import ceopt_jax as ce

pytestmark = pytest.mark.usefixtures("sampling_only")

QUICK = {"method": ce.Adaptive(restarts=False)}


def projection(theta):
    """Of theta[:3] onto a ball, a plane and a box, each of which the other entries move."""
    centre, radius, normal, offset, top = theta[:3], theta[3], theta[4:7], theta[7], theta[8]
    result = ce.minimize(
        lambda x, centre: bowl(x, centre) + 0.5 * jnp.sum(centre),
        ce.Box(-5.0, jnp.array([5.0, 5.0, 0.0]).at[2].set(top)),
        args=(centre,),
        ineq=lambda x, _: jnp.sum(x**2) - radius**2,
        eq=lambda x, _: normal @ x - offset,
        **QUICK,
    )
    return jnp.concatenate([result.x, result.fun[None]])


def exact_projection(theta, active):
    centre, radius, normal, offset, top = theta[:3], theta[3], theta[4:7], theta[7], theta[8]
    x = centre
    if active == "bound":
        x = np.minimum(centre, top)
    if active == "equality":
        x = centre - normal * (normal @ centre - offset) / (normal @ normal)
    if active == "inequality":
        x = centre * radius / np.linalg.norm(centre)
    return np.append(x, np.sum((x - centre) ** 2) + 0.5 * centre.sum())


CASES = {
    "none": [1, -2, 0.5, 9, 0, 0, 0, 0, 4],
    "bound": [0.2, -2, 3, 9, 0, 0, 0, 0, 1],
    "equality": [1, -2, 0.5, 9, 1, 2, -1, 1, 4],
    "inequality": [1, -2, 2, 1.5, 0, 0, 0, 0, 4],
}


@pytest.mark.slow
def test_against_finite_differences_of_closed_forms(dtype):
    jacobians = jax.jit(jax.vmap(jax.jacrev(projection)))(np.array(list(CASES.values()), dtype))
    for (active, theta), jacobian in zip(CASES.items(), jacobians, strict=True):
        steps = 1e-6 * np.eye(9)
        ends = [
            [exact_projection(theta + sign * step, active) for step in steps] for sign in (1, -1)
        ]
        expected = (np.array(ends[0]) - np.array(ends[1])).T / 2e-6
        # A plane with no normal is no constraint, and has no derivative.
        columns = np.arange(9) if active == "equality" else np.array([0, 1, 2, 3, 8])
        assert_near(
            np.asarray(jacobian)[:, columns],
            expected[:, columns],
            1e-3 if dtype is np.float32 else 1e-6,
        )


@pytest.mark.slow
def test_against_finite_differences_of_the_solver(x64):
    def solve(a):
        def hill(x):
            return jnp.log(x["size"]) * x["count"].astype(float) - a * x["size"] ** 2

        space = {"size": ce.Box(1e-3, 1e3, log=True), "count": ce.Integer(1, 3)}
        result = ce.maximize(hill, space, **QUICK)
        return jnp.stack([result.x["size"], result.fun])

    solve = jax.jit(solve)
    assert_near(jax.jacfwd(solve)(0.1), (solve(0.1001) - solve(0.0999)) / 2e-4, 0.02)
    assert_near(jax.jacfwd(solve)(0.1), (-0.5 * 1.5**0.5 * 0.1**-1.5, -15), 1e-6)


@pytest.mark.slow
def test_second_derivatives(x64):
    def least(a):
        return ce.minimize(lambda x: jnp.exp(x) - a * x, ce.Box(-5, 5), method=ce.Classic()).fun

    assert_near(jax.jit(jax.grad(jax.grad(least)))(2.0), -1 / 2, 1e-6)


@pytest.mark.slow
def test_an_objective_with_a_custom_vjp():
    @jax.custom_vjp
    def square(r):
        return r**2

    square.defvjp(lambda r: (r**2, r), lambda r, bar: (2 * r * bar,))

    def total(a):
        result = ce.minimize(
            lambda x: square(x - a) + square(x), ce.Box(-5, 5), method=ce.Classic()
        )
        return result.x + result.fun

    assert_near(jax.grad(total)(3.0), 0.5 + 3, 1e-3)


@pytest.mark.slow
def test_a_noisy_objective():
    def best(a):
        def fun(x, key):
            return (x - a * (1 + 0.01 * jax.random.normal(key))) ** 2

        return ce.minimize(fun, ce.Box(-5, 5), stochastic=True, method=ce.Classic()).x

    assert_near(jax.jit(jax.grad(best))(2.0), 1, 0.01)


def test_a_host_function_is_refused_rather_than_given_a_zero():
    def least(a):
        return ce.minimize(ce.on_host(lambda x, a: (x - a) ** 2), ce.Box(-5, 5), args=(a,)).fun

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(jax.grad(least), 1.0)


def test_those_who_do_not_ask_pay_nothing():
    assert "= eigh[" not in str(jax.make_jaxpr(projection)(np.ones(9)))
    assert "= eigh[" in str(jax.make_jaxpr(jax.jacrev(projection))(np.ones(9)))
