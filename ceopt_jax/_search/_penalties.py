"""The paper's outer loop: samples are ranked by the augmented Lagrangian, whose multipliers and
penalties are updated whenever the population has settled for them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._constraints._lagrangian import Lagrangian, Weights, terms
from .._kernels import _cpu, _selection
from .._methods._strategy import Scales, Trend, Values
from .._tolerances import _sameness
from .._tolerances._setting import Setting


class PenaltyParams(NamedTuple):
    """The update is Powell's and Hestenes's. The numbers were measured on CEC 2006."""

    first_stiffness: float = 10.0  # the first penalties, as a multiple of the balanced ones
    stiffest: float = 1e4  # likewise, for a penalty that is not needed any more
    firmness: float = 0.03  # the least of the first penalties that a firm one keeps, as a share
    idle_error: float = 0.3  # of its spread; a constraint that is met so well gets a lower penalty
    least_force: float = 1e-5  # of its penalty's pull; a smaller multiplier does not bind
    first_barrier: float = 0.1  # the shift of the "log" form, in spreads of its constraint
    longest_lead: float = 3.0  # of a constraint's error over its spread, before widening
    largest_widening: float = 30.0
    most_widenings: int = 40  # so that a search with no feasible point still closes in


PARAMS = PenaltyParams()
PERIOD = 4  # iterations between two chances of an update
_HEADROOM = 1e3  # from the ends of the range of a float, so that a term of the merit stays finite
_ROUNDINGS = 100  # of a constraint's spread, within which its error is no reason to stiffen
_DEVIATIONS_PER_GAP = 4 / 3  # of normal values, for the geometric mean of their differences
_RAREST_ALIKE = 4  # the best discrete values count as common once one sample in so many has them


class Penalties(NamedTuple):
    """The state of the outer loop, for m constraints."""

    weights: Weights  # the multipliers and penalties, (m,) each
    error: Array  # (m,): each constraint's distance from complementarity at the last update
    elite: Array  # (samples,): the weights of the last batch's samples
    table: Array  # (1 + m, samples): and their objective and constraints
    waited: Array  # iterations since the last update
    widenings: Array  # of the population so far
    is_scaled: Array  # the first update, which sizes the penalties, has been made


def _spread(values: Array) -> Array:
    """Estimate each row's deviation, in a way that a few enormous values do not move.

    It is the geometric mean of the differences between samples, and zero for a flat row.
    """
    gaps = abs(values - jnp.roll(values, 1, axis=1))
    usable = (gaps > 0) & (gaps < jnp.inf)
    rows = jnp.stack([_cpu.log(jnp.where(usable, gaps, 1)), usable.astype(values.dtype)])
    logs, count = rows.sum(axis=2)
    return jnp.where(count > 0, _DEVIATIONS_PER_GAP * jnp.exp(logs / jnp.maximum(count, 1)), 0)


def _like_the_best(
    setting: Setting, points: Array, table: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the samples with the integers and choices of the best one, once those are common.

    A discrete step moves a constraint so far that the outer loop would see nothing of the reals.
    """
    layout = setting.domain.layout
    if not layout.num_discrete:
        return table, weights
    leading = points[:, _selection.argmin(-weights)]
    is_alike = jnp.all((points == leading[:, None]) | layout.is_continuous[:, None], axis=0)
    is_kept = is_alike | (_RAREST_ALIKE * is_alike.sum() < len(weights))
    # The others repeat the last kept sample, and equal values add nothing to a spread.
    positions = lax.iota(jnp.int32, len(weights))
    source = lax.cummax(jnp.where(is_kept, positions, _selection.argmin(~is_kept)))
    weights = jnp.where(is_kept, weights, 0)
    return table[:, source], weights / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)


def init(setting: Setting, lagrangian: Lagrangian, width: int) -> Penalties:
    """Begin the outer loop for batches of `width` samples, with multipliers of zero."""
    zeros, none = jnp.zeros(setting.num_constraints, setting.domain.dtype), jnp.int32(0)
    return Penalties(
        weights=Weights(zeros, zeros + lagrangian.initial),
        error=zeros + jnp.inf,
        elite=jnp.zeros(width, zeros.dtype),
        table=jnp.zeros((1 + len(zeros), width), zeros.dtype),
        waited=none,
        widenings=none,
        is_scaled=none > 0,
    )


def _unheld(setting: Setting, constraints: Array) -> Array:
    """Put zeros for the linear equalities, of which only rounding would be seen."""
    if setting.projection is None:
        return constraints
    return jnp.where(setting.projection.holds(setting.num_constraints)[:, None], 0, constraints)


def penalised(setting: Setting, form: str, penalties: Penalties | None, values: Values) -> Array:
    """Return the merit of each sample: the augmented Lagrangian, and infinite for a failed one."""
    fun = _selection.last_if_not_finite(values.fun)
    if penalties is None:
        return fun
    weights, constraints = penalties.weights, _unheld(setting, values.constraints)
    added = terms(form, weights, constraints, setting.is_ineq)[0].sum(axis=0)
    # Until the penalties have a size, infeasible samples come last, as in Deb's rule (2000).
    highest = jnp.max(jnp.where(fun < jnp.inf, fun, -jnp.inf))
    by_rule = jnp.where(values.violation > 0, highest + values.violation, fun)
    return _selection.last_if_not_finite(jnp.where(weights.penalties[0] > 0, fun + added, by_rule))


