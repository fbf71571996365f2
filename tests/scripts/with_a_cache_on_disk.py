"""Solves a problem eagerly and as a batch, and prints how many programs the disk did not have."""

import jax
import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

misses = []
jax.monitoring.register_event_listener(lambda event, **_: misses.append("cache_misses" in event))


def cost(demand):
    space, limit = ce.Box(-5, 5, shape=2), lambda x: demand - x.sum()
    return ce.minimize(lambda x: jnp.sum(x**2 - 3 * jnp.cos(3 * x)), space, ineq=limit).fun


cost(1.0)
jax.jit(jax.vmap(cost))(np.float32([1, 2]))
print(sum(misses))
