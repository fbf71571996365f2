"""A decay of three parameters, on which most tests share their compiled programs."""

import numpy as np

import ceopt_jax as ce
from ceopt_jax._space import _parse
from ceopt_jax._space._read import read_space

T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(len(T))


def decay(x):
    """The residuals and their Jacobian, in the precision of `x`."""
    t, y = T.astype(x.dtype), Y.astype(x.dtype)
    fall = np.exp(-x[1] * t)
    return x[0] * fall + x[2] - y, np.column_stack([fall, -x[0] * t * fall, np.ones_like(t)])


def domain_of(space):
    return read_space(_parse.read(space, None), None, None, None, False)[0]


def box(lower=-np.inf, upper=np.inf, **settings):
    return domain_of(ce.Box(lower, upper, shape=3, **settings))
