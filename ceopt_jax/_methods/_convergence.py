"""The tests of convergence that every iteration applies to a sampler."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._status import Status, code
from .._space._domain import Domain
from .._tolerances import _sameness
from .._tolerances._setting import Setting
from ._strategy import Values

_NEVER = 2**30  # as a count of iterations, which can still be added to in int32
_CLEAR_OF_ZERO = 30  # spreads; a variable so far from zero will not end there
# Values must stay flat for so many generations, and for so many samples for each discrete variable.
_FLAT_GENERATIONS, _SAMPLES_PER_DISCRETE = 8, 60


class Convergence(NamedTuple):
    level: Array  # the last batch's lowest merit
    band: Array  # the range of the merits of that batch's leading group
    anchor: Array  # the level at which the current flat stretch began
    sigma_error: Array
    flat_for: Array
    infeasible_for: Array  # iterations since the last feasible sample
    status: Array  # RUNNING, or how the run has converged


def start(dtype: np.dtype) -> Convergence:
    far, zero = jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32)
    return Convergence(far, far, far, far, zero, zero + _NEVER, zero)


def weighted_rms(domain: Domain, errors: Array, counts: Array) -> Array:
    """Compute the paper's norm of the `errors`, over the variables that `counts` marks."""
    terms = jnp.stack([jnp.where(counts, errors, 0) ** 2, counts.astype(errors.dtype)])
    total, count = terms.sum(axis=1)
    # With discrete variables alone, sigma says nothing; with all fixed, there is nothing to do.
    when_none = jnp.inf if domain.layout.num_discrete else 0.0
    return jnp.where(count > 0, jnp.sqrt(total / jnp.maximum(count, 1)), when_none)


def absolute_tolerance(setting: Setting, mean: Array, std: Array) -> Array:
    """Return the absolute tolerance on each variable's spread.

    `atol` is for a variable that ends at zero. A small one that does not must be resolved.
    """
    size = jnp.where(abs(mean) > _CLEAR_OF_ZERO * std, abs(mean), jnp.inf)
    return jnp.minimum(setting.tolerances.atol, setting.tolerances.atol_share * size)


def flat_window(domain: Domain, num_samples: int) -> int:
    """Count the generations of unchanging values that mean convergence. Discrete moves are rare."""
    return _FLAT_GENERATIONS + _SAMPLES_PER_DISCRETE * domain.layout.num_discrete // num_samples


def observe(
    setting: Setting,
    old: Convergence,
    values: Values,
    edge: Array,
    sigma_error: Array,
    window: Array | int,
) -> Convergence:
    """Take in one batch. Values must stay flat for `window` iterations to count as converged."""
    level, tolerances = values.merit.min(), setting.tolerances
    finite_level = jnp.where(level < jnp.inf, level, 0)
    band, flatness = edge - finite_level, _sameness.flatness(setting, finite_level, values.highest)
    is_flat = (band <= flatness) & (abs(finite_level - old.anchor) <= flatness)
    flat_for = jnp.where(is_flat, old.flat_for + 1, 0)
    is_feasible = values.leader.violation == 0
    infeasible_for = jnp.where(is_feasible, 0, jnp.minimum(old.infeasible_for, _NEVER) + 1)
    is_sound = (level < jnp.inf) & (infeasible_for <= window)
    by_values = is_sound & (flat_for >= window) & (tolerances.ftol > 0)
    by_sigma = is_sound & (sigma_error <= 1) & tolerances.tests_sigma
    status = code(by_sigma, Status.SIGMA_CONVERGED, code(by_values, Status.FUN_CONVERGED, 0))
    anchor = jnp.where(is_flat, old.anchor, level)
    return Convergence(level, band, anchor, sigma_error, flat_for, infeasible_for, status)
