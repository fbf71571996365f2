"""Sparse identification (SINDy) of a forced Duffing oscillator from noisy data."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ._arrays import box, constant, matmul, on_host, point
from ._problem import Problem

TERMS = ("1", "x1", "x2", "x3", "x1^3", "x2^3", "x3^3", "cos x1", "cos x2", "cos x3")
NUM_STATES = 3
NUM_COEFFICIENTS = NUM_STATES * len(TERMS)
NUM_MEASUREMENTS = 100
RELATIVE_NOISE = 0.05


def sindy() -> Problem:
    """Choose few of ten candidate terms for each of three derivatives.

    A point is the 10 x 3 matrix `Z` of coefficients, flattened by columns. Entries no larger in
    magnitude than their threshold are set to zero, and the objective is

        (sum(((Y - T Z) / noise)^2) + price * (number of nonzero entries)) / Y.size

    for the measured derivatives `Y` and the candidate terms `T`. Every setting comes from the
    dense least-squares fit, and none from the true equations:

    - `noise` is that fit's residual standard deviation, for each derivative.
    - `price` is `2 log 30`, the risk inflation criterion: about the most that the best of 30
      useless terms gains by chance.
    - A threshold is `sqrt(price)` standard errors of its coefficient: the size below which
      dropping it from the dense fit costs less than it saves. The paper's single threshold
      of 0.25 would depend on the terms' units, and here would drop the damping, fitted as -0.233.
    - The box is the dense fit plus or minus one threshold: a confidence interval for each
      coefficient, which holds zero just where the fit leaves it insignificant. Twice as wide a
      box has the same optimum, but traps a local search among terms that mimic one another.

    The misfit is the mean square that the paper's text describes. It separates by derivative,
    so trying all 3 x 1024 subsets proves that the optimum has exactly Duffing's six terms.
    """
    states, derivatives = _measurements()
    terms = np.column_stack([np.ones(len(states)), states, states**3, np.cos(states)])
    inverse = np.linalg.pinv(terms)
    dense_fit = inverse @ derivatives
    residuals = derivatives - terms @ dense_fit
    noise = np.sqrt(np.sum(residuals**2, axis=0) / (len(terms) - len(TERMS)))
    price = float(2 * np.log(NUM_COEFFICIENTS))
    thresholds = price**0.5 * np.outer(np.linalg.norm(inverse, axis=1), noise)

    def thresholded(x: ArrayLike) -> Array:
        matrix = point(x, NUM_COEFFICIENTS).reshape(NUM_STATES, len(TERMS)).T
        return jnp.where(abs(matrix) <= jnp.asarray(thresholds, matrix.dtype), 0, matrix)

    def predicted(coefficients: Array) -> Array:
        return matmul(jnp.asarray(terms, coefficients.dtype), coefficients)

    def criterion(x: ArrayLike) -> Array:
        coefficients = thresholded(x)
        dtype = coefficients.dtype
        errors = predicted(coefficients) - jnp.asarray(derivatives, dtype)
        misfit = jnp.sum((errors / jnp.asarray(noise[None], dtype)) ** 2)
        return (misfit + price * jnp.sum(coefficients != 0, dtype=dtype)) / derivatives.size

    def details(x: ArrayLike) -> dict[str, np.ndarray]:
        coefficients = thresholded(x)
        return on_host(
            coefficients=coefficients,
            terms=TERMS,
            thresholds=thresholds,
            states=states,
            derivatives=derivatives,
            model=predicted(coefficients),
        )

    best = np.zeros((NUM_STATES, len(TERMS)))
    best[0, 2] = 0.993648
    best[1, [1, 2, 4, 9]] = 0.984516, -0.232911, -1.003419, 0.611858
    best[2, 0] = 0.995934
    return Problem(
        name="sindy",
        description="The few terms, of 30 candidates, that explain a forced Duffing oscillator",
        fun=criterion,
        space=box((dense_fit - thresholds).T.ravel(), (dense_fit + thresholds).T.ravel()),
        optimum=1.095789413,
        x_optimum=constant(best.ravel()),
        details=details,
    )


def _duffing(state: np.ndarray) -> np.ndarray:
    position, velocity, phase = state.T
    acceleration = position - position**3 - 0.3 * velocity + 0.65 * np.cos(phase)
    return np.array([velocity, acceleration, np.ones_like(phase)]).T


def _measurements() -> tuple[np.ndarray, np.ndarray]:
    """Make noisy states, three a second, and the field at those states with noise of its own."""
    step, steps_between = 1 / 60, 20
    path = [np.array([1.0, 0.0, 0.0])]
    for _ in range((NUM_MEASUREMENTS - 1) * steps_between):
        k1 = _duffing(path[-1])
        k2 = _duffing(path[-1] + step / 2 * k1)
        k3 = _duffing(path[-1] + step / 2 * k2)
        k4 = _duffing(path[-1] + step * k3)
        path.append(path[-1] + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    generator = np.random.default_rng(0)

    def noisy(values: np.ndarray) -> np.ndarray:
        spread = RELATIVE_NOISE * abs(values).max(axis=0)
        return values + spread * generator.standard_normal(values.shape)

    states = noisy(np.array(path[::steps_between]))
    return states, noisy(_duffing(states))
