"""Engineering designs in their usual statements, with each constraint divided by its limit."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

from ..suites import Task
from .job import job, mixed_space


def spring() -> Task:
    def limits(x: Any) -> Any:
        wire, coil, turns = x
        shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
        return jnp.stack(
            [
                1 - coil**3 * turns / (71785 * wire**4),
                shear + 1 / (5108 * wire**2) - 1,
                1 - 140.45 * wire / (coil**2 * turns),
                (wire + coil) / 1.5 - 1,
            ]
        )

    space = ce.Box([0.05, 0.25, 2], [2, 1.3, 15])
    return job(
        "spring", lambda x: (x[2] + 2) * x[1] * x[0] ** 2, space, limits, published=0.01266523
    )


def welded_beam() -> Task:
    load, span, young, rigidity = 6000.0, 14.0, 30e6, 12e6

    def cost(x: Any) -> Any:
        return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (span + x[1])

    def limits(x: Any) -> Any:
        weld, length, height, width = x
        arm = ((weld + height) / 2) ** 2
        radius = jnp.sqrt(length**2 / 4 + arm)
        direct = load / (2**0.5 * weld * length)
        inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + arm)
        torsion = load * (span + length / 2) * radius / inertia
        shear = jnp.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
        buckling = 4.013 * young * height * width**3 / (6 * span**2)
        buckling *= 1 - height / (2 * span) * (young / (4 * rigidity)) ** 0.5
        return jnp.stack(
            [
                shear / 13600 - 1,
                6 * load * span / (width * height**2) / 30000 - 1,
                weld - width,
                (0.10471 * weld**2 + 0.04811 * height * width * (span + length)) / 5 - 1,
                0.125 - weld,
                4 * load * span**3 / (young * height**3 * width) / 0.25 - 1,
                1 - buckling / load,
            ]
        )

    return job("welded beam", cost, ce.Box(0.1, [2, 10, 10, 2]), limits, published=1.724852)


def pressure_vessel() -> Task:
    """Plates come in sixteenths of an inch."""

    def cost(p: Any) -> Any:
        (shell, head), (radius, length) = p["n"].astype(float) / 16, p["x"]
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return material + shell**2 * (3.1661 * length + 19.84 * radius)

    def limits(p: Any) -> Any:
        (shell, head), (radius, length) = p["n"].astype(float) / 16, p["x"]
        volume = np.pi * radius**2 * (length + 4 / 3 * radius)
        return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1296000])

    space = mixed_space((1, [99, 99]), (10, [200, 200]))
    return job("pressure vessel", cost, space, limits, published=6059.714335)


def speed_reducer() -> Task:
    def weight(p: Any) -> Any:
        (z,), (b, m, l1, l2, d1, d2) = p["n"].astype(float), p["x"]
        gears = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
        shafts = 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2)
        return gears - 1.508 * b * (d1**2 + d2**2) + shafts

    def limits(p: Any) -> Any:
        (z,), (b, m, l1, l2, d1, d2) = p["n"].astype(float), p["x"]
        ratios = [
            27 / (b * m**2 * z),
            397.5 / (b * m**2 * z**2),
            1.93 * l1**3 / (m * z * d1**4),
            1.93 * l2**3 / (m * z * d2**4),
            jnp.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
            jnp.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
            m * z / 40,
            5 * m / b,
            b / (12 * m),
            (1.5 * d1 + 1.9) / l1,
            (1.1 * d2 + 1.9) / l2,
        ]
        return jnp.stack(ratios) - 1

    reals = [2.6, 0.7, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 8.3, 8.3, 3.9, 5.5]
    space = mixed_space(([17], [28]), reals)
    return job("speed reducer", weight, space, limits, published=2994.471066)


def gear_train() -> Task:
    """The tolerance allows for float32. The next best teeth are eight times as bad."""

    def error(teeth: Any) -> Any:
        a, b, c, d = teeth.astype(float)
        return (1 / 6.931 - a * b / (c * d)) ** 2

    space = ce.Integer(12, [60] * 4)
    return job("gear train", error, space, published=2.700857e-12, relative_tolerance=0.1)


def redundancy() -> Task:
    """How many units in parallel make five stages in series fail least often."""
    failure = np.array([0.2, 0.15, 0.1, 0.35, 0.25])
    volume, cost, weight = np.array([[1.0, 2, 3, 4, 2], [7, 7, 5, 9, 4], [7, 8, 8, 6, 9]])

    def limits(units: Any) -> Any:
        n = units.astype(float)
        wiring = jnp.exp(n / 4)
        used = volume @ n**2 / 110, cost @ (n + wiring) / 175, weight @ (n * wiring) / 200
        return jnp.stack(used) - 1

    def risk(units: Any) -> Any:
        return 1 - jnp.prod(1 - failure ** units.astype(float))

    return job("redundancy", risk, ce.Integer(1, [6] * 5), limits)


def cantilever() -> Task:
    def deflection(x: Any) -> Any:
        return jnp.sum(np.array([61.0, 37, 19, 7, 1]) / x**3, keepdims=True) - 1

    space = ce.Box(0.01, [100] * 5)
    return job("cantilever", lambda x: 0.0624 * jnp.sum(x), space, deflection, published=1.339956)


def heat_exchangers() -> Task:
    def limits(x: Any) -> Any:
        a, b, c, t1, t2, u1, u2, u3 = x
        return jnp.stack(
            [
                0.0025 * (t1 + u1) - 1,
                0.0025 * (t2 + u2 - t1) - 1,
                0.01 * (u3 - t2) - 1,
                (833.33252 * t1 + 100 * a - 83333.333) / (a * u1) - 1,
                (1250 * (t2 - t1) + b * t1) / (b * u2) - 1,
                (1250000 + c * t2 - 2500 * t2) / (c * u3) - 1,
            ]
        )

    space = ce.Box([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5)
    return job("heat exchangers", lambda x: jnp.sum(x[:3]), space, limits, published=7049.248)
