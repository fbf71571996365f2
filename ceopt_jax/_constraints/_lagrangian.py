"""The augmented Lagrangian: the merit that ranks samples, and the outer update behind it.

Constraint values come as one array, inequalities first, with a row per constraint.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._base._trees import STATIC
from .._kernels import _cpu
from .._kernels._loops import sometimes

_FIRST_STIFFNESS, _STIFFEST = 10.0, 1e4
_LONGEST_LEAD = 3.0  # of a constraint's error over its spread, before the search is widened
_FIRMNESS = 0.03
_LARGEST_WIDENING = 30.0
_MOST_WIDENINGS = 40  # so that a search with no feasible point still closes in on the nearest


@dataclass(frozen=True)
class Penalty:
    """Settings of the augmented Lagrangian, which keeps a penalty and a multiplier per constraint.

    Samples are ranked by `f + sum_j t_j`. An equality adds `l h + p h^2 / 2`, for its multiplier
    `l` and penalty `p`; an inequality adds the term that `form` names.

    Args:
        form: `"max"`: as for an equality, with `h = max(g, -l / p)`. `"log"`: the paper's shifted
            barrier `-l s log(1 - g / s)` with `s = l / p`, continued by a parabola past `s / 2`.
        initial: The first penalty. `None` scales each from the spread of the first samples.
        factor: What a penalty is multiplied by when its violation does not fall. `None`: 4 for
            `Adaptive` and 100 for `Classic`.
        maximum: A cap on every penalty. `None`: as large as the dtype safely allows.
    """

    form: Literal["max", "log"] = "max"
    initial: float | None = None
    factor: float | None = None
    maximum: float | None = None

    def __post_init__(self) -> None:
        self._check()

    def _check(self) -> Any:
        _checks.one_of("Penalty form", self.form, ("max", "log"))
        checks = [
            ("initial", lambda p: (p > 0) & (p < np.inf), "a positive, finite number"),
            ("factor", lambda p: (p >= 1) & (p < np.inf), "a finite number of at least 1"),
            ("maximum", lambda p: p > 0, "a positive number"),
        ]
        valid = _checks.all_hold(
            _checks.number(f"Penalty {name}", getattr(self, name), holds, expected)
            for name, holds, expected in checks
            if getattr(self, name) is not None
        )
        if self.initial is None or self.maximum is None:
            return valid
        message = "Penalty initial = {0} is above maximum = {1}"
        return valid & _checks.require(lambda a, b: a <= b, message, self.initial, self.maximum)


class Weights(NamedTuple):
    multipliers: Array
    penalties: Array  # unless the user set them, zero until they are scaled from the samples


class State(NamedTuple):
    weights: Weights
    error: Array  # each constraint's distance from complementarity at the last update
    waited: Array  # iterations since then; negative before the first
    widenings: Array  # how often this run has been widened
    stiffness: Array  # the first penalties, as a multiple of the balanced ones
    fun: Array  # the last batch's values
    constraints: Array
    elite: Array  # and the weights of its samples


class Shortfall(NamedTuple):
    is_infeasible: Array  # no sample of the last round was within the tolerances
    is_level: Array  # the merits differ by rounding alone


def _spread(values: Array) -> Array:
    """Per row, about the deviation of normal values, but unmoved by a few enormous ones.

    It is the geometric mean of the differences between samples, and zero for a flat row.
    """
    gaps = abs(values - jnp.roll(values, 1, axis=1))
    usable = (gaps > 0) & (gaps < jnp.inf)
    count = usable.sum(axis=1).astype(values.dtype)
    logs = _cpu.own_pass(_cpu.log, jnp.where(usable, gaps, 1)).sum(axis=1)
    return jnp.where(count > 0, 4 / 3 * jnp.exp(logs / jnp.maximum(count, 1)), 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lagrangian:
    """A `Penalty` fitted to one problem. A zero `initial` stands for `None`."""

    form: str = field(metadata=STATIC)
    num_ineq: int = field(metadata=STATIC)
    num_eq: int = field(metadata=STATIC)
    # Penalties grow as an infeasible run narrows. That spares iterations where the population is
    # large enough to learn the steeper merit at once.
    is_firm: bool = field(metadata=STATIC)
    initial: Array
    factor: Array
    maximum: Array

    @classmethod
    def of(
        cls, penalty: Penalty, default_factor: float, is_firm: bool, dtype: np.dtype
    ) -> "Lagrangian":
        """With no constraints yet: they are counted when the functions are traced."""
        given = (penalty.initial, penalty.factor, penalty.maximum)
        numbers = (
            _checks.cast(default if value is None else value, dtype)
            for value, default in zip(given, (0, default_factor, np.inf), strict=True)
        )
        return cls(penalty.form, 0, 0, is_firm, *numbers)

    @property
    def size(self) -> int:
        return self.num_ineq + self.num_eq

    @property
    def is_ineq(self) -> np.ndarray:
        return np.arange(self.size) < self.num_ineq

    def start(self, num_samples: int) -> State:
        zeros = jnp.zeros(self.size, self.initial.dtype)
        return State(
            weights=Weights(zeros, zeros + self.initial),
            error=zeros + jnp.inf,
            waited=jnp.full((), -1, jnp.int32),
            widenings=jnp.zeros((), jnp.int32),
            stiffness=jnp.full((), _FIRST_STIFFNESS, zeros.dtype),
            fun=jnp.zeros(num_samples, zeros.dtype),
            constraints=jnp.zeros((self.size, num_samples), zeros.dtype),
            elite=jnp.zeros(num_samples, zeros.dtype),
        )

    def terms(self, weights: Weights, constraints: Array) -> tuple[Array, Array]:
        """Each constraint's term of the merit, and its slope: the next multiplier."""
        info = jnp.finfo(constraints.dtype)
        multipliers = weights.multipliers[:, None]
        penalties = jnp.maximum(weights.penalties, info.tiny)[:, None]
        is_ineq, shift = self.is_ineq[:, None], multipliers / penalties
        held = jnp.where(is_ineq & (constraints < -shift), -shift, constraints)
        value = held * (multipliers + penalties * held / 2)
        slope = multipliers + penalties * held
        if self.form == "max":
            return value, jnp.where(is_ineq & (constraints <= -shift), 0, slope)
        shift = jnp.maximum(shift, info.tiny)
        beyond = jnp.maximum(constraints - shift / 2, 0)
        ratio = jnp.clip(constraints / shift, -info.max, 0.5)
        barrier = 2 * beyond * (multipliers + penalties * beyond)
        barrier -= multipliers * shift * jnp.log1p(-ratio)
        barrier_slope = multipliers / (1 - ratio) + 4 * penalties * beyond
        return jnp.where(is_ineq, barrier, value), jnp.where(is_ineq, barrier_slope, slope)

    def merit(self, weights: Weights, fun: Array, constraints: Array) -> Array:
        return fun + self.terms(weights, constraints)[0].sum(axis=0)

    def update(
        self, state: State, elapsed: int, period: Array, tolerances: Array, shortfall: Shortfall
    ) -> tuple[State, Array]:
        """The outer step: scale the penalties at first, and then update once a `period`.

        Also returns a factor to widen the search by. One that narrows far ahead of its
        multipliers is slow to follow them, and they overshoot meanwhile.
        """
        waited = jnp.where(state.waited < 0, -1, state.waited + elapsed)
        waiting = state._replace(waited=waited), jnp.ones_like(state.stiffness)
        is_due = (waited < 0) | (waited >= period)
        return sometimes(is_due, lambda own: self._step(own[0], tolerances, shortfall), waiting)

    def _step(self, state: State, tolerances: Array, shortfall: Shortfall) -> tuple[State, Array]:
        info = jnp.finfo(state.fun.dtype)
        smallest, largest = info.tiny * 1e3, jnp.minimum(self.maximum, info.max / 1e3)
        spreads = _spread(jnp.concatenate([state.fun[None], state.constraints]))
        objective_spread, spread = jnp.where(spreads[0] > 0, spreads[0], 1), spreads[1:]
        constraints = jnp.clip(state.constraints, -info.max, info.max)
        at_elite = jnp.where(state.elite[None] > 0, constraints * state.elite[None], 0).sum(axis=1)
        at_elite = jnp.where(jnp.isnan(at_elite), 0, at_elite)
        reach = jnp.where(spread > 0, spread, jnp.where(at_elite == 0, 1, abs(at_elite)))
        # At this penalty, a constraint's term varies across the samples as the objective does.
        balanced = objective_spread / reach / reach

        multipliers, penalties = state.weights
        updated = self.terms(state.weights, at_elite[:, None])[1][:, 0]
        updated = jnp.clip(updated, -info.max / 1e3, info.max / 1e3)
        error = abs(updated - multipliers) / jnp.maximum(penalties, smallest)
        error = jnp.where(error > 100 * info.eps * reach, error, 0)  # not mere rounding
        # Small penalties keep the merit well conditioned, so they fall again when they can.
        lagging = (error > spread) & (error > state.error / 2)
        # Once rounding hides the objective, only a stiffer penalty draws the samples closer.
        is_pinched = shortfall.is_infeasible & shortfall.is_level
        lagging |= is_pinched & (updated != 0) & (jnp.maximum(error, spread) > tolerances / 2)
        idle = (error < 0.3 * spread) & (abs(updated) > 1e-5 * penalties * spread)
        raised = penalties * self.factor
        lowered = jnp.minimum(penalties / 2, _STIFFEST * balanced)
        penalties = jnp.where(lagging, raised, jnp.where(idle, lowered, penalties))

        if self.is_firm:
            firm = jnp.maximum(penalties, _FIRMNESS * state.stiffness * balanced)
            penalties = jnp.where(shortfall.is_infeasible & (updated != 0), firm, penalties)
        is_fresh = state.waited < 0
        first = jnp.where(self.initial > 0, self.initial, state.stiffness * balanced)
        penalties = jnp.clip(jnp.where(is_fresh, first, penalties), smallest, largest)
        updated = jnp.where(is_fresh, multipliers, updated)
        if self.form == "log":
            # The barrier vanishes with its multiplier, so that must stay positive.
            least = penalties * reach * jnp.where(is_fresh, 0.1, info.eps)
            updated = jnp.where(self.is_ineq, jnp.maximum(updated, least), updated)
        lead = jnp.max(error / reach) / _LONGEST_LEAD
        may_widen = ~is_fresh & (state.widenings < _MOST_WIDENINGS)
        widening = jnp.where(may_widen, jnp.clip(lead, 1, _LARGEST_WIDENING), 1)
        stepped = state._replace(
            widenings=state.widenings + (widening > 1).astype(jnp.int32),
            weights=Weights(updated, penalties),
            error=jnp.where(is_fresh, jnp.inf, error),
            waited=jnp.zeros_like(state.waited),
        )
        return stepped, widening
