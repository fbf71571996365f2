"""Which functions are worth differentiating, as their traces show."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from ceopt_jax._planning._derivatives import _is_dear


def training(x):
    def step(weights, _):
        return weights - x[0] * jax.grad(lambda w: jnp.sum(jnp.tanh(w) ** 2))(weights), None

    return lax.scan(step, jnp.ones(3), length=10)[0].sum()


def simulation(x):
    return lax.scan(lambda y, _: (y - x[0] * jnp.tanh(y), None), jnp.ones(3), length=10)[0].sum()


def unrolled(count):
    def fun(x):
        for _ in range(count):
            x = lax.sin(x)
        return x.sum()

    return fun


@pytest.mark.parametrize(
    ("fun", "size", "is_dear"),
    [
        (training, 3, True),
        (jax.jit(training), 3, True),
        (training, 100, False),
        (simulation, 3, False),
        (lambda x: jax.grad(jnp.linalg.norm)(x)[0], 3, False),
        (unrolled(500), 3, False),
        (unrolled(6000), 3, True),
    ],
)
def test_differences_take_the_place_of_a_dear_derivative(fun, size, is_dear):
    jaxpr = jax.make_jaxpr(fun)(np.ones(size, np.float32)).jaxpr
    assert _is_dear(types.SimpleNamespace(jaxpr=jaxpr, size=size)) == is_dear
