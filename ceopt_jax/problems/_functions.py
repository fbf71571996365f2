"""Twenty-four standard test functions of two variables, on the paper's domains."""

from collections.abc import Callable
from math import e, pi

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, sin
from jax.typing import ArrayLike

from ._arrays import box, constant, point, sqrt
from ._problem import Problem

Formula = Callable[[Array, Array], Array]
Pair = tuple[float, float]

BUILDERS: dict[str, Callable[[], Problem]] = {}


def _listed(
    description: str, lower: float | Pair, upper: float | Pair, optimum: float, at: Pair
) -> Callable[[Formula], Formula]:
    """Enter a formula in `BUILDERS` under its own name."""

    def enter(formula: Formula) -> Formula:
        def fun(x: ArrayLike) -> Array:
            x = point(x, 2)
            return formula(x[0], x[1])

        fun.__name__ = fun.__qualname__ = formula.__name__
        BUILDERS[formula.__name__] = lambda: Problem(
            name=formula.__name__,
            description=description,
            fun=fun,
            space=box(np.broadcast_to(lower, 2), np.broadcast_to(upper, 2)),
            optimum=float(optimum),
            x_optimum=constant(at),
        )
        return formula

    return enter


@_listed("Ackley: a narrow funnel in a rippled plain", -32.768, 32.768, 0, (0, 0))
def ackley(x: Array, y: Array) -> Array:
    # expm1 keeps the digits near the minimum that 20 + e - ... would cancel.
    funnel = -20 * jnp.expm1(-0.2 * sqrt((x**2 + y**2) / 2))
    return funnel - e * jnp.expm1(-(sin(pi * x) ** 2) - sin(pi * y) ** 2)


@_listed("Beale: flat valleys between steep corners", -4.5, 4.5, 0, (3, 0.5))
def beale(x: Array, y: Array) -> Array:
    return (1.5 - x + x * y) ** 2 + (2.25 - x + x * y**2) ** 2 + (2.625 - x + x * y**3) ** 2


@_listed("Booth: a tilted quadratic bowl", -10, 10, 0, (1, 3))
def booth(x: Array, y: Array) -> Array:
    return (x + 2 * y - 7) ** 2 + (2 * x + y - 5) ** 2


@_listed("Bukin 6: a curved crease with an almost level floor", (-15, -3), (-5, 3), 0, (-10, 1))
def bukin6(x: Array, y: Array) -> Array:
    # 100 sqrt|y - 0.01 x^2| without the inexact 0.01, whose rounding the root would magnify.
    return 10 * sqrt(abs(100 * y - x**2)) + 0.01 * abs(x + 10)


@_listed("Cross-in-tray: four equal minima", -10, 10, -2.062611871, (1.349407, 1.349407))
def cross_in_tray(x: Array, y: Array) -> Array:
    # exp(100) overflows float32, so the power is taken in logarithms.
    wave = abs(sin(x) * sin(y))
    log_wave = jnp.where(wave == 0, -jnp.inf, jnp.log(jnp.where(wave == 0, 1, wave)))
    return -1e-4 * exp(0.1 * jnp.logaddexp(0.0, log_wave + abs(100 - sqrt(x**2 + y**2) / pi)))


@_listed("Dixon-Price: a parabolic valley with two minima", -10, 10, 0, (1, 0.5**0.5))
def dixon_price(x: Array, y: Array) -> Array:
    return (x - 1) ** 2 + 2 * (2 * y**2 - x) ** 2


@_listed("Easom: one small hole in a wide plain", -100, 100, -1, (pi, pi))
def easom(x: Array, y: Array) -> Array:
    return -cos(x) * cos(y) * exp(-((x - pi) ** 2) - (y - pi) ** 2)


@_listed("Eggholder: rugged, lowest on an edge", -512, 512, -959.6406627, (512, 404.231805))
def eggholder(x: Array, y: Array) -> Array:
    return -(y + 47) * sin(sqrt(abs(x / 2 + y + 47))) - x * sin(sqrt(abs(x - y - 47)))


@_listed("Goldstein-Price: four minima, and values up to a million", -2, 2, 3, (0, -1))
def goldstein_price(x: Array, y: Array) -> Array:
    # Each factor depends on one combination of x and y; so written, it cancels less.
    s, t = x + y, 2 * x - 3 * y
    first = 1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s**2)
    second = 3 + (t - 3) ** 2 * (3 * t**2 + 2 * t + 3)
    return first * second


