"""A Gaussian process with a Matern-5/2 kernel and one length for each variable.

Points are rows. Unused rows are masked, so that the shapes never change.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import vary, varying_axes
from .._kernels._linalg import invert_positive, matmul, matvec
from ._params import PARAMS


class Hyperparameters(NamedTuple):
    log_lengths: Array
    log_noise: Array  # of its variance, as a share of the signal's


class Process(NamedTuple):
    points: Array
    is_used: Array
    lengths: Array
    inverse: Array  # of the covariance
    noise: Array


def prior_mean(size: int, dtype: np.dtype) -> Hyperparameters:
    length = PARAMS.length_prior[0] + math.log(size) / 2
    return Hyperparameters(
        jnp.full(size, length, dtype), jnp.full((), PARAMS.noise_prior[0], dtype)
    )


def _gaps(a: Array, b: Array, is_choice: np.ndarray) -> Array:
    """Squared, for each variable and pair. All the options of a choice are equally far apart."""
    gaps = (a.T[:, :, None] - b.T[:, None]) ** 2
    return jnp.where(is_choice[:, None, None], jnp.minimum(gaps, 0.5), gaps)


def _distances(gaps: Array, lengths: Array) -> Array:
    return jnp.sqrt(5 * sum(gap / length**2 for gap, length in zip(gaps, lengths, strict=True)))


def _matern(distances: Array) -> Array:
    return (1 + distances + distances**2 / 3) * jnp.exp(-distances)


def correlations(process: Process, a: Array, b: Array, is_choice: np.ndarray) -> Array:
    return _matern(_distances(_gaps(a, b, is_choice), process.lengths))


def clearances(process: Process, at: Array, is_choice: np.ndarray) -> Array:
    """The distance to the nearest point. A variable with little effect counts for less."""
    stretches = jnp.maximum(process.lengths / 0.7, 1)
    distances = _distances(_gaps(at, process.points, is_choice), stretches) / math.sqrt(5)
    return jnp.min(jnp.where(process.is_used[None], distances, jnp.inf), axis=1)


def fit(
    last: Hyperparameters, points: Array, values: Array, is_used: Array, is_choice: np.ndarray
) -> tuple[Hyperparameters, Process]:
    """A few steps up the posterior density of the hyperparameters, from their last values."""
    dtype, gaps = points.dtype, _gaps(points, points, is_choice)
    usual, count = (
        prior_mean(points.shape[1], dtype),
        jnp.maximum(is_used.sum().astype(dtype), 1),
    )
    are_used, eye = is_used[:, None] & is_used[None], jnp.eye(len(points), dtype=dtype)
    least_noise = 0.6 * math.log(jnp.finfo(dtype).eps)

    def step(
        carry: tuple[Hyperparameters, Process], _: None
    ) -> tuple[tuple[Hyperparameters, Process], None]:
        own = carry[0]
        lengths, noise = jnp.exp(own.log_lengths), jnp.exp(own.log_noise)
        distances = _distances(gaps, lengths)
        inverse = invert_positive(jnp.where(are_used, _matern(distances) + noise * eye, eye))
        is_sound = jnp.isfinite(inverse).all()
        inverse = jnp.where(are_used & is_sound, inverse, 0)
        weights = matvec(inverse, values)
        signal = jnp.maximum(jnp.sum(weights * values) / count, 1e-6)
        pull = (weights[:, None] * weights[None] / signal - inverse) / 2
        bend = pull * (5 / 3) * (1 + distances) * jnp.exp(-distances)
        by_length = jnp.sum(gaps * bend[None], axis=(1, 2)) / lengths**2
        by_length -= (own.log_lengths - usual.log_lengths) / PARAMS.length_prior[1] ** 2
        by_noise = (
            noise * jnp.trace(pull) - (own.log_noise - usual.log_noise) / PARAMS.noise_prior[1] ** 2
        )
        moved = Hyperparameters(
            own.log_lengths + PARAMS.fit_rate * by_length / (abs(by_length) + jnp.sqrt(count) / 2),
            own.log_noise
            + jnp.where(is_sound, 3 * PARAMS.fit_rate * by_noise / (abs(by_noise) + 2), 2),
        )
        moved = Hyperparameters(jnp.clip(moved[0], -6, 4), jnp.clip(moved[1], least_noise, 1))
        return (moved, Process(points, is_used, lengths, inverse, noise)), None

    blank = Process(points, is_used, last.log_lengths, eye, last.log_noise)
    first = vary((last, blank), varying_axes((last, points, values)))
    return lax.scan(step, first, length=PARAMS.fit_steps)[0]


class Prediction(NamedTuple):
    means: Array  # a column for each column of values
    signals: Array  # for each of those, the deviation far from any point
    variances: Array  # as a share of the signal's
    known: Array  # the correlations with the points of the process
    explained: Array  # and those times its inverse


def predict(process: Process, values: Array, at: Array, is_choice: np.ndarray) -> Prediction:
    known = correlations(process, at, process.points, is_choice)
    explained, weights = matmul(known, process.inverse), matmul(process.inverse, values)
    count = jnp.maximum(process.is_used.sum().astype(values.dtype), 1)
    signals = jnp.sqrt(jnp.maximum(jnp.sum(weights * values, axis=0) / count, 1e-6))
    variances = 1 - jnp.sum(explained * known, axis=1)
    return Prediction(matmul(known, weights), signals, variances, known, explained)
