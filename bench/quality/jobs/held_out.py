"""Textbook problems on which no setting was chosen. Keep it so: never tune on these.

The list was fixed before any solver ran on it. Each problem has its best known value, and as its
`truth` a point that has that value, by which a test checks the statement.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

from ..suites import Task, off_centre
from .job import job, mixed_space

_job = partial(job, relative_tolerance=1e-4)


def _in_a_cube(name: str, fun: Any, lower: float, upper: float, best: float, at: Any) -> Task:
    space = ce.Box(lower, np.full(len(at), float(upper)))
    return _job(name, fun, space, published=best, truth=tuple(at))


def _hartmann(x: Any) -> Any:
    steepness = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    wells = jnp.exp(-jnp.sum(steepness * (x[None] - centres) ** 2, axis=1))
    return -jnp.sum(np.array([1, 1.2, 3, 3.2]) * wells)


def _counting(x: Any) -> np.ndarray:
    return np.arange(1.0, len(x) + 1)


def _michalewicz(x: Any) -> Any:
    return -jnp.sum(jnp.sin(x) * jnp.sin(_counting(x) * x**2 / np.pi) ** 20)


def _schwefel(x: Any) -> Any:
    return -jnp.sum(x * jnp.sin(jnp.sqrt(abs(x))))


def _trid(x: Any) -> Any:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


def _salomon(x: Any) -> Any:
    radius = jnp.sqrt(jnp.sum(x**2))
    return 1 - jnp.cos(2 * np.pi * radius) + radius / 10


def _pinter(x: Any) -> Any:
    before, after, i = jnp.roll(x, 1), jnp.roll(x, -1), _counting(x)
    a = before * jnp.sin(x) + jnp.sin(after)
    b = before**2 - 2 * x + 3 * after - jnp.cos(x) + 1
    return jnp.sum(i * (x**2 + 20 * jnp.sin(a) ** 2 + jnp.log10(1 + i * b**2)))


def _whitley(x: Any) -> Any:
    valleys = 100 * (x[:, None] ** 2 - x[None]) ** 2 + (1 - x[None]) ** 2
    return jnp.sum(valleys**2 / 4000 - jnp.cos(valleys) + 1)


def _trefethen(point: Any) -> Any:
    x, y = point
    waves = jnp.exp(jnp.sin(50 * x)) + jnp.sin(60 * jnp.exp(y)) + jnp.sin(70 * jnp.sin(x))
    return waves + jnp.sin(jnp.sin(80 * y)) - jnp.sin(10 * (x + y)) + (x**2 + y**2) / 4


def _alpine(x: Any) -> Any:
    return -jnp.prod(jnp.sqrt(x) * jnp.sin(x))


def _perm(x: Any) -> Any:
    i = _counting(x)
    return sum(jnp.sum((i**k + 0.5) * ((x / i) ** k - 1)) ** 2 for k in range(1, len(x) + 1))


def _rana(point: Any) -> Any:
    x, y = point[0], point[1] + 1
    a, b = jnp.sqrt(abs(y - x)), jnp.sqrt(abs(y + x))
    return x * jnp.sin(a) * jnp.cos(b) + y * jnp.cos(a) * jnp.sin(b)


def _functions() -> list[Task]:
    in_hartmann = 0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573
    in_michalewicz = 2.202906, 1.570796, 1.284992, 1.923058, 1.72047
    in_michalewicz += 1.570796, 1.454414, 1.756087, 1.655717, 1.570796
    rows = [
        ("Hartmann, 6-D", _hartmann, 0, 1, -3.32237, in_hartmann),
        ("Michalewicz, 10-D", _michalewicz, 0, np.pi, -9.66015, in_michalewicz),
        ("Schwefel, 10-D", _schwefel, -500, 500, -4189.829, [420.9687] * 10),
        ("Trid, 10-D", _trid, -100, 100, -210, [i * (11 - i) for i in range(1, 11)]),
        ("Salomon, 5-D", _salomon, -100, 100, 0, [0] * 5),
        ("Pinter, 10-D", _pinter, -10, 10, 0, [0] * 10),
        ("Whitley, 5-D", _whitley, -10.24, 10.24, 0, [1] * 5),
        ("Trefethen, 2-D", _trefethen, -10, 10, -3.306869, (-0.0244031, 0.2106124)),
        ("Alpine 2, 5-D", _alpine, 0, 10, -(2.80813118**5), [7.917053] * 5),
        ("Perm, 4-D", _perm, -4, 4, 0, (1, 2, 3, 4)),
        ("Rana, 2-D", _rana, -512, 512, -511.7329, (-488.632577, 512)),
    ]
    return [_in_a_cube(*row) for row in rows]


def _three_bars() -> Task:
    def stresses(x: Any) -> Any:
        a, b = x
        shared = 2**0.5 * a**2 + 2 * a * b
        return jnp.stack([(2**0.5 * a + b) / shared, b / shared, 1 / (a + 2**0.5 * b)]) - 1

    return _job(
        "three-bar truss",
        lambda x: 100 * (8**0.5 * x[0] + x[1]),
        ce.Box(0, [1.0, 1]),
        stresses,
        published=263.8958,
        truth=(0.788675, 0.408248),
    )


def _tubular_column() -> Task:
    def limits(x: Any) -> Any:
        (diameter, wall), load = x, 2500
        stress = load / (np.pi * diameter * wall)
        buckling = np.pi**2 * 0.85e6 * (diameter**2 + wall**2) / (8 * 250**2)
        return jnp.stack([stress / 500, stress / buckling]) - 1

    return _job(
        "tubular column",
        lambda x: 9.8 * x[0] * x[1] + 2 * x[0],
        ce.Box([2, 0.2], [14, 0.8]),
        limits,
        published=26.4995,
        truth=(5.451156, 0.291965),
    )


def _i_beam() -> Task:
    def deflection(x: Any) -> Any:
        height, width, web, flange = x
        of_flanges = width * flange * (flange**2 / 6 + (height - flange) ** 2 / 2)
        return 5000 / (web * (height - 2 * flange) ** 3 / 12 + of_flanges)

    def limits(x: Any) -> Any:
        height, width, web, flange = x
        inner = height - 2 * flange
        upright = web * inner**3 + 2 * width * flange * (4 * flange**2 + 3 * height * inner)
        stress = 18e4 * height / upright + 15e3 * width / (inner * web**3 + 2 * flange * width**3)
        return jnp.stack([(2 * width * flange + web * inner) / 300, stress / 6]) - 1

    space = ce.Box([10, 10, 0.9, 0.9], [80, 50, 5, 5])
    return _job(
        "I-beam", deflection, space, limits, published=0.0130741, truth=(80, 50, 0.9, 2.321792)
    )


def _bulkhead() -> Task:
    def span(x: Any) -> Any:
        return x[0] + jnp.sqrt(abs(x[2] ** 2 - x[1] ** 2))

    def limits(x: Any) -> Any:
        (width, depth, length, plate), load = x, 8.94 * span(x)
        modulus = plate * depth * (0.4 * width + length / 6)
        needed = jnp.stack([0.0156 * width + 0.15, 0.0156 * length + 0.15, 1.05])
        strengths = [(load - modulus) / 1e3, (2.2 * load ** (4 / 3) - modulus * depth / 2) / 1e4]
        return jnp.concatenate([jnp.stack([*strengths, (depth - length) / 100]), needed - plate])

    return _job(
        "corrugated bulkhead",
        lambda x: 5.885 * x[3] * (x[0] + x[2]) / span(x),
        ce.Box(0, [100.0, 100, 100, 5]),
        limits,
        published=6.842958,
        truth=(57.69231, 34.14762, 57.69231, 1.05),
    )


def _hesse() -> Task:
    def limits(x: Any) -> Any:
        a, b, c, d, e, f = x
        curved = [4 - (c - 3) ** 2 - d, 4 - (e - 3) ** 2 - f]
        return jnp.stack([*curved, a - 3 * b - 2, b - a - 2, a + b - 6, 2 - a - b])

    return _job(
        "Hesse's concave program",
        lambda x: (
            -jnp.sum(np.array([25.0, 1, 1, 1, 1, 1]) * (x - np.array([2.0, 2, 1, 4, 1, 4])) ** 2)
        ),
        ce.Box([0, 0, 1, 0, 1, 0], [6, 6, 5, 6, 5, 10]),
        limits,
        published=-310,
        truth=(5, 1, 5, 0, 5, 10),
    )


def _reactors() -> Task:
    k1, k3 = 0.09755988, 0.0391908

    def balances(x: Any) -> Any:
        a1, a2, b1, b2, v1, v2 = x
        first = [a1 + k1 * a1 * v1 - 1, b1 + a1 + k3 * b1 * v1 - 1]
        second = [a2 - a1 + 0.99 * k1 * a2 * v2, b2 - b1 + a2 - a1 + 0.9 * k3 * b2 * v2]
        return jnp.stack(first + second)

    return _job(
        "two reactors",
        lambda x: -x[3],
        ce.Box([0, 0, 0, 0, 1e-5, 1e-5], [1, 1, 1, 1, 16, 16]),
        lambda x: jnp.sqrt(x[4:]).sum(keepdims=True) - 4,
        balances,
        published=-0.388811,
        truth=(0.771462, 0.516997, 0.204234, 0.388812, 3.036504, 5.096052),
    )


def _kocis_and_grossmann() -> Task:
    def parts(p: Any) -> tuple[Any, Any, Any]:
        (a, b), (y1, y2, y3) = p["x"], p["n"].astype(p["x"].dtype)
        limits = jnp.stack([a + y1 - 1.6, 1.333 * b + y2 - 3, y3 - y1 - y2])
        balances = jnp.stack([a**2 + y1 - 1.25, b**1.5 + 1.5 * y2 - 3])
        return 2 * a + 3 * b + 1.5 * y1 + 2 * y2 - 0.5 * y3, limits, balances

    fun, ineq, eq = (lambda p, index=index: parts(p)[index] for index in range(3))
    space, at = mixed_space((0, [1] * 3), (0, [1.6, 2.3])), (0, 1, 1, 1.118034, 1.310371)
    return _job("Kocis and Grossmann", fun, space, ineq, eq, published=7.66718, truth=at)


def tasks() -> list[Task]:
    """Eleven functions in a box, six constrained problems, and one with integers too."""
    made = _three_bars, _tubular_column, _i_beam, _bulkhead, _hesse, _reactors, _kocis_and_grossmann
    cropped = [off_centre(task, np.array(task.truth, float)) for task in _functions()]
    return cropped + [make() for make in made]
