"""One run: a distribution followed from its beginning until it converges or is given up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._constraints import _lagrangian, _tolerance
from .._constraints._feasibility import Point, unevaluated
from . import _stopping
from ._plan import ROUND, Plan


class Landing(NamedTuple):
    """What a run knows of its descents, and most of all of the last."""

    tries: Array
    time: Array
    size: Array  # of the distribution then, or at its beginning
    fun: Array  # to which it converged; infinite if it did not
    precision: Array
    multipliers: Array


class Run(NamedTuple):
    dist: Any
    probs: Array | None  # of the choices, if there are any
    lagrangian: _lagrangian.State | None
    convergence: _stopping.Convergence
    record: Point  # the best point of this run
    gauge: _tolerance.Gauge | None
    landing: Landing | None


class Summary(NamedTuple):
    """What a result reports of the run that found its point."""

    mean: Array
    std: Array
    probs: Array | None
    weights: _lagrangian.Weights | None
    tolerances: Array
    precision: Array | None  # of its value, in a search that descends

    @property
    def slack(self) -> Array | float:
        """By how much a point within the tolerances can undercut the optimum."""
        slack = 0.0 if self.precision is None else self.precision
        if self.weights is None:
            return slack
        return slack + jnp.sum(self.tolerances * abs(self.weights.multipliers))


def begin(plan: Plan, mean: Array, std: Array, probs: Array | None, generation: Array) -> Run:
    domain, method = plan.domain, plan.method
    if plan.projection is not None:
        values = domain.values(mean[:, None])
        moved = plan.projection.apply(domain, values)[:, 0]
        mean = jnp.where(moved == values[:, 0], mean, domain.coordinates(moved))
    dist = method.start(domain, mean, domain.keep_integers_moving(mean, std), generation)
    none, zeros = jnp.zeros((), jnp.int32), jnp.zeros(plan.lagrangian.size, domain.dtype)
    zero = jnp.zeros((), domain.dtype)
    return Run(
        dist=dist,
        landing=Landing(none, none, size(plan, dist), zero + jnp.inf, zero, zeros)
        if plan.descends
        else None,
        probs=probs,
        lagrangian=plan.lagrangian.start(method.num_samples) if plan.is_constrained else None,
        convergence=_stopping.start(domain.dtype),
        record=unevaluated(domain.first, plan.lagrangian.size),
        gauge=_tolerance.start(domain, plan.lagrangian.size) if plan.is_constrained else None,
    )


def summarise(plan: Plan, run: Run) -> Summary:
    weights = None if run.lagrangian is None else run.lagrangian.weights
    mean, landing = plan.method.mean(run.dist, plan.domain), run.landing
    summary = Summary(mean, run.dist.std, run.probs, weights, tolerances(plan, run), None)
    if landing is None:
        return summary
    is_landed, domain = has_landed(plan, run), plan.domain
    if weights is not None:
        # The outer loop never sees the constraints that every sample meets.
        is_held = plan.projection is not None and plan.projection.holds(plan.lagrangian.size)
        multipliers = jnp.where(is_landed | is_held, landing.multipliers, weights.multipliers)
        weights = weights._replace(multipliers=multipliers)
    # A descent that undercuts a converged run by less than this has found nothing new.
    sampled = jnp.where(run.convergence.verdict != 0, 10 * run.convergence.band, 0)
    narrowing = float(jnp.finfo(domain.point_dtype).eps) ** 0.2
    return summary._replace(
        mean=jnp.where(is_landed, domain.coordinates(run.record.x), mean),
        std=jnp.where(is_landed & domain.is_real, narrowing * summary.std, summary.std),
        weights=weights,
        precision=jnp.where(is_landed, landing.precision, sampled),
    )


def has_landed(plan: Plan, run: Run) -> Array:
    """Whether a descent has converged, and no point of the run is clearly better."""
    landing, record, highest = run.landing, run.record, run.convergence.highest
    assert landing is not None
    fun = jnp.where(landing.fun < jnp.inf, landing.fun, 0)
    slack = landing.precision + jnp.sum(tolerances(plan, run) * abs(landing.multipliers))
    margin = _stopping.blur(plan.domain, fun, highest, power=0.7) + 2 * slack
    return (landing.fun < jnp.inf) & (record.excess == 0) & (record.fun >= fun - margin)


def verdict(plan: Plan, run: Run) -> Array:
    """RUNNING, or how the run has converged. A user may have turned either test off."""
    if run.landing is None:
        return run.convergence.verdict
    by_sigma = _stopping.code(plan.rules.tests_sigma, Status.SIGMA_CONVERGED, Status.STALLED)
    landed = _stopping.code(plan.rules.ftol > 0, Status.FUN_CONVERGED, by_sigma)
    return _stopping.code(has_landed(plan, run), landed, run.convergence.verdict)


def size(plan: Plan, dist: Any) -> Array:
    """The mean binary logarithm of sigma, as a share of the box."""
    domain = plan.domain
    logs = jnp.log2(
        jnp.where(domain.is_real, dist.std / jnp.where(domain.is_real, domain.scale, 1), 1)
    )
    return logs.sum() / jnp.maximum(domain.is_real.sum(), 1).astype(logs.dtype)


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


def tolerances(plan: Plan, run: Run) -> Array:
    if run.gauge is None:
        return jnp.zeros(0, plan.domain.dtype)
    rules = plan.rules
    return _tolerance.tolerances(plan.domain, run.gauge.sizes, rules.ctol, rules.is_ctol_absolute)


def _may_probe(plan: Plan) -> Array:
    return ~plan.rules.is_ctol_absolute & (plan.method.num_samples >= 4 and plan.guide != "grid")


def is_sure(plan: Plan, run: Run) -> Array:
    """Whether the run's best point was judged by tolerances that hold there."""
    if run.gauge is None:
        return jnp.ones((), bool)
    is_tolerated = (run.record.excess == 0) & (run.record.maxcv > 0) & _may_probe(plan)
    return ~is_tolerated | _tolerance.is_near(plan.domain, run.gauge, run.record.x)


