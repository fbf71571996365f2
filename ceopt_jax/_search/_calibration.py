"""The first spread of a variable with an open side and a small `x0`.

A guess of 2e-8 may give the variable's size, or may stand for zero. The first iterations move each
variable by its own size: the spread narrows to that size unless the objective barely responds.
"""

import jax.numpy as jnp
from jax import Array, lax

from ._plan import Plan

_WEAK_RESPONSE = 1e-4  # as a share of the strongest, or of the value itself


def _is_small(plan: Plan) -> Array:
    return plan.domain.spread < plan.domain.widest_spread


def is_on(plan: Plan, nit: Array) -> Array:
    tested = plan.method.num_samples - 1
    is_affordable = nit < jnp.maximum(plan.rules.last_iteration // 8, 1)
    return _is_small(plan).any() & (nit < -(-plan.domain.layout.size // tested)) & is_affordable


def _sample_of_each_variable(plan: Plan, nit: Array) -> Array:
    """Sample 0 is `x0` itself."""
    return lax.iota(jnp.int32, plan.domain.layout.size) + 1 - nit * (plan.method.num_samples - 1)


def points(plan: Plan, nit: Array) -> Array:
    domain, size = plan.domain, plan.domain.layout.size
    step = jnp.where(domain.centre + domain.spread <= domain.upper, domain.spread, -domain.spread)
    moved = domain.values(jnp.clip(domain.centre + step, domain.lower, domain.upper)[:, None])
    sample = lax.iota(jnp.int32, plan.method.num_samples)[None]
    is_moved = (_sample_of_each_variable(plan, nit)[:, None] == sample) & (sample > 0)
    rest = jnp.broadcast_to(domain.first[size:, None], (len(domain.first) - size, sample.size))
    return jnp.concatenate([jnp.where(is_moved, moved, domain.first[:size, None]), rest])


def spread(plan: Plan, nit: Array, fun: Array, so_far: Array) -> Array:
    responses = abs(fun - fun[0])
    is_clear = responses > 100 * float(jnp.finfo(fun.dtype).eps) * abs(fun[0])
    responses = jnp.where(is_clear & (responses < jnp.inf), responses, 0)
    sample = _sample_of_each_variable(plan, nit)
    own = responses[jnp.clip(sample, 0, len(fun) - 1)]
    is_strong = own > _WEAK_RESPONSE * jnp.minimum(responses.max(), abs(fun[0]))
    return jnp.where((sample > 0) & (sample < len(fun)) & is_strong, plan.domain.spread, so_far)
