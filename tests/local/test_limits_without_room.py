"""Constraints that leave no point strictly inside, and starts at which one has nearly no size."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import assert_near

import ceopt_jax as ce

TINY = np.array([1, 1e-2, 1e-4, 1e-6, 1e-9, 1e-17, 0])
CENTRES = np.random.default_rng(0).normal(size=(8, 4))


def balances(x):
    return np.array([[1.0, 1, 1, 1], [1, -2, 0, 0]]) @ x - np.array([1.0, 0])


def least_balanced(centre):
    def cost(x):
        return np.cosh(x - centre).sum()

    constraints = {"type": "eq", "fun": balances}
    return optimize.minimize(cost, np.zeros(4), constraints=constraints, tol=1e-12).fun


def by_equalities(x, centre):
    return ce.Evaluation(jnp.cosh(x - centre).sum(), eq=balances(x))


def by_opposed_inequalities(x, centre):
    return ce.Evaluation(jnp.cosh(x - centre).sum(), ineq=[balances(x), -balances(x)])


def by_a_ceiling(x, centre):
    """The objective lacks every variable of the balances."""
    return ce.Evaluation(x[4], ineq=jnp.cosh(x[:4] - centre).sum() - x[4], eq=balances(x[:4]))


@pytest.mark.slow
@pytest.mark.parametrize("form", [by_equalities, by_opposed_inequalities, by_a_ceiling])
def test_a_start_beside_the_origin_is_as_good_as_any(form, dtype):
    centres, size = np.repeat(CENTRES, len(TINY), axis=0), 5 if form is by_a_ceiling else 4
    starts = np.random.default_rng(1).uniform(-3, 3, (len(centres), size))
    starts[:, :4] *= np.tile(TINY, len(CENTRES))[:, None]
    results = [
        ce.minimize(form, x0=x0, args=(centre,), method=ce.Local())
        for x0, centre in zip(starts, centres, strict=True)
    ]
    # Every value is right, but between opposed limits a run may end without proof of that.
    assert np.mean([result.success for result in results]) >= 0.98
    least = np.repeat(list(map(least_balanced, CENTRES)), len(TINY))
    np.testing.assert_allclose([result.fun for result in results], least, rtol=1e-4)


def on_the_simplex(point):
    shift = optimize.brentq(lambda shift: np.maximum(point - shift, 0).sum() - 1, -9, 9)
    return np.maximum(point - shift, 0)


def test_shares_that_are_switched_off_at_their_lower_bound(dtype):
    wanted, rng = np.array([0.31, 0.12, 0.55, 0.23, 0.44]), np.random.default_rng(0)

    def allocation(x, is_on):
        return ce.Evaluation(jnp.sum((x - wanted) ** 2), ineq=x - is_on, eq=x.sum() - 1)

    for is_on in np.array(list(itertools.product([0.0, 1], repeat=5)))[1:]:
        options = {"x0": rng.uniform(size=5), "args": (is_on,), "method": ce.Local()}
        result = ce.minimize(allocation, ce.Box(0, 1, shape=5), **options)
        assert result.success
        assert_near(result.x, on_the_simplex(wanted - 9 * (1 - is_on)), 1e-4)
        # No multiplier here is unique, but one that ran away would drown every test of a value.
        assert result.multipliers["ineq"].max() < 1e4
