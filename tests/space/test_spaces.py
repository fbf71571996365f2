"""Pytrees of reals, integers and choices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import assert_near

import ceopt_jax as ce

SPACE = {
    "rate": ce.Box(1e-8, 1.0, log=True),
    "layers": (ce.Integer(1, 4096, log=True), ce.Integer(-3, 3, shape=(2, 1))),
    "activation": ce.Choice(range(3)),
    "kernel": ce.Choice([[1.0, 2.0], [5.0, 0.0], [3.0, 4.0]]),
}


def loss(x):
    width, offsets = jax.tree.map(lambda leaf: leaf.astype(float), x["layers"])
    activation = lax.switch(x["activation"], [jnp.cos, jnp.sin, jnp.exp], 0.0)
    fit = jnp.log10(x["rate"] / 1e-6) ** 2 + jnp.log(width / 37) ** 2
    return fit + jnp.sum((offsets - 2.8) ** 2) + activation + abs(x["kernel"][0] - 3)


@pytest.mark.slow
def test_a_mixed_space(dtype, method):
    result = ce.minimize(loss, SPACE, method=method)
    x = result.x
    assert result.success
    np.testing.assert_allclose(x["rate"], 1e-6, rtol=1e-2)
    assert (x["layers"][0], x["layers"][1].tolist()) == (37, [[3], [3]])
    assert (x["activation"], x["kernel"].tolist()) == (1, [3, 4])
    assert x["layers"][0].dtype == x["activation"].dtype == jnp.result_type(int)
    again = ce.minimize(loss, SPACE, method=method, x0=result.mean, sigma0=result.sigma)
    assert_near(again.fun, result.fun, 1e-3)


@pytest.mark.slow
def test_x0_is_evaluated_exactly_in_a_mixed_space(dtype, method):
    x0 = {"rate": 1e-6, "layers": (37, 3), "activation": 1, "kernel": [3, 4]}
    result = ce.minimize(loss, SPACE, method=method, x0=x0, stop=ce.Stop(max_iter=1))
    assert result.x["rate"] == dtype(1e-6)
    assert_near(result.fun, 0.08, 1e-6)


def test_a_choice_has_no_order():
    """Among 20 options of scrambled value, a rounded Gaussian would have nothing to follow."""
    costs = np.random.default_rng(0).permuted(np.tile(np.arange(20.0), (3, 1)), axis=1)

    def total(picks):
        return sum(jnp.asarray(row)[pick] for row, pick in zip(costs, picks, strict=True))

    for key in range(5):
        result = ce.minimize(
            total, [ce.Choice(range(20))] * 3, key=key, method=ce.Adaptive(restarts=False)
        )
        assert result.x == costs.argmin(axis=1).tolist()
        assert all(0 < chance < 0.6 for chance in result.sigma)  # settled, yet not frozen


def test_integers_do_not_freeze(method):
    target = np.arange(-10, 10)
    single = ce.Adaptive(restarts=False) if isinstance(method, ce.Adaptive) else method
    space = ce.Integer(-50, 50, shape=20)
    result = ce.minimize(
        lambda x: jnp.sum((x - target) ** 2), space, x0=target + 3, sigma0=1e-3, method=single
    )
    assert result.fun == 0


@pytest.mark.slow
def test_a_budget_of_200_beats_random_search(method):
    results = [
        ce.minimize(loss, SPACE, method=method, stop=ce.Stop(max_evals=200), key=key)
        for key in range(10)
    ]
    assert all(result.nfev <= min(200, 20 * result.nit) for result in results)
    uniform = ce.Optimizer(SPACE, method=ce.Classic(2000), sigma0=1e6)
    values = jax.vmap(loss)(uniform.ask(uniform.init(0))[0]).reshape(10, 200)
    assert np.median([result.fun for result in results]) < np.median(values.min(axis=1))
