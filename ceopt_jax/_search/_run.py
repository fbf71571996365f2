"""One run: a distribution followed from its beginning until it converges or is given up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints import _lagrangian
from .._kernels._selection import Point, unevaluated
from . import _stopping
from ._plan import Plan


class Run(NamedTuple):
    dist: Any
    odds: Array | None  # of the choices, if there are any
    lagrangian: _lagrangian.State | None
    watch: _stopping.Watch
    record: Point  # the best point of this run


class Summary(NamedTuple):
    """What a result reports of the run that found its point."""

    mean: Array
    std: Array
    odds: Array | None
    weights: _lagrangian.Weights | None


def begin(plan: Plan, mean: Array, std: Array, odds: Array | None, batches: Array) -> Run:
    domain, method = plan.domain, plan.method
    return Run(
        dist=method.start(domain, mean, domain.keep_integers_moving(mean, std), batches),
        odds=odds,
        lagrangian=plan.lagrangian.start(method.num_samples) if plan.is_constrained else None,
        watch=_stopping.start(domain.dtype),
        record=unevaluated(domain.first),
    )


def summarise(plan: Plan, run: Run) -> Summary:
    weights = None if run.lagrangian is None else run.lagrangian.weights
    return Summary(plan.method.mean(run.dist, plan.domain), run.dist.std, run.odds, weights)


def mean_point(plan: Plan, summary: Summary) -> Array:
    """The middle of the distribution as a point of the space, with the likeliest choices."""
    values = plan.domain.values(summary.mean[:, None])[:, 0]
    if summary.odds is None:
        return values
    return jnp.concatenate([values, summary.odds.argmax(axis=1).astype(values.dtype)])


def sigma_point(plan: Plan, summary: Summary) -> Array:
    """Sigma in the user's units; for a choice, the chance of any but the likeliest option."""
    is_log, std = plan.domain.layout.is_log, summary.std
    if is_log.any():
        std *= jnp.exp(jnp.where(is_log, summary.mean, 0))
    return std if summary.odds is None else jnp.concatenate([std, 1 - summary.odds.max(axis=1)])


def flat_window(plan: Plan, run: Run) -> Array | int:
    """Iterations of unchanging values that mean convergence; discrete moves come rarely."""
    discrete = plan.domain.layout.num_discrete
    return (8 + 60 * discrete // plan.method.num_samples) * run.dist.batches
