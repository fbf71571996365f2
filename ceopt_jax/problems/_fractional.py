"""A fractional-order PID controller as a linear system, and its Runge-Kutta step.

A signal is written as a row of weights on the vector `(states, error)`.
"""

import jax.numpy as jnp
from jax import Array

from ._arrays import matmul

NUM_SECTIONS = 11
NUM_STATES = 2 * (NUM_SECTIONS + 2)
STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # RK4: lead in steps, weight
LOWEST, HIGHEST = 1e-3, 1e3  # rad/s: the band in which the filters follow s^order
LAG_RATE = 1e3  # 1/s


def runge_kutta_step(design: Array, step: float) -> tuple[Array, Array]:
    """Return one classical RK4 step of the controller, as weights on `(states, four stage errors)`.

    Returns:
        The change in the states, and the force at each stage. A stage's force depends on no
        later stage's error. The change is kept apart from the states because the slowest poles
        move them by less than float32 resolves in a factor near one.
    """
    rates, force = _controller(design)
    basis = jnp.eye(NUM_STATES + len(STAGES), dtype=design.dtype)
    start, errors = basis[:NUM_STATES], basis[NUM_STATES:]
    slope = change = jnp.zeros_like(start)
    forces = []
    for stage, (lead, weight) in enumerate(STAGES):
        inputs = jnp.vstack([start + lead * step * slope, errors[stage]])
        slope = matmul(rates, inputs)
        change += weight * step * slope
        forces.append(matmul(force, inputs))
    return change, jnp.stack(forces)


def _controller(design: Array) -> tuple[Array, Array]:
    """Return the rates of the states, and the force."""
    kp, ki, kd, integral_order, derivative_order = design
    signals = jnp.eye(NUM_STATES + 1, dtype=design.dtype)
    integral_sections, derivative_sections = jnp.split(signals[: 2 * NUM_SECTIONS], 2)
    accumulated, integral, smoothed, derivative, error = signals[2 * NUM_SECTIONS :]

    # The filters supply the fractional part of each order, and plain calculus the whole part.
    integral_rates, part_integral = _oustaloup(-(integral_order % 1), integral_sections, error)
    derivative_rates, part_derivative = _oustaloup(derivative_order % 1, derivative_sections, error)
    differenced = LAG_RATE * (part_derivative - smoothed)
    rates = [
        integral_rates,
        derivative_rates,
        part_integral,
        LAG_RATE * (jnp.where(integral_order >= 1, accumulated, part_integral) - integral),
        differenced,
        LAG_RATE * (jnp.where(derivative_order >= 1, differenced, part_derivative) - derivative),
    ]
    return jnp.vstack(rates), kp * error + ki * integral + kd * derivative


def _oustaloup(order: Array, sections: Array, error: Array) -> tuple[Array, Array]:
    """Return the rates and the output of Oustaloup's approximation to `s^order`, `|order| < 1`."""
    middles = jnp.arange(NUM_SECTIONS, dtype=order.dtype)[:, None] + 0.5
    zeros = LOWEST * (HIGHEST / LOWEST) ** ((middles - order / 2) / NUM_SECTIONS)
    poles = LOWEST * (HIGHEST / LOWEST) ** ((middles + order / 2) / NUM_SECTIONS)
    chain = jnp.cumsum(jnp.vstack([error, (zeros - poles) * sections]), axis=0)
    return chain[:-1] - poles * sections, HIGHEST**order * chain[-1]
