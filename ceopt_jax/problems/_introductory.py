"""The paper's three small examples in closed form."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._arrays import box, constant, point, sqrt
from ._problem import Problem


def wells() -> Problem:
    return Problem(
        name="wells",
        description="Two Gaussian wells of different depth, in one variable",
        fun=_wells,
        space=box([-5], [5]),
        optimum=0.1999999437,
        x_optimum=constant([1.9999997187]),
    )


def _wells(x: ArrayLike) -> Array:
    x = point(x, 1)[0]
    return 1 - 0.8 * jnp.exp(-((x - 2) ** 2)) - 0.5 * jnp.exp(-((x + 2) ** 2))


def peaks() -> Problem:
    return Problem(
        name="peaks",
        description="The peaks surface: three hills and three hollows",
        fun=_peaks,
        space=box([-3, -3], [3, 3]),
        optimum=-6.551133333,
        x_optimum=constant([0.228279, -1.625535]),
    )


def _peaks(x: ArrayLike) -> Array:
    x, y = point(x, 2)
    return (
        3 * (1 - x) ** 2 * jnp.exp(-(x**2) - (y + 1) ** 2)
        - 10 * (x / 5 - x**3 - y**5) * jnp.exp(-(x**2) - y**2)
        - jnp.exp(-((x + 1) ** 2) - y**2) / 3
    )


def nonsmooth() -> Problem:
    """Make the paper's constrained example in two variables.

    The optimum is a cusp of the equality, where no Lagrange multiplier exists. A slack of `eps` in
    the equality admits values down to `1.5 - sqrt(eps) / 2`.
    """
    return Problem(
        name="nonsmooth",
        description="A discontinuous objective with one inequality and one equality",
        fun=_piecewise,
        space=box([-6, -4], [2, 4]),
        ineq=_inside_ellipse,
        eq=_on_quartic,
        optimum=1.5,
        x_optimum=constant([-1, 0]),
    )


def _piecewise(x: ArrayLike) -> Array:
    x, y = point(x, 2)
    left = jnp.where(x < -5, (x + 5) ** 2, -2 * jnp.sin(x))
    right = jnp.where(x < 0, x / 2 + 2, 0.3 * sqrt(x) + 2.5)
    return jnp.where(x < -3, left, right) + abs(y)


def _inside_ellipse(x: ArrayLike) -> Array:
    x, y = point(x, 2)
    return 2 * x**2 + y**2 - 3


def _on_quartic(x: ArrayLike) -> Array:
    x, y = point(x, 2)
    return (x + 1) ** 2 - (y / 2) ** 4
