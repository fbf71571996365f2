"""`stochastic=True`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near, bowl

import ceopt_jax as ce


def noisy(x, key, shared, separate):
    """Some noise is the same for every point under one key, and some is not."""
    common, *phases = jax.random.uniform(key, (3,), x.dtype)
    wobble = jnp.sin(1e3 * x[0] + 7 * phases[0]) * jnp.sin(1e3 * x[1] + 2 * np.pi * phases[1])
    return bowl(x, 1) + shared * (common - 0.5) + separate * wobble


def minimize(shared, separate, **options):
    space = ce.Box(-5, 5, shape=2)
    return ce.minimize(
        noisy, space, args=(float(shared), float(separate)), stochastic=True, **options
    )


def test_the_answer_is_not_the_luckiest_draw(dtype, method):
    results = [
        minimize(0, 1, method=method, key=key, stop=ce.Stop(max_evals=5000)) for key in range(10)
    ]
    true_values = np.array([bowl(result.x, 1) for result in results])
    # The luckiest draw would be near -1; the mean of 64 fresh ones has a deviation of 0.06.
    assert abs(np.mean([result.fun for result in results] - true_values)) < 0.08
    assert np.median(true_values) < 0.1
    assert all(result.nfev <= 5000 for result in results)


@pytest.mark.slow
def test_the_samples_of_an_iteration_share_their_key(method):
    result = minimize(100, 0, method=method)
    assert result.success
    assert_near(result.x, 1, 1e-2)


@pytest.mark.slow
def test_every_evaluation_is_counted_and_the_last_keys_are_fresh():
    seeds = []

    def fun(x, seed):
        seeds.append(tuple(seed))
        return x**2 + np.random.default_rng(seed).normal()

    options = {"stop": ce.Stop(max_evals=400), "num_starts": 2, "ineq": lambda x: 1 - x}
    result = ce.minimize(ce.on_host(fun, returns=0.0), ce.Box(-5, 5), stochastic=True, **options)
    assert len(seeds) == result.nfev <= 400
    assert seeds[-1] not in seeds[:300]
    assert 1 - 1e-4 <= result.x < 1.3
