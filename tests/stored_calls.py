"""The calls whose checkpoints and results releases since 0.3.0 left in tests/data.

Never change them.
"""

import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

TIMES = np.linspace(0, 10, 200, dtype=np.float32)
DECAY = (3 * np.exp(-TIMES / 2) + 0.05 * np.random.default_rng(0).normal(size=200)).astype("f4")


def fit(**options):
    def residuals(p):
        return p[0] * jnp.exp(-p[1] * TIMES) - DECAY

    return ce.least_squares(residuals, ce.Box(0, 10, shape=2), **options)


def islands(**options):
    def fun(x):
        return jnp.sum(x**2 - 3 * jnp.cos(3 * x))

    space = ce.Box(-5, 5, shape=2)
    return ce.minimize(fun, space, ineq=lambda x: 1 - x[0] - x[1], width=256, **options)


def optima(**options):
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    return ce.minimize(himmelblau, ce.Box(-5, 5, shape=2), num_optima=4, history=True, **options)


def conditional(**options):
    def fun(x):
        return (x["rate"] - 0.3) ** 2 + (1.0 if x["depth"] is None else (x["depth"] - 2.5) ** 2)

    space = {"rate": ce.Box(0, 1), "depth": ce.Choice([None, ce.Box(0, 5)])}
    return ce.minimize(ce.on_host(fun), space, trials=True, **options)


def polished(**options):
    def fun(x):
        return jnp.sum((x - 2) ** 2)

    return ce.minimize(fun, ce.Box(-5, 5, shape=2), method=ce.Classic(), polish=True, **options)


CALLS = {call.__name__: call for call in (fit, islands, optima, conditional, polished)}


def local_fit(**options):
    return fit(x0=[9.0, 7.0], method=ce.Local(), **options)


# Release 0.4.0 saved each of these in the middle of its descents.
INTERRUPTED = {call.__name__: call for call in (fit, local_fit)}


def _on_a_disc(**options):
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return ce.minimize(valley, ce.Box(-5, 5, shape=2), ineq=lambda x: x @ x - 1, **options)


def constrained(**options):
    return _on_a_disc(**options)


def local_constrained(**options):
    return _on_a_disc(x0=[-0.5, 0.5], method=ce.Local(), **options)


# And each of these in the middle of the steps of its SQP.
IN_SQP = {call.__name__: call for call in (constrained, local_constrained)}
