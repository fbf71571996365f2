"""The lightest ten-bar truss whose three lowest natural frequencies are high enough."""

from functools import cache
from math import pi

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from ._arrays import box, constant, matmul, on_host, point, sqrt
from ._problem import Problem

YOUNGS_MODULUS = 69.8e9  # Pa
DENSITY = 2770.0  # kg/m^3
ADDED_MASS = 454.0  # kg, at each free node
LEAST_AREA, GREATEST_AREA = 6.4516e-5, 4.51612e-2  # m^2: 0.1 and 70 square inches
LEAST_FREQUENCIES = (7.0, 15.0, 20.0)  # Hz
NODES = 9.144 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])  # m
BARS = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (3, 2), (1, 0), (4, 3), (2, 5), (2, 1), (0, 3)])
NUM_FREE = 8  # degrees of freedom: the last two nodes are pinned


def truss() -> Problem:
    """Make the problem of the lightest ten-bar truss.

    A point is the ten cross-sections in m^2; the objective is the bars' mass in kg. There are local
    minima at 530.574 and 532.548 kg.
    """
    best_cm2 = [35.13222, 14.7143, 35.13222, 14.7143, 0.64516, 4.55893]
    best_cm2 += [23.7009, 23.7009, 12.41793, 12.41793]
    return Problem(
        name="truss",
        description="Cross-sections of the lightest ten-bar truss within three frequency limits",
        fun=_mass,
        space=box(np.full(10, LEAST_AREA), np.full(10, GREATEST_AREA)),
        ineq=_frequency_shortfall,
        optimum=524.451175,
        x_optimum=constant(np.maximum(np.array(best_cm2) / 1e4, LEAST_AREA)),
        details=_details,
    )


def _mass(x: ArrayLike) -> Array:
    areas = point(x, 10)
    return jnp.sum(areas * jnp.asarray(DENSITY * _lengths(), areas.dtype))


def _frequency_shortfall(x: ArrayLike) -> Array:
    frequencies = _frequencies(point(x, 10))
    return 1 - frequencies / jnp.asarray(LEAST_FREQUENCIES, frequencies.dtype)


def _details(x: ArrayLike) -> dict[str, np.ndarray]:
    return on_host(frequencies_hz=_frequencies(point(x, 10)), nodes=NODES, bars=BARS)


@jax.jit
def _frequencies(areas: Array) -> Array:
    """Return the three lowest natural frequencies in Hz."""
    assembled = matmul(areas, jnp.asarray(_matrices_per_area(), areas.dtype))
    stiffness, bar_mass = assembled.reshape(2, NUM_FREE, NUM_FREE)
    factor = lax.linalg.cholesky(bar_mass + jnp.eye(NUM_FREE, dtype=areas.dtype))
    half_reduced = solve_triangular(factor, stiffness, lower=True)
    reduced = solve_triangular(factor, half_reduced.T, lower=True)
    return sqrt(jnp.linalg.eigvalsh(reduced)[: len(LEAST_FREQUENCIES)])


def _lengths() -> np.ndarray:
    return np.linalg.norm(NODES[BARS[:, 1]] - NODES[BARS[:, 0]], axis=1)


@cache
def _matrices_per_area() -> np.ndarray:
    """Return a row per bar: its stiffness and consistent mass matrices for unit area, flattened.

    Masses are in units of the added mass, and stiffnesses such that eigenvalues are in Hz^2.
    """
    rows = []
    for ends, length in zip(BARS, _lengths(), strict=True):
        # Each maps the free displacements to those of one end of the bar.
        start, end = np.eye(NODES.size, NUM_FREE).reshape(len(NODES), 2, NUM_FREE)[ends]
        elongation = (NODES[ends[1]] - NODES[ends[0]]) / length @ (end - start)
        stiffness = YOUNGS_MODULUS / length * np.outer(elongation, elongation)
        mass = DENSITY * length / 6 * (start.T @ (2 * start + end) + end.T @ (start + 2 * end))
        rows.append(np.ravel([stiffness / (2 * pi) ** 2, mass]) / ADDED_MASS)
    return constant(rows)
