"""The Gaussian process, against NumPy's algebra and JAX's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
from support import assert_near

import ceopt_jax as ce
from ceopt_jax._methods._surrogate import _cube, _process
from ceopt_jax._methods._surrogate._params import PARAMS
from ceopt_jax._space import _parse
from ceopt_jax._space._read import read_space


def covariance(a, b, theta):
    gaps = (a[:, :, None] - b[:, None]) ** 2
    r = jnp.sqrt(5 * jnp.sum(gaps / jnp.exp(2 * theta[0])[:, None, None], axis=0) + 1e-30)
    additive = jnp.mean(1 / (1 + gaps / PARAMS.additive_length**2), axis=0)
    share = jax.nn.sigmoid(theta[2])
    return (1 - share) * (1 + r + r**2 / 3) * jnp.exp(-r) + share * additive


def test_the_fit_reaches_the_posteriors_mode_and_predicts_as_the_textbook_does(dtype):
    cube = _cube.of(read_space(_parse.read(ce.Box(0, 1, shape=2), None), None, None)[0])
    rng = np.random.default_rng(0)
    points, at = rng.random((2, 30)).astype(dtype), rng.random((2, 5)).astype(dtype)
    values = np.sin(5 * points[0]) * points[1] + rng.normal(0, 0.1, 30).astype(dtype)
    is_used, usual = np.arange(30) < 24, _process.prior_mean(cube)
    known, y = points[:, :24], values[:24]

    def gram(theta):
        return covariance(known, known, theta) + jnp.exp(theta[1]) * jnp.eye(24)

    def log_posterior(theta):
        priors = PARAMS.length_prior, PARAMS.noise_prior, PARAMS.additivity_prior
        scores = (
            jnp.sum((a - b) ** 2) / p[1] ** 2 for a, b, p in zip(theta, usual, priors, strict=True)
        )
        fit = 24 * jnp.log(y @ jnp.linalg.solve(gram(theta), y))
        return -(fit + jnp.linalg.slogdet(gram(theta))[1] + sum(scores)) / 2

    fit = jax.jit(
        lambda theta: _process.fit(
            cube, theta, points, values * is_used, is_used, 0.0, PARAMS.fit_steps
        )
    )
    theta = usual
    for _ in range(40):
        theta, process = fit(theta)
    assert_near(np.hstack(jax.jit(jax.grad(log_posterior))(theta)), 0, 0.02)
    predict = jax.jit(lambda: _process.predict(cube, process, (values * is_used)[:, None], at))
    cross, whole = jax.device_get(jax.jit(lambda: (covariance(at, known, theta), gram(theta)))())
    prediction = predict()
    assert_near(prediction.means[:, 0], cross @ np.linalg.solve(whole, y), 2e-3)
    assert_near(prediction.variances, 1 - np.diag(cross @ np.linalg.solve(whole, cross.T)), 2e-3)