def vouched(plan: Plan, run: Run) -> Run:
    """Before its best point is passed on. Rounding excuses a violation only where it was gauged."""
    if run.gauge is None:
        return run
    record = run.record
    is_excused = (record.excess == 0) & (record.maxcv > plan.rules.ctol)
    is_unfounded = is_excused & ~_tolerance.is_near(plan.domain, run.gauge, record.x)
    excess = jnp.where(is_unfounded, record.maxcv, record.excess)
    return run._replace(record=record._replace(excess=excess))


def update_constraints(plan: Plan, run: Run, nit: Array) -> Run:
    """The outer step of the augmented Lagrangian, and the tolerances for the next round."""
    if run.lagrangian is None or run.gauge is None:
        return run
    domain, convergence = plan.domain, run.convergence
    gauge = _tolerance.read(domain, run.gauge, plan.projection)
    gauge = _tolerance.tightened(domain, gauge, run.record, plan.lagrangian.is_ineq)
    limits = tolerances(plan, run._replace(gauge=gauge))
    record = _tolerance.judged_anew(run.record, plan.lagrangian.num_ineq, limits)

    level = jnp.where(convergence.level < jnp.inf, convergence.level, 0)
    is_level = convergence.band <= _stopping.blur(domain, level, convergence.highest, power=1)
    shortfall = _lagrangian.Shortfall(convergence.infeasible_for >= ROUND, is_level)
    period = jnp.asarray(plan.method.settling_time * batches(plan, run))
    lagrangian, factor = plan.lagrangian.update(run.lagrangian, ROUND, period, limits, shortfall)
    return run._replace(
        dist=plan.method.widen(run.dist, domain, factor),
        lagrangian=lagrangian,
        record=record,
        gauge=_tolerance.aim(domain, gauge, record, nit // ROUND, _may_probe(plan)),
    )
