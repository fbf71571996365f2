"""How a run is getting on from round to round, and when it has ended by itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from . import _run, _stopping
from ._plan import Plan
from ._run import Run
from ._stopping import code

_OLD_AGE = 15  # times its patience
_CREEP = 1e-3


class Progress(NamedTuple):
    age: Array
    lap: Array  # iterations since `level` was noted
    level: Array
    idle: Array  # iterations since the marks below last moved
    fun: Array
    error: Array  # of the constraints
    size: Array
    is_spent: Array | None  # its descent failed, and that ends it


def start(plan: Plan) -> Progress:
    far, zero = jnp.full((), jnp.inf, plan.domain.dtype), jnp.zeros((), jnp.int32)
    return Progress(zero, zero, far, zero, far, far, far, zero > 0 if plan.descends else None)


def _patience(plan: Plan, run: Run) -> Array | int:
    """The iterations without progress after which a run is stuck."""
    size = plan.domain.layout.num_variables
    generations = (75 if plan.is_constrained else 15) + min(10 * size, 100 + size)
    return (generations // 3 + 10 if plan.is_wide else generations) * _run.batches(plan, run)


def _is_old(plan: Plan, progress: Progress, run: Run) -> Array:
    return progress.age > _OLD_AGE * _patience(plan, run)


def follow(plan: Plan, progress: Progress, run: Run, elapsed: int) -> tuple[Progress, Array]:
    """The progress brought up to date, and how far the level can still be expected to fall."""
    domain, record, convergence = plan.domain, run.record, run.convergence
    size = _run.size(plan, run.dist)
    fun = jnp.where(record.excess == 0, record.fun, 0)
    blur = _stopping.blur(domain, fun, convergence.highest, power=0.7)
    # An old run that creeps along an endless valley must leave the budget to others.
    creep = _CREEP * _stopping.scale_of(fun, convergence.highest)
    blur = jnp.maximum(blur, jnp.where(_is_old(plan, progress, run), creep, 0))
    improved = (record.excess == 0) & (fun + blur < progress.fun)
    error, is_loose = progress.error, jnp.zeros((), bool)
    if run.lagrangian is not None:
        error = run.lagrangian.error.max()
        is_loose = (run.lagrangian.error > _run.tolerances(plan, run)).any()
    tightened = (error < progress.error / 2) & is_loose
    shrank = size < progress.size - 1
    lap = progress.lap + elapsed
    is_lap_over = lap >= (3 + min(domain.layout.size, 100)) * _run.batches(plan, run)
    level = jnp.where(convergence.level < jnp.inf, convergence.level, 0)
    pace = jnp.maximum(convergence.band, abs(progress.level - level))
    followed = progress._replace(
        age=progress.age + elapsed,
        lap=jnp.where(is_lap_over, 0, lap),
        level=jnp.where(is_lap_over, convergence.level, progress.level),
        idle=jnp.where(improved | shrank | tightened, 0, progress.idle + elapsed),
        fun=jnp.where(improved, record.fun, progress.fun),
        error=jnp.where(tightened | (error > 100 * progress.error), error, progress.error),
        size=jnp.where(shrank, size, progress.size),
    )
    return followed, jnp.where(is_lap_over, pace, jnp.inf)


def verdict(plan: Plan, run: Run, progress: Progress) -> Array:
    """RUNNING, or how the run has ended by itself."""
    domain, rules, convergence = plan.domain, plan.rules, run.convergence
    patience = _patience(plan, run)
    is_stuck = (progress.idle >= patience) | (
        (run.record.excess == jnp.inf) & (progress.idle >= _run.flat_window(plan, run))
    )
    # Rounding noise can keep a run from its tolerances. Stuck this close, it has converged.
    is_sound = (convergence.level < jnp.inf) & (convergence.infeasible_for <= patience)
    level = jnp.where(is_sound, convergence.level, 0)
    blur = _stopping.blur(domain, level, convergence.highest, power=0.5, roundings=64)
    is_flat = (convergence.band <= blur + _run.summarise(plan, run).slack) & (rules.ftol > 0)
    extent = jnp.clip(10 * abs(run.dist.mean), 1e-3 * domain.scale, domain.scale)
    reach = float(jnp.finfo(domain.point_dtype).eps) ** 0.5 * jnp.where(domain.is_real, extent, 1)
    is_tight = (_stopping.weighted_rms(domain, run.dist.std / reach) <= 1) & rules.tests_sigma
    ending = code(is_sound & is_tight, Status.SIGMA_CONVERGED, Status.STALLED)
    ending = code(is_sound & is_flat, Status.FUN_CONVERGED, ending)
    # An old run may have been stopped while it still moved, so a fresh one has to confirm it.
    ending = code(_is_old(plan, progress, run), Status.STALLED, ending)
    sampled = code(is_stuck & (convergence.verdict == 0), ending, convergence.verdict)
    if progress.is_spent is None:
        return sampled
    is_checked = progress.age >= (_run.flat_window(plan, run) if domain.layout.num_discrete else 0)
    landed = code(is_checked, _run.verdict(plan, run), Status.RUNNING)
    return code(
        _run.has_landed(plan, run), landed, code(progress.is_spent, Status.STALLED, sampled)
    )
