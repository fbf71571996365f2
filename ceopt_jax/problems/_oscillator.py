"""Identification of a damped oscillator from noisy displacements."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._arrays import box, constant, on_host, point, sqrt
from ._problem import Problem

DURATION = 30.0
NUM_MEASUREMENTS = 50
NOISE = 0.1


def oscillator() -> Problem:
    """Fit `y'' + 2 z w y' + w^2 y = 0` in root mean square; a point is `(w, z, y(0), y'(0))`."""
    times = np.linspace(0, DURATION, NUM_MEASUREMENTS)
    data = _true_response(times) + NOISE * np.random.default_rng(0).standard_normal(times.shape)

    def misfit(x: ArrayLike) -> Array:
        x = point(x, 4)
        return sqrt(jnp.mean((_response(x, times) - jnp.asarray(data, x.dtype)) ** 2))

    def details(x: ArrayLike) -> dict[str, np.ndarray]:
        fine = np.linspace(0, DURATION, 601)
        return on_host(data_time=times, data=data, time=fine, model=_response(point(x, 4), fine))

    return Problem(
        name="oscillator",
        description="Frequency, damping and initial state of an oscillator, from noisy data",
        fun=misfit,
        space=box([0, 0, -3, -3], [2, 1, 3, 3]),
        optimum=0.09126245251,
        x_optimum=constant([1.002379, 0.099229, 1.967252, 0.504987]),
        details=details,
    )


def _true_response(times: np.ndarray) -> np.ndarray:
    # In NumPy, so that the data do not depend on JAX's float width.
    frequency, damping, position, velocity = 1.0, 0.1, 2.0, 0.5
    root = frequency * complex(-damping, (1 - damping**2) ** 0.5)
    amplitude = complex(position, (root.real * position - velocity) / root.imag)
    return (amplitude * np.exp(root * times)).real


@jax.jit
def _response(x: Array, times: ArrayLike) -> Array:
    frequency, damping, position, velocity = x
    t = jnp.asarray(times, x.dtype)
    decay = damping * frequency
    squared_phase = (frequency * t) ** 2 * (1 - damping) * (1 + damping)
    # Series in the squared phase stay smooth at critical damping and at zero frequency.
    small = squared_phase < 1e-5
    phase = jnp.sqrt(jnp.where(small, 1, squared_phase))
    cos = jnp.where(small, 1 - squared_phase / 2 + squared_phase**2 / 24, jnp.cos(phase))
    sinc = jnp.where(small, 1 - squared_phase / 6 + squared_phase**2 / 120, jnp.sin(phase) / phase)
    return jnp.exp(-decay * t) * (position * cos + (velocity + decay * position) * t * sinc)
