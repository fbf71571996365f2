"""One run: a distribution followed from its beginning until it converges or is given up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._constraints import _lagrangian
from .._constraints._feasibility import Point, unevaluated
from . import _stopping
from ._plan import Plan


class Run(NamedTuple):
    dist: Any
    probs: Array | None  # of the choices, if there are any
    lagrangian: _lagrangian.State | None
    convergence: _stopping.Convergence
    record: Point  # the best point of this run


class Summary(NamedTuple):
    """What a result reports of the run that found its point."""

    mean: Array
    std: Array
    probs: Array | None
    weights: _lagrangian.Weights | None


def begin(plan: Plan, mean: Array, std: Array, probs: Array | None, generation: Array) -> Run:
    domain, method = plan.domain, plan.method
    return Run(
        dist=method.start(domain, mean, domain.keep_integers_moving(mean, std), generation),
        probs=probs,
        lagrangian=plan.lagrangian.start(method.num_samples) if plan.is_constrained else None,
        convergence=_stopping.start(domain.dtype),
        record=unevaluated(domain.first),
    )


def summarise(plan: Plan, run: Run) -> Summary:
    weights = None if run.lagrangian is None else run.lagrangian.weights
    return Summary(plan.method.mean(run.dist, plan.domain), run.dist.std, run.probs, weights)


def mean_point(plan: Plan, summary: Summary) -> Array:
    """The middle of the distribution as a point of the space, with the likeliest choices."""
    values = plan.domain.values(summary.mean[:, None])[:, 0]
    if summary.probs is None:
        return values
    return jnp.concatenate([values, summary.probs.argmax(axis=1).astype(values.dtype)])


def sigma_point(plan: Plan, summary: Summary) -> Array:
    """Sigma in the user's units; for a choice, the chance of any but the likeliest option."""
    is_log, std = plan.domain.layout.is_log, summary.std
    if is_log.any():
        std *= jnp.exp(jnp.where(is_log, summary.mean, 0))
    return std if summary.probs is None else jnp.concatenate([std, 1 - summary.probs.max(axis=1)])


def batches(plan: Plan, run: Run) -> Array | int:
    """The iterations that make one generation of this run."""
    return plan.method.batches(run.dist)


def flat_window(plan: Plan, run: Run) -> Array | int:
    """Iterations of unchanging values that mean convergence; discrete moves come rarely."""
    discrete = plan.domain.layout.num_discrete
    return (8 + 60 * discrete // plan.method.num_samples) * batches(plan, run)
