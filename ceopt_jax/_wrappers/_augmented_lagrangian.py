"""Ranks samples by the augmented Lagrangian, and updates its multipliers between rounds."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import STATIC
from .._constraints._lagrangian import Lagrangian, Weights, terms
from .._kernels import _cpu, _selection
from .._kernels._loops import sometimes
from .._methods._sampler import Sampler
from .._strategy import _sameness
from .._strategy._protocol import ROUND, Batch, Clock, Nested, Start, Summary, Values, Wrapper
from .._strategy._setting import Setting


class Params(NamedTuple):
    """The update is Powell's and Hestenes's. The numbers were measured on CEC 2006."""

    first_stiffness: float = 10.0  # the first penalties, as a multiple of the balanced ones
    stiffest: float = 1e4
    firmness: float = 0.03
    longest_lead: float = 3.0  # of a constraint's error over its spread, before widening
    largest_widening: float = 30.0
    most_widenings: int = 40  # so that a search with no feasible point still closes in


PARAMS = Params()


class OuterState(NamedTuple):
    weights: Weights
    error: Array  # each constraint's distance from complementarity at the last update
    stiffness: Array
    highest: Array
    allowed: Array
    elite: Array  # the weights of the last batch's samples
    table: Array  # and their objective and constraints
    waited: Array  # iterations since the last update; negative before the first
    widenings: Array


def _spread(values: Array) -> Array:
    """Per row, about the deviation of normal values, but unmoved by a few enormous ones.

    It is the geometric mean of the differences between samples, and zero for a flat row.
    """
    gaps = abs(values - jnp.roll(values, 1, axis=1))
    usable = (gaps > 0) & (gaps < jnp.inf)
    rows = jnp.stack([_cpu.log(jnp.where(usable, gaps, 1)), usable.astype(values.dtype)])
    logs, count = rows.sum(axis=2)
    return jnp.where(count > 0, 4 / 3 * jnp.exp(logs / jnp.maximum(count, 1)), 0)


def _like_the_best(
    setting: Setting, points: Array, table: Array, weights: Array
) -> tuple[Array, Array]:
    """The samples with the integers and choices of the best one, once those are common.

    A discrete step moves a constraint so far that the outer loop would see nothing of the reals.
    """
    layout = setting.domain.layout
    if not layout.num_discrete:
        return table, weights
    leading = points[:, _selection.argmin(-weights)]
    is_alike = jnp.all((points == leading[:, None]) | layout.is_continuous[:, None], axis=0)
    is_kept = is_alike | (4 * is_alike.sum() < len(weights))
    # The others repeat the last kept sample, and equal values add nothing to a spread.
    positions = lax.iota(jnp.int32, len(weights))
    source = lax.cummax(jnp.where(is_kept, positions, _selection.argmin(~is_kept)))
    weights = jnp.where(is_kept, weights, 0)
    return table[:, source], weights / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AugmentedLagrangian(Wrapper):
    inner: Sampler
    lagrangian: Lagrangian
    # Penalties grow as an infeasible run narrows. That spares iterations where the population is
    # large enough to learn the steeper merit at once.
    is_firm: bool = field(default=False, metadata=STATIC)

    @property
    def has_reviews(self) -> bool:
        return True

    def init(self, setting: Setting, start: Start, clock: Clock) -> Nested:
        zeros = jnp.zeros(setting.num_constraints, setting.domain.dtype)
        stiffness = PARAMS.first_stiffness if start.stiffness is None else start.stiffness
        own = OuterState(
            weights=Weights(zeros, zeros + self.lagrangian.initial),
            error=zeros + jnp.inf,
            stiffness=jnp.asarray(stiffness, zeros.dtype),
            highest=jnp.zeros((), zeros.dtype),
            allowed=zeros,
            elite=jnp.zeros(self.num_samples, zeros.dtype),
            table=jnp.zeros((1 + len(zeros), self.num_samples), zeros.dtype),
            waited=jnp.full((), -1, jnp.int32),
            widenings=jnp.zeros((), jnp.int32),
        )
        return Nested(self.inner.init(setting, start, clock), own)

    def tell(
        self, setting: Setting, state: Nested, batch: Batch, values: Values, clock: Clock
    ) -> tuple[Nested, Array]:
        own, constraints = state.own, values.constraints
        if setting.projection is not None:  # of these, the outer loop would see only the rounding
            is_held = setting.projection.holds(setting.num_constraints)
            constraints = jnp.where(is_held[:, None], 0, constraints)
        added = terms(self.lagrangian.form, own.weights, constraints, setting.is_ineq)[0]
        merit = _selection.last_if_not_finite(values.fun + added.sum(axis=0))
        # A merit whose penalties are not scaled yet is no guide.
        batch = batch._replace(is_foreign=batch.is_foreign | (own.weights.penalties[0] == 0))
        inner, weights = self.inner.tell(
            setting, state.inner, batch, values._replace(merit=merit), clock
        )
        table = jnp.concatenate([values.fun[None], constraints])
        table, elite = _like_the_best(setting, batch.points, table, weights)
        own = own._replace(highest=values.highest, allowed=values.allowed, elite=elite, table=table)
        return Nested(inner, own), weights

    def review(self, setting: Setting, state: Nested, clock: Clock) -> Nested:
        """Scale the penalties at first, and then update whenever the sampler has settled."""
        waited = jnp.where(state.own.waited < 0, -1, state.own.waited + ROUND)
        period = self.inner.distribution.settling_time * state.inner.batches

        def updated(old: tuple[OuterState, Array]) -> tuple[OuterState, Array]:
            return self._update(setting, old[0], self.inner.summary(setting, state.inner))

        waiting = state.own._replace(waited=waited), jnp.ones_like(state.own.stiffness)
        has_seen = (state.own.table != 0).any()  # not if it has only just been begun anew
        own, widening = sometimes((waited < 0) & has_seen | (waited >= period), updated, waiting)
        return Nested(self.inner.widen(setting, state.inner, widening), own)

    def _update(self, setting: Setting, old: OuterState, run: Summary) -> tuple[OuterState, Array]:
        """Also returns a factor to widen the sampler by.

        One that narrows far ahead of its multipliers is slow to follow them, and they overshoot.
        """
        lagrangian, info = self.lagrangian, jnp.finfo(old.table.dtype)
        smallest, largest = info.tiny * 1e3, jnp.minimum(lagrangian.maximum, info.max / 1e3)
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
        updated = jnp.clip(updated, -info.max / 1e3, info.max / 1e3)
        error = abs(updated - multipliers) / jnp.maximum(penalties, smallest)
        error = jnp.where(error > 100 * info.eps * reach, error, 0)  # not mere rounding
        lagging = (error > spread) & (error > old.error / 2)
        # Once rounding hides the objective, only a stiffer penalty draws the samples closer.
        level = jnp.where(run.trend.level < jnp.inf, run.trend.level, 0)
        is_level = run.trend.band <= _sameness.rounding(setting, level, old.highest, power=1)
        is_infeasible = (run.trend.infeasible_for >= ROUND) & (updated != 0)
        lagging |= is_infeasible & is_level & (jnp.maximum(error, spread) > old.allowed / 2)
        # Small penalties keep the merit well conditioned, so they fall again when they can.
        idle = (error < 0.3 * spread) & (abs(updated) > 1e-5 * penalties * spread)
        lowered = jnp.where(idle, jnp.minimum(penalties / 2, PARAMS.stiffest * balanced), penalties)
        penalties = jnp.where(lagging, penalties * lagrangian.factor, lowered)
        if self.is_firm:
            firm = jnp.maximum(penalties, PARAMS.firmness * old.stiffness * balanced)
            penalties = jnp.where(is_infeasible, firm, penalties)

        is_fresh = old.waited < 0
        first = jnp.where(lagrangian.initial > 0, lagrangian.initial, old.stiffness * balanced)
        penalties = jnp.clip(jnp.where(is_fresh, first, penalties), smallest, largest)
        updated = jnp.where(is_fresh, multipliers, updated)
        if lagrangian.form == "log":
            # The barrier vanishes with its multiplier, so that must stay positive.
            least = penalties * reach * jnp.where(is_fresh, 0.1, info.eps)
            updated = jnp.where(setting.is_ineq, jnp.maximum(updated, least), updated)
        lead = jnp.max(error / reach) / PARAMS.longest_lead
        may_widen = ~is_fresh & (old.widenings < PARAMS.most_widenings)
        widening = jnp.where(may_widen, jnp.clip(lead, 1, PARAMS.largest_widening), 1)
        return old._replace(
            weights=Weights(updated, penalties),
            error=jnp.where(is_fresh, jnp.inf, error),
            waited=jnp.zeros_like(old.waited),
            widenings=old.widenings + (widening > 1).astype(jnp.int32),
        ), widening

    def summary(self, setting: Setting, state: Nested) -> Summary:
        return self.inner.summary(setting, state.inner)._replace(weights=state.own.weights)
