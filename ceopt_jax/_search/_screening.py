"""The surrogate search, for a `Plan`."""

import jax.numpy as jnp
from jax import Array

from .._constraints import _feasibility
from .._surrogate import _proposals
from ._plan import Plan

Archive = _proposals.Observations


def start(plan: Plan, key: Array) -> Archive:
    return _proposals.start(plan.domain, key, plan.method.num_samples, plan.lagrangian.size)


def learn(
    plan: Plan, old: Archive, new: _feasibility.Point, key: Array, nit: Array
) -> tuple[Archive, tuple[Array, Array]]:
    domain, size, projection = plan.domain, plan.domain.layout.size, plan.projection

    def repair(points: Array) -> Array:
        return (
            points.at[:size].set(projection.apply(domain, points[:size])) if projection else points
        )

    archive, elite, std = _proposals.learn(
        domain,
        old,
        new.x,
        jnp.concatenate([new.fun[None], new.constraints]),
        new.excess,
        key,
        nit,
        nit.astype(domain.dtype) / plan.rules.last_iteration.astype(domain.dtype),
        num_ineq=plan.lagrangian.num_ineq,
        is_noisy=plan.repeats > 0,
        repair=repair,
        is_held=projection.holds(plan.lagrangian.size) if projection else None,
    )
    return archive, (elite, std)
