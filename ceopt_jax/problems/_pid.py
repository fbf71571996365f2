"""A fractional-order PID controller that balances a pendulum on a cart."""

from __future__ import annotations

import operator
from functools import partial
from math import radians
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

import ceopt_jax as ce

from .._base._types import PyTree
from . import _fractional
from ._arrays import box, constant, matmul, on_host, point
from ._problem import Problem

PENDULUM_MASS = 0.1  # kg
TOTAL_MASS = 2.0 + PENDULUM_MASS  # kg, with the cart
ARM = 0.5  # m, from the pivot to the centre of mass
INERTIA = 0.006 + PENDULUM_MASS * ARM**2  # kg m^2, about the pivot
GRAVITY = 9.81  # m/s^2
INITIAL_ANGLE = radians(10)
TRAVEL_LIMIT = 0.5  # m
FORCE_SCALE = 100.0  # N: costs as much as an error of one radian
STEP = 1e-3  # s
NUM_STEPS = 5000


def pid() -> Problem:
    """Make the problem of tuning a fractional PID controller.

    A point is `(KP, KI, KD, order of the integral, order of the derivative)`. The cost is the
    integral of `angle^2 + (force / 100)^2` over 5 s, and the cart must stay within 0.5 m. Both are
    infinite where the simulation diverges. The valley around the optimum is very flat, so compare
    costs, not gains.
    """
    return Problem(
        name="pid",
        description="Gains and orders of a fractional PID that balances a pendulum on a cart",
        fun=_evaluate,
        space=box([-100, -100, -100, 0.001, 0.001], [100, 100, 100, 1.99, 1.99]),
        optimum=0.006238253,
        x_optimum=constant([85.5424, -57.2041, -62.3117, 0.217425, 0.286945]),
        details=_details,
    )


def _evaluate(x: ArrayLike) -> ce.Evaluation:
    cost, travel, _ = _simulate(point(x, 5), record=False)
    return ce.Evaluation(fun=cost, ineq=travel - TRAVEL_LIMIT)


def _details(x: ArrayLike) -> dict[str, np.ndarray]:
    _, travel, (plant, force) = _simulate(point(x, 5), record=True)
    return on_host(
        max_cart_travel=travel,
        time=STEP * np.arange(NUM_STEPS),
        angle=plant.angle,
        cart_position=plant.position,
        force=force,
    )


class _Plant(NamedTuple):
    angle: Array
    spin: Array
    position: Array
    speed: Array
    cost: Array


def _rates(plant: _Plant, force: Array) -> _Plant:
    sine = PENDULUM_MASS * ARM * jnp.sin(plant.angle)
    cosine = PENDULUM_MASS * ARM * jnp.cos(plant.angle)
    push = force + sine * plant.spin**2
    angular = (TOTAL_MASS * GRAVITY * sine - cosine * push) / (TOTAL_MASS * INERTIA - cosine**2)
    linear = (push - cosine * angular) / TOTAL_MASS
    running_cost = plant.angle**2 + (force / FORCE_SCALE) ** 2
    return _Plant(plant.spin, angular, plant.speed, linear, running_cost)


def _moved(plant: _Plant, rates: _Plant, duration: float) -> _Plant:
    return jax.tree.map(lambda value, rate: value + duration * rate, plant, rates)


@partial(jax.jit, static_argnames="record")
def _simulate(design: Array, record: bool) -> tuple[Array, Array, PyTree]:
    """Simulate the cost, the cart's greatest travel and, if asked, the state before every step."""
    change, force_weights = _fractional.runge_kutta_step(design, STEP)
    from_states, from_errors = jnp.split(force_weights, [_fractional.NUM_STATES], axis=1)

    def advance(carry: tuple[_Plant, Array, Array], _: None) -> tuple[PyTree, PyTree]:
        plant, controller, travel = carry
        unforced = jnp.sum(from_states * controller[None], axis=1)
        errors: list[Array] = []
        rates: list[_Plant] = []
        forces = []
        for stage, (lead, _weight) in enumerate(_fractional.STAGES):
            trial = _moved(plant, rates[-1], lead * STEP) if rates else plant
            errors.append(-trial.angle)
            fed_through = sum(from_errors[stage, i] * error for i, error in enumerate(errors))
            forces.append(unforced[stage] + fed_through)
            rates.append(_rates(trial, forces[-1]))
        weights = [weight for _lead, weight in _fractional.STAGES]
        mean_slope = jax.tree.map(lambda *ks: sum(map(operator.mul, weights, ks)), *rates)
        moved = _moved(plant, mean_slope, STEP)
        controller += matmul(change, jnp.concatenate([controller, jnp.stack(errors)]))
        travel = jnp.maximum(travel, abs(moved.position))
        return (moved, controller, travel), (plant, forces[0]) if record else None

    zero = jnp.zeros((), design.dtype)
    at_rest = _Plant(zero + INITIAL_ANGLE, zero, zero, zero, zero)
    start = at_rest, jnp.zeros(_fractional.NUM_STATES, design.dtype), zero
    (end, _, travel), path = lax.scan(advance, start, length=NUM_STEPS)
    finite = jnp.isfinite(end.cost) & jnp.isfinite(travel)
    return jnp.where(finite, end.cost, jnp.inf), jnp.where(finite, travel, jnp.inf), path
