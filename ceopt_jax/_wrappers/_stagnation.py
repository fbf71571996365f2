"""How a run's sampler is getting on from round to round, and when it is stuck."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._base._status import Status
from .._strategy import _convergence, _sameness
from .._strategy._convergence import code
from .._strategy._protocol import ROUND, Summary
from .._strategy._setting import Setting

_OLD_AGE = 15  # times its patience
_CREEP = 1e-3


class Progress(NamedTuple):
    lap_level: Array  # at the end of the last lap
    fun: Array  # the marks that count as progress when they fall
    violation: Array
    size: Array
    age: Array
    lap: Array  # iterations into the current lap
    idle: Array  # iterations since a mark last moved


def start(setting: Setting) -> Progress:
    far, zero = jnp.full((), jnp.inf, setting.domain.dtype), jnp.zeros((), jnp.int32)
    return Progress(far, far, far, far, zero, zero, zero)


def size_of(setting: Setting, std: Array) -> Array:
    """The mean binary logarithm of sigma, as a share of the box."""
    domain, is_real = setting.domain, setting.domain.is_real
    logs = jnp.log2(jnp.where(is_real, std / jnp.where(is_real, domain.scale, 1), 1))
    total, count = jnp.stack([logs, is_real.astype(logs.dtype)]).sum(axis=1)
    return total / jnp.maximum(count, 1)


def patience(setting: Setting, is_wide: bool) -> int:
    """The generations without progress after which a run is stuck."""
    size = setting.domain.layout.num_variables
    generations = (75 if setting.num_constraints else 15) + min(10 * size, 100 + size)
    return generations // 3 + 10 if is_wide else generations


def follow(
    setting: Setting, old: Progress, run: Summary, patience: Array
) -> tuple[Progress, Array]:
    """The progress after a round, and how far the level can still be expected to fall."""
    best, trend, size = run.best, run.trend, size_of(setting, run.std)
    fun, highest = _sameness.feasible_value(best), run.scales.highest
    # An old run that creeps along an endless valley must leave the budget to others.
    creep = jnp.where(old.age > _OLD_AGE * patience, _CREEP * _sameness.scale_of(fun, highest), 0)
    least = jnp.maximum(_sameness.rounding(setting, fun, highest), creep)
    has_improved = (best.violation == 0) & (fun + least < old.fun)
    has_tightened, has_shrunk = best.violation < old.violation / 2, size < old.size - 1
    lap = old.lap + ROUND
    is_lap_over = lap >= (3 + min(setting.domain.layout.size, 100)) * trend.batches
    level = jnp.where(trend.level < jnp.inf, trend.level, 0)
    pace = jnp.maximum(trend.band, abs(old.lap_level - level))
    return Progress(
        lap_level=jnp.where(is_lap_over, trend.level, old.lap_level),
        fun=jnp.where(has_improved, fun, old.fun),
        violation=jnp.where(has_tightened, best.violation, old.violation),
        size=jnp.where(has_shrunk, size, old.size),
        age=old.age + ROUND,
        lap=jnp.where(is_lap_over, 0, lap),
        idle=jnp.where(has_improved | has_tightened | has_shrunk, 0, old.idle + ROUND),
    ), jnp.where(is_lap_over, pace, jnp.inf)


def status(setting: Setting, progress: Progress, run: Summary, patience: Array) -> Array:
    """RUNNING, or how the run has ended by itself."""
    domain, tolerances, trend = setting.domain, setting.tolerances, run.trend
    is_stuck = progress.idle >= jnp.where(run.best.violation == jnp.inf, 2 * ROUND, patience)
    # Rounding noise can keep a run from its tolerances. Stuck this close, it has converged.
    is_sound = (trend.level < jnp.inf) & (trend.infeasible_for <= patience)
    level = jnp.where(is_sound, trend.level, 0)
    rounding = _sameness.rounding(setting, level, run.scales.highest, power=0.5, roundings=64)
    # An old run may have been stopped while it still moved, so a fresh one has to confirm it.
    is_sound &= progress.age <= _OLD_AGE * patience
    is_sound &= level - _sameness.feasible_value(run.best) <= 100 * (
        rounding + run.precision + trend.band
    )
    is_flat = (trend.band <= rounding + run.precision) & (tolerances.ftol > 0)
    extent = jnp.clip(10 * abs(run.mean), 1e-3 * domain.scale, domain.scale)
    reach = setting.eps**0.5 * jnp.where(domain.is_real, extent, 1)
    is_tight = _convergence.weighted_rms(domain, run.std / reach, domain.is_real) <= 1
    ending = code(
        is_sound & is_tight & tolerances.tests_sigma, Status.SIGMA_CONVERGED, Status.STALLED
    )
    ending = code(is_sound & is_flat, Status.FUN_CONVERGED, ending)
    return code(is_stuck & (run.status == 0), ending, run.status)
