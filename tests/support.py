"""Problems that tests share. Compiling is the cost, so one program serves many 2-D cases."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import ceopt_jax as ce

NO_TOLERANCES = {"atol": 0, "rtol": 0, "ftol": 0}


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - 1)))


def disc(x, *_):
    return jnp.sum(x**2) - 1


# Each takes u = (x - centre) / unit.
OBJECTIVES = {
    "bowl": lambda u: jnp.sum(u**2),
    "slope": jnp.sum,
    "rastrigin": lambda u: rastrigin(u + 1),
    "constant": lambda u: 0 * u[0] + 3,
    "staircase": lambda u: jnp.sum(jnp.floor(abs(u))),
    "nan half": lambda u: jnp.where(u[0] > 0.5, jnp.nan, jnp.sum(u**2)),
    "inf half": lambda u: jnp.where(u[0] > 0.5, jnp.inf, jnp.sum(u**2)),
    "-inf half": lambda u: jnp.where(u[0] > 0.5, -jnp.inf, jnp.sum(u**2)),
    "island": lambda u: jnp.where(jnp.sum(u**2) > 0.25, jnp.nan, jnp.sum(u**2)),
    "nan": lambda u: u[0] * jnp.nan,
    "needle": lambda u: jnp.where(jnp.all(u == 0), -1, jnp.sum((u - 1) ** 2)),
}
# Each gives two inequalities and an equality of x.
CONSTRAINTS = {
    "disc": lambda x: [disc(x), -1 + 0 * x[0], 0 * x[0]],
    "line": lambda x: [-1 + 0 * x[0], -1 + 0 * x[0], x[0] + x[1] - 1],
    "corner": lambda x: [x[0] - 1, x[1] - 0.5, 0 * x[0]],
    "nan beyond": lambda x: [jnp.where(x[0] > 1, jnp.nan, -1), -1 + 0 * x[0], 0 * x[0]],
    "all nan": lambda x: [x[0] * jnp.nan, -1 + 0 * x[0], 0 * x[0]],
    "impossible": lambda x: [jnp.sum((x - 1) ** 2) + 1, -1 + 0 * x[0], 0 * x[0]],
    "exponential": lambda x: [jnp.exp(8 * (x[0] - 1)) - 1, x[1] ** 15 - 1, 0 * x[0]],
}


def _objective(x, which, centre, unit, gain, *_):
    return gain * lax.switch(which, list(OBJECTIVES.values()), (x - centre) / unit)


def _constrained(x, *args):
    *_, which, gains = args
    branches = [lambda x, case=case: jnp.stack(case(x)) for case in CONSTRAINTS.values()]
    values = gains * lax.switch(which, branches, x)
    return ce.Evaluation(_objective(x, *args), ineq=values[:2], eq=values[2])


def _arguments(name, centre, unit, gain):
    pair = [np.broadcast_to(np.asarray(value, float), 2) for value in (centre, unit)]
    return list(OBJECTIVES).index(name), *pair, float(gain)


def solve(
    name, lower=-5, upper=5, *, centre=(1, -2), unit=1, gain=1, under=None, gains=1, **options
):
    """Minimise one of `OBJECTIVES`, `under` one of `CONSTRAINTS`."""
    fun, args = _objective, _arguments(name, centre, unit, gain)
    if under is not None:
        fun, args = _constrained, (*args, list(CONSTRAINTS).index(under), np.ones(3) * gains)
    return ce.minimize(fun, ce.Box(lower, upper, shape=2), args=args, **options)


def assert_same(a, b):
    """Bit for bit."""
    jax.tree.map(np.testing.assert_array_equal, a, b)


def assert_near(actual, expected, atol):
    np.testing.assert_allclose(np.asarray(actual), expected, rtol=0, atol=atol)


def noting_batch_sizes():
    """A function that returns its argument, and the set of the sizes at which it is vmapped."""
    sizes = set()

    @jax.custom_batching.custom_vmap
    def noted(x):
        return x

    @noted.def_vmap
    def _(size, is_batched, x):
        sizes.add(size)
        return x, is_batched[0]

    return noted, sizes