@_listed("Griewank: fine ripples on a shallow bowl", -600, 600, 0, (0, 0))
def griewank(x: Array, y: Array) -> Array:
    return 1 - cos(x) * cos(y / 2**0.5) + (x**2 + y**2) / 4000


@_listed("Himmelblau: four equal minima", -5, 5, 0, (3, 2))
def himmelblau(x: Array, y: Array) -> Array:
    return (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2


@_listed("Holder table: a minimum near each corner", -10, 10, -19.20850257, (8.055023, 9.66459))
def holder_table(x: Array, y: Array) -> Array:
    return -abs(sin(x) * cos(y)) * exp(abs(1 - sqrt(x**2 + y**2) / pi))


@_listed("Levi 13: a corrugated bowl", -10, 10, 0, (1, 1))
def levi13(x: Array, y: Array) -> Array:
    return (
        sin(3 * pi * x) ** 2
        + (x - 1) ** 2 * (1 + sin(3 * pi * y) ** 2)
        + (y - 1) ** 2 * (1 + sin(2 * pi * y) ** 2)
    )


@_listed("Matyas: a quadratic trough along the diagonal", -10, 10, 0, (0, 0))
def matyas(x: Array, y: Array) -> Array:
    return 0.26 * (x**2 + y**2) - 0.48 * x * y


@_listed("McCormick: a wavy trough", (-1.5, -3), (4, 3), -1.913222955, (-0.547198, -1.547198))
def mccormick(x: Array, y: Array) -> Array:
    return sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1


@_listed("Rastrigin: a lattice of minima on a bowl", -5.12, 5.12, 0, (0, 0))
def rastrigin(x: Array, y: Array) -> Array:
    # 10 - 10 cos(2a) = 20 sin(a)^2, which does not cancel near the minimum.
    return x**2 + y**2 + 20 * (sin(pi * x) ** 2 + sin(pi * y) ** 2)


@_listed("Rosenbrock: a narrow curved valley", -5, 10, 0, (1, 1))
def rosenbrock(x: Array, y: Array) -> Array:
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


@_listed("Schaffer 2: dense ripples that fade with distance", -100, 100, 0, (0, 0))
def schaffer2(x: Array, y: Array) -> Array:
    return 0.5 + (sin(x**2 - y**2) ** 2 - 0.5) / (1 + (x**2 + y**2) / 1000) ** 2


@_listed("Schaffer 4: dense ripples, four equal minima", -100, 100, 0.292578632, (1.253132, 0))
def schaffer4(x: Array, y: Array) -> Array:
    return 0.5 + (cos(sin(abs(x**2 - y**2))) ** 2 - 0.5) / (1 + (x**2 + y**2) / 1000) ** 2


@_listed("Shekel: ten wells along the diagonal", 0, 10, -11.37511311, (4.000522, 4.000522))
def shekel(x: Array, y: Array) -> Array:
    centres = jnp.asarray([4, 1, 8, 6, 3, 2, 5, 8, 6, 7], x.dtype)
    widths = jnp.asarray([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5], x.dtype)
    return -jnp.sum(1 / (widths + (x - centres) ** 2 + (y - centres) ** 2))


@_listed("Sphere: a round quadratic bowl", -5, 5, 0, (0, 0))
def sphere(x: Array, y: Array) -> Array:
    return x**2 + y**2


@_listed("Styblinski-Tang: four unequal basins", -5, 5, -78.33233141, (-2.903534, -2.903534))
def styblinski_tang(x: Array, y: Array) -> Array:
    return (x**4 + y**4 - 16 * (x**2 + y**2) + 5 * (x + y)) / 2


@_listed("Three-hump camel: three minima in a row", -5, 5, 0, (0, 0))
def three_hump_camel(x: Array, y: Array) -> Array:
    return 2 * x**2 - 1.05 * x**4 + x**6 / 6 + x * y + y**2


@_listed("Zakharov: a bowl with quartic walls", -5, 10, 0, (0, 0))
def zakharov(x: Array, y: Array) -> Array:
    s = x / 2 + y
    return x**2 + y**2 + s**2 + s**4