def with_batch(
    setting: Setting, old: Penalties, points: Array, values: Values, elite: Array
) -> Penalties:
    """Keep the batch on which the next update of the penalties rests, unless another follows."""
    table = jnp.concatenate([values.fun[None], _unheld(setting, values.constraints)])
    table, elite = _like_the_best(setting, points, table, elite)
    return old._replace(elite=elite, table=table, waited=old.waited + 1)


def is_due(penalties: Penalties, settling_time: Array | int) -> Array:
    """Say whether to update now: after the first iteration, and whenever the sampler has settled.

    `settling_time` is the iterations that the sampler needs to follow a change of the merit.
    """
    period = -(-settling_time // PERIOD) * PERIOD
    return penalties.waited >= jnp.where(penalties.is_scaled, period, 1)


def updated(
    setting: Setting,
    lagrangian: Lagrangian,
    old: Penalties,
    trend: Trend,
    scales: Scales,
    are_firm: Array,
) -> tuple[Penalties, Array]:
    """Update the multipliers and penalties, and return a factor by which to widen the population.

    One that narrows far ahead of its multipliers is slow to follow them, and they overshoot.
    Penalties that `are_firm` also grow as an infeasible population narrows.
    """
    allowed, info = setting.allowed_violations(scales.constraints), jnp.finfo(old.table.dtype)
    smallest, largest = info.tiny * _HEADROOM, jnp.minimum(lagrangian.maximum, info.max / _HEADROOM)
    spreads = _spread(old.table)
    objective_spread, spread = jnp.where(spreads[0] > 0, spreads[0], 1), spreads[1:]
    constraints = jnp.clip(old.table[1:], -info.max, info.max)
    at_elite = jnp.where(old.elite[None] > 0, constraints * old.elite[None], 0).sum(axis=1)
    at_elite = jnp.where(jnp.isnan(at_elite), 0, at_elite)
    reach = jnp.where(spread > 0, spread, jnp.where(at_elite == 0, 1, abs(at_elite)))
    # At this penalty, a constraint's term varies across the samples as the objective does.
    balanced = objective_spread / reach / reach

    multipliers, penalties = old.weights
    updated = terms(lagrangian.form, old.weights, at_elite[:, None], setting.is_ineq)[1][:, 0]
    updated = jnp.clip(updated, -info.max / _HEADROOM, info.max / _HEADROOM)
    error = abs(updated - multipliers) / jnp.maximum(penalties, smallest)
    error = jnp.where(error > _ROUNDINGS * info.eps * reach, error, 0)
    lagging = (error > spread) & (error > old.error / 2)
    # Once rounding hides the objective, only a stiffer penalty draws the samples closer.
    level = jnp.where(trend.level < jnp.inf, trend.level, 0)
    is_level = trend.band <= _sameness.rounding(setting, level, scales.highest, power=1)
    is_infeasible = (trend.infeasible_for >= PERIOD) & (updated != 0)
    lagging |= is_infeasible & is_level & (jnp.maximum(error, spread) > allowed / 2)
    # Small penalties keep the merit well conditioned, so they fall again when they can.
    idle = (error < PARAMS.idle_error * spread) & (
        abs(updated) > PARAMS.least_force * penalties * spread
    )
    lowered = jnp.where(idle, jnp.minimum(penalties / 2, PARAMS.stiffest * balanced), penalties)
    penalties = jnp.where(lagging, penalties * lagrangian.factor, lowered)
    # Penalties that grow as an infeasible population narrows spare iterations, where it is large
    # enough to learn the steeper merit at once.
    firm = jnp.maximum(penalties, PARAMS.firmness * PARAMS.first_stiffness * balanced)
    penalties = jnp.where(is_infeasible & are_firm, firm, penalties)

    is_fresh = ~old.is_scaled
    first = jnp.where(lagrangian.initial > 0, lagrangian.initial, PARAMS.first_stiffness * balanced)
    penalties = jnp.clip(jnp.where(is_fresh, first, penalties), smallest, largest)
    updated = jnp.where(is_fresh, multipliers, updated)
    if lagrangian.form == "log":
        # The barrier vanishes with its multiplier, so that must stay positive.
        least = penalties * reach * jnp.where(is_fresh, PARAMS.first_barrier, info.eps)
        updated = jnp.where(setting.is_ineq, jnp.maximum(updated, least), updated)
    lead = jnp.max(error / reach) / PARAMS.longest_lead
    may_widen = ~is_fresh & (old.widenings < PARAMS.most_widenings)
    widening = jnp.where(may_widen, jnp.clip(lead, 1, PARAMS.largest_widening), 1)
    return old._replace(
        weights=Weights(updated, penalties),
        error=jnp.where(is_fresh, jnp.inf, error),
        waited=jnp.zeros_like(old.waited),
        is_scaled=jnp.ones_like(old.is_scaled),
        widenings=old.widenings + (widening > 1).astype(jnp.int32),
    ), widening
