"""A Gaussian process with one length for each variable.

The kernel mixes Matern-5/2 with a sum of kernels of one variable each (Duvenaud, Nickisch and
Rasmussen, 2011). Through that sum, what a few points show of a variable holds all over the space.
Points are columns. Unused ones are masked, so that the shapes never change.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base._trees import vary, varying_axes
from ..._kernels._linalg import invert_positive, matmul, matvec
from ._cube import Cube
from ._params import PARAMS

_LONGEST_UNROLLED = 24
_JITTER = 0.6  # a power of eps: the least noise, which keeps the covariance positive definite
_LEAST_SIGNAL = 1e-6  # a variance, for values that are all equal
_LOG_LENGTHS = -6, 4  # a shorter length explains nothing, and a longer one changes nothing


class Hyperparameters(NamedTuple):
    log_lengths: Array
    log_noise: Array  # of its variance, as a share of the signal's
    log_additivity: Array  # of the odds of the additive kernel


class Process(NamedTuple):
    points: Array
    is_used: Array
    lengths: Array
    noise: Array
    additivity: Array
    inverse: Array  # of the covariance


def prior_mean(cube: Cube) -> Hyperparameters:
    dtype = cube.width.dtype
    size = jnp.maximum(cube.is_free.sum(), 1).astype(dtype)
    return Hyperparameters(
        jnp.full(len(cube.width), PARAMS.length_prior[0] + jnp.log(size) / 2),
        jnp.full((), PARAMS.noise_prior[0], dtype),
        jnp.full((), PARAMS.additivity_prior[0], dtype),
    )


def _gaps(cube: Cube, a: Array, b: Array) -> Array:
    """Square the gap in each variable for each pair. All options of a choice are equally apart."""
    gaps = (a[:, :, None] - b[:, None]) ** 2
    return jnp.where(cube.is_choice[:, None, None], jnp.minimum(gaps, PARAMS.option_gap), gaps)


def _weighted_sum(terms: Array, weights: Array) -> Array:
    """Sum over the variables.

    Written out, that fuses into one pass, but compiles slowly if long.
    """
    if len(weights) > _LONGEST_UNROLLED:
        return jnp.sum(terms * weights[:, None, None], axis=0)
    return functools.reduce(jnp.add, map(jnp.multiply, terms, weights))


def _distances(gaps: Array, lengths: Array) -> Array:
    return jnp.sqrt(_weighted_sum(gaps, 5 / lengths**2))


def _matern(distances: Array) -> Array:
    return (1 + distances + distances**2 / 3) * jnp.exp(-distances)


def _additive(cube: Cube, gaps: Array) -> Array:
    shares = cube.is_free.astype(gaps.dtype)
    effects = 1 / (1 + gaps / PARAMS.additive_length**2)
    return _weighted_sum(effects, shares / jnp.maximum(shares.sum(), 1))


def correlations(cube: Cube, process: Process, a: Array, b: Array) -> Array:
    gaps = _gaps(cube, a, b)
    return (1 - process.additivity) * _matern(
        _distances(gaps, process.lengths)
    ) + process.additivity * _additive(cube, gaps)


def clearances(cube: Cube, process: Process, at: Array) -> Array:
    """Return the distance to the nearest point. A variable with little effect counts for less."""
    stretches = jnp.maximum(process.lengths / PARAMS.idle_length, 1)
    distances = _distances(_gaps(cube, at, process.points), stretches) / math.sqrt(5)
    return jnp.min(jnp.where(process.is_used[None], distances, jnp.inf), axis=1)


def fit(
    cube: Cube,
    last: Hyperparameters,
    points: Array,
    values: Array,
    is_used: Array,
    least_noise: Array,
    steps: int,
) -> tuple[Hyperparameters, Process]:
    """Take some `steps` up the posterior of the hyperparameters, from their last values."""
    dtype, gaps, usual = points.dtype, _gaps(cube, points, points), prior_mean(cube)
    count = jnp.maximum(is_used.sum().astype(dtype), 1)
    are_used, eye = is_used[:, None] & is_used[None], jnp.eye(len(values), dtype=dtype)
    additive = _additive(cube, gaps)
    floor = jnp.log(float(jnp.finfo(dtype).eps) ** _JITTER + least_noise)
    priors = PARAMS.length_prior, PARAMS.noise_prior, PARAMS.additivity_prior
    deviations = Hyperparameters._make(prior[1] for prior in priors)

    def step(
        carry: tuple[Hyperparameters, Process], _: None
    ) -> tuple[tuple[Hyperparameters, Process], None]:
        current = carry[0]
        lengths, noise = jnp.exp(current.log_lengths), jnp.exp(current.log_noise)
        additivity, distances = lax.logistic(current.log_additivity), _distances(gaps, lengths)
        covariance = (1 - additivity) * _matern(distances) + additivity * additive + noise * eye
        inverse = invert_positive(jnp.where(are_used, covariance, eye))
        is_sound = jnp.isfinite(inverse).all()
        inverse = jnp.where(are_used & is_sound, inverse, 0)
        weights = matvec(inverse, values)
        signal = jnp.maximum(jnp.sum(weights * values) / count, _LEAST_SIGNAL)

        # The gradient of the log likelihood by the covariance, and from it by each logarithm.
        pull = (weights[:, None] * weights[None] / signal - inverse) / 2
        slopes = (1 - additivity) * (1 + distances) * jnp.exp(-distances) / 3
        likelihood = Hyperparameters(
            5 * jnp.sum(gaps * (pull * slopes)[None], axis=(1, 2)) / lengths**2,
            noise * jnp.trace(pull),
            additivity * (1 - additivity) * jnp.sum(pull * (additive - _matern(distances))),
        )
        by_length, by_noise, by_additivity = jax.tree.map(
            lambda slope, at, mean, deviation: slope - (at - mean) / deviation**2,
            likelihood,
            current,
            usual,
            deviations,
        )
        rate = PARAMS.fit_rate
        moved = Hyperparameters(
            jnp.clip(
                current.log_lengths + rate * by_length / (abs(by_length) + jnp.sqrt(count) / 2),
                *_LOG_LENGTHS,
            ),
            jnp.clip(
                current.log_noise
                + jnp.where(is_sound, 3 * rate * by_noise / (abs(by_noise) + 2), 2),
                floor,
                1,
            ),
            current.log_additivity + 3 * rate * by_additivity / (abs(by_additivity) + 2),
        )
        return (moved, Process(points, is_used, lengths, noise, additivity, inverse)), None

    first = vary((last, Process(points, is_used, *last, eye)), varying_axes((last, points, values)))
    return lax.scan(step, first, length=steps)[0]


class Prediction(NamedTuple):
    means: Array  # a column for each column of values
    signals: Array  # for each of those, the deviation far from any point
    variances: Array  # as a share of the signal's
    known: Array  # the correlations with the points of the process
    explained: Array  # and those times its inverse


def predict(cube: Cube, process: Process, values: Array, at: Array) -> Prediction:
    known = correlations(cube, process, at, process.points)
    explained, weights = matmul(known, process.inverse), matmul(process.inverse, values)
    count = jnp.maximum(process.is_used.sum().astype(values.dtype), 1)
    signals = jnp.sqrt(jnp.maximum(jnp.sum(weights * values, axis=0) / count, _LEAST_SIGNAL))
    variances = 1 - jnp.sum(explained * known, axis=1)
    return Prediction(matmul(known, weights), signals, variances, known, explained)
