"""The stopping options, and the convergence tests that every iteration applies to a run."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._base._status import Status
from .._space._domain import Domain


@dataclass(frozen=True, kw_only=True)
class Stop:
    """When to stop. Whatever is `None` takes the method's default.

    Args:
        max_iter: Iterations per start, over all its restarts.
        max_evals: Evaluations in total, shared evenly among the starts and never exceeded.
            Giving either of these two limits lifts the default of the other; `math.inf` is none.
        max_stall: End a start once its best point has not improved for this many iterations.
        target: End a start once a feasible point is at least this good.
        atol: Absolute tolerance on sigma: a number, or one per variable, shaped like `x`.
        rtol: Relative tolerance on sigma. With both zero, the test is off.
        ftol: A run has converged once its leading values stay within `ftol * max(1, |f|)`.
            Zero turns the test off. The default is purely relative, so scale does not matter.
        ctol: The violation that still counts as feasible: 1e-6 in float64, 1e-4 in float32.
        max_time: Seconds, compilation included. Not under `jit`, `vmap` or `grad`.
    """

    max_iter: float | None = None
    max_evals: float | None = None
    max_stall: float | None = None
    target: float | None = None
    atol: Any = None
    rtol: float | None = None
    ftol: float | None = None
    ctol: float | None = None
    max_time: float | None = None

    def __post_init__(self) -> None:
        for name in ("max_iter", "max_evals", "max_stall"):
            self._limit(name)
        if np.isscalar(self.atol):
            check_atol(_checks.real_array("Stop atol", self.atol))
        self._check()

    def _limit(self, name: str) -> int | None:
        value = getattr(self, name)
        if isinstance(value, float) and value == math.inf:
            return 2**63
        return None if value is None else _checks.count(f"Stop {name}", value)

    def _check(self) -> Any:
        tolerance = (lambda t: (t >= 0) & (t < np.inf), "a finite number of at least 0")
        checks = {
            "target": (lambda t: t == t, "a number"),
            "rtol": tolerance,
            "ftol": tolerance,
            "ctol": tolerance,
            "max_time": (lambda t: t > 0, "a positive number of seconds"),
        }
        return _checks.all_hold(
            _checks.number(f"Stop {name}", getattr(self, name), *check)
            for name, check in checks.items()
            if getattr(self, name) is not None
        )


def check_atol(atol: Any) -> Any:
    message = "Stop atol{at}: expected a finite number of at least 0, got {0}"
    return _checks.require(lambda t: (t >= 0) & (t < np.inf), message, atol)


class Rules(NamedTuple):
    """A `Stop` fitted to one problem, in the minimised sign."""

    last_iteration: Array  # per start: max_iter, or its share of max_evals if that comes first
    limit_status: Array  # which of the two it is
    first_agreement: Array  # the iteration from which a few agreeing runs end a search
    max_stall: Array
    target: Array
    atol: Array
    rtol: Array
    ftol: Array
    unit: Array  # the 1 of `ftol * max(1, |f|)`; 0 for the default ftol
    ctol: Array


class Convergence(NamedTuple):
    """What the convergence tests remember of the current run."""

    level: Array  # the last batch's lowest merit
    band: Array  # and how far above it the leading group reached
    anchor: Array  # the level at which the current flat stretch began
    flat_for: Array
    infeasible_for: Array  # iterations since the last feasible sample
    sigma_error: Array
    verdict: Array  # RUNNING, or how the run has converged


def start(dtype: np.dtype) -> Convergence:
    far, zero = jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32)
    return Convergence(far, far, far, zero, zero + 2**30, far, zero)


def code(condition: Array, status: Any, otherwise: Any) -> Array:
    """A status as an int32 array."""
    return jnp.where(condition, jnp.asarray(status, jnp.int32), jnp.asarray(otherwise, jnp.int32))


def weighted_rms(domain: Domain, errors: Array) -> Array:
    """The paper's norm, over the real variables that are free."""
    count = domain.is_real.sum().astype(errors.dtype)
    total = jnp.sum(jnp.where(domain.is_real, errors, 0) ** 2)
    # With discrete variables alone, sigma says nothing; with all fixed, there is nothing to do.
    when_none = jnp.inf if domain.layout.num_discrete else 0.0
    return jnp.where(count > 0, jnp.sqrt(total / jnp.maximum(count, 1)), when_none)


def observe(
    convergence: Convergence,
    rules: Rules,
    level: Array,
    edge: Array,
    sigma_error: Array,
    any_feasible: Array,
    window: Array | int,
) -> Convergence:
    """Take in one batch. Values must stay flat for `window` iterations to count as converged."""
    is_finite = level < jnp.inf
    finite_level = jnp.where(is_finite, level, 0)
    band = edge - finite_level
    tolerance = rules.ftol * jnp.maximum(abs(finite_level), rules.unit)
    is_flat = (band <= tolerance) & (abs(finite_level - convergence.anchor) <= tolerance)
    flat_for = jnp.where(is_flat, convergence.flat_for + 1, 0)
    infeasible_for = jnp.where(any_feasible, 0, jnp.minimum(convergence.infeasible_for, 2**30) + 1)
    is_sound = is_finite & (infeasible_for <= window)
    verdict = code(
        is_sound & (sigma_error <= 1) & tests_sigma(rules),
        Status.SIGMA_CONVERGED,
        code(is_sound & (flat_for >= window) & (rules.ftol > 0), Status.FUN_CONVERGED, 0),
    )
    anchor = jnp.where(is_flat, convergence.anchor, level)
    return Convergence(level, band, anchor, flat_for, infeasible_for, sigma_error, verdict)


def tests_sigma(rules: Rules) -> Array:
    return (rules.rtol > 0) | jnp.any(rules.atol > 0)
