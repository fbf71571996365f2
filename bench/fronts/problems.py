"""Standard problems with several objectives, in JAX, by the names and in the sizes of pymoo's.

The ZDT problems are those of Zitzler, Deb and Thiele (2000), and the DTLZ problems those of Deb,
Thiele, Laumanns and Zitzler (2002). The bounds come from pymoo, whose versions judge the answers.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

import ceopt_jax as ce


def _zdt(shape: Callable[[Array, Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    def objectives(x: Array) -> tuple[Array, Array]:
        distance = 1 + 9 * x[1:].mean()
        return x[0], distance * shape(x[0], x[0] / distance)

    return objectives


def zdt4(x: Array) -> tuple[Array, Array]:
    distance = 1 + jnp.sum(10 + x[1:] ** 2 - 10 * jnp.cos(4 * jnp.pi * x[1:]))
    return x[0], distance * (1 - jnp.sqrt(x[0] / distance))


def zdt6(x: Array) -> tuple[Array, Array]:
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * jnp.pi * x[0]) ** 6
    distance = 1 + 9 * x[1:].mean() ** 0.25
    return first, distance - first**2 / distance


def _ripples(x: Array) -> Array:
    return 100 * jnp.sum(1 + (x[2:] - 0.5) ** 2 - jnp.cos(20 * jnp.pi * (x[2:] - 0.5)))


def _bowl(x: Array) -> Array:
    return jnp.sum((x[2:] - 0.5) ** 2)


def _octant(turns: Array, distance: Array) -> Array:
    cos, sin = jnp.cos(turns[:2] * jnp.pi / 2), jnp.sin(turns[:2] * jnp.pi / 2)
    return (1 + distance) * jnp.array([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def _arc(x: Array, distance: Array) -> Array:
    return _octant(jnp.array([x[0], (0.5 + distance * x[1]) / (1 + distance)]), distance)


def dtlz1(x: Array) -> Array:
    return (1 + _ripples(x)) / 2 * jnp.array([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])


def dtlz7(x: Array) -> Array:
    waves = jnp.sum(x[:2] * (1 + jnp.sin(3 * jnp.pi * x[:2])))
    return jnp.append(x[:2], 3 * (2 + 9 * x[2:].mean()) - waves)


def bnh(x: Array) -> ce.Evaluation:
    inside, outside = (x[0] - 5) ** 2 + x[1] ** 2 - 25, 7.7 - (x[0] - 8) ** 2 - (x[1] + 3) ** 2
    return ce.Evaluation((4 * x @ x, jnp.sum((x - 5) ** 2)), [inside, outside])


def srn(x: Array) -> ce.Evaluation:
    objectives = 2 + (x[0] - 2) ** 2 + (x[1] - 1) ** 2, 9 * x[0] - (x[1] - 1) ** 2
    return ce.Evaluation(objectives, [x @ x - 225, x[0] - 3 * x[1] + 10])


def tnk(x: Array) -> ce.Evaluation:
    wavy = 1 + 0.1 * jnp.cos(16 * jnp.arctan2(x[0], x[1])) - x @ x
    return ce.Evaluation(x, [wavy, jnp.sum((x - 0.5) ** 2) - 0.5])


def osy(x: Array) -> ce.Evaluation:
    offsets = x[:5] - jnp.array([2, 2, 1, 4, 1])
    linear = [2 - x[0] - x[1], x[0] + x[1] - 6, x[1] - x[0] - 2, x[0] - 3 * x[1] - 2]
    curved = [(x[2] - 3) ** 2 + x[3] - 4, 4 - (x[4] - 3) ** 2 - x[5]]
    return ce.Evaluation((-24 * offsets[0] ** 2 - offsets @ offsets, x @ x), linear + curved)


def truss2d(x: Array) -> ce.Evaluation:
    lengths = jnp.hypot(jnp.array([4, 1]), x[2])
    stresses = jnp.array([20, 80]) * lengths / (x[2] * x[:2])
    return ce.Evaluation((x[:2] @ lengths, stresses.max()), stresses / 1e5 - 1)


PROBLEMS: dict[str, Callable[[Array], object]] = {
    "zdt1": _zdt(lambda _, share: 1 - jnp.sqrt(share)),
    "zdt2": _zdt(lambda _, share: 1 - share**2),
    "zdt3": _zdt(lambda x, share: 1 - jnp.sqrt(share) - share * jnp.sin(10 * jnp.pi * x)),
    "zdt4": zdt4,
    "zdt6": zdt6,
    "dtlz1": dtlz1,
    "dtlz2": lambda x: _octant(x, _bowl(x)),
    "dtlz3": lambda x: _octant(x, _ripples(x)),
    "dtlz4": lambda x: _octant(x**100, _bowl(x)),
    "dtlz5": lambda x: _arc(x, _bowl(x)),
    "dtlz6": lambda x: _arc(x, jnp.sum(x[2:] ** 0.1)),
    "dtlz7": dtlz7,
    "bnh": bnh,
    "srn": srn,
    "tnk": tnk,
    "osy": osy,
    "truss2d": truss2d,
}
