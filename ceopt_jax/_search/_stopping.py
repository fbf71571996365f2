"""The stopping options, and the convergence tests that every iteration applies to a run."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._base._status import Status
from .._constraints._feasibility import Point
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
        ctol: The violation that still counts as feasible. A number is absolute. The default is
            1e-6 in float64 and 1e-4 in float32; less for a constraint whose terms are under 1,
            and more for one so large that rounding alone would exceed it.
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
    has_budget: Array  # of evaluations, so that descents may take the place of iterations
    free_iterations: Array  # the worth of the evaluations that they may take beyond the last
    first_agreement: Array  # the iteration from which a few agreeing runs end a search
    max_stall: Array
    target: Array
    atol: Array
    rtol: Array
    tests_sigma: Array  # whether either is above zero
    ftol: Array
    unit: Array  # the 1 of `ftol * max(1, |f|)`; 0 for the default ftol
    ctol: Array
    is_ctol_absolute: Array  # as one from the user is
    atol_share: Array  # of a variable's own size, which caps the default atol; infinite otherwise


class Convergence(NamedTuple):
    """What the convergence tests remember of the current run."""

    level: Array  # the last batch's lowest merit
    band: Array  # and how far above it the leading group reached
    anchor: Array  # the level at which the current flat stretch began
    flat_for: Array
    infeasible_for: Array  # iterations since the last feasible sample
    sigma_error: Array
    verdict: Array  # RUNNING, or how the run has converged
    highest: Array  # of the leading values so far, which shows the scale of the objective


def start(dtype: np.dtype) -> Convergence:
    far, zero = jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32)
    return Convergence(far, far, far, zero, zero + 2**30, far, zero, -far)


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


def is_converged(status: Array) -> Array:
    return (status == int(Status.FUN_CONVERGED)) | (status == int(Status.SIGMA_CONVERGED))


def absolute_tolerance(rules: Rules, mean: Array, std: Array) -> Array:
    """`atol` is for a variable that ends at zero. A small one that does not must be resolved."""
    is_resolved = abs(mean) > 30 * std
    return jnp.minimum(rules.atol, rules.atol_share * jnp.where(is_resolved, abs(mean), jnp.inf))


def scale_of(fun: Array, highest: Array) -> Array:
    """The size of a value, without any offset that all values share."""
    return jnp.minimum(abs(fun), abs(highest - fun))


def blur(domain: Domain, fun: Array, highest: Array, power: float, roundings: int = 16) -> Array:
    """How far rounding may move the value `fun`: in its last digits, or in all but its first."""
    inner = float(jnp.finfo(domain.point_dtype).eps) ** power * scale_of(fun, highest)
    return jnp.maximum(inner, roundings * float(jnp.finfo(domain.dtype).eps) * abs(fun))


def flatness(domain: Domain, rules: Rules, fun: Array, highest: Array) -> Array:
    """The band within which values count as equal."""
    rounding = jnp.minimum(rules.ftol, 16 * float(jnp.finfo(domain.dtype).eps)) * abs(fun)
    size = jnp.where(rules.unit > 0, jnp.maximum(abs(fun), 1), scale_of(fun, highest))
    return jnp.maximum(rules.ftol * size, rounding)


class Observation(NamedTuple):
    level: Array
    edge: Array
    sigma_error: Array
    leader: Point


def observe(
    domain: Domain, rules: Rules, old: Convergence, seen: Observation, window: Array | int
) -> Convergence:
    """Take in one batch. Values must stay flat for `window` iterations to count as converged."""
    level, edge, sigma_error, leader = seen
    is_finite = level < jnp.inf
    finite_level = jnp.where(is_finite, level, 0)
    band = edge - finite_level
    highest = jnp.maximum(old.highest, jnp.where(leader.excess < jnp.inf, leader.fun, -jnp.inf))
    tolerance = flatness(domain, rules, finite_level, highest)
    is_flat = (band <= tolerance) & (abs(finite_level - old.anchor) <= tolerance)
    flat_for = jnp.where(is_flat, old.flat_for + 1, 0)
    infeasible_for = jnp.where(leader.excess == 0, 0, jnp.minimum(old.infeasible_for, 2**30) + 1)
    is_sound = is_finite & (infeasible_for <= window)
    verdict = code(
        is_sound & (sigma_error <= 1) & rules.tests_sigma,
        Status.SIGMA_CONVERGED,
        code(is_sound & (flat_for >= window) & (rules.ftol > 0), Status.FUN_CONVERGED, 0),
    )
    anchor = jnp.where(is_flat, old.anchor, level)
    return Convergence(level, band, anchor, flat_for, infeasible_for, sigma_error, verdict, highest)
