"""L-BFGS or an optax optimiser, on the same augmented Lagrangian as the search.

Steps are taken before the fold, in units of the box's width, so every point is within bounds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._trees import select
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._constraints._lagrangian import Weights, terms
from .._space._fold import fold, margin_for, unfold
from .._strategy import _sameness
from .._strategy._protocol import Scales
from .._strategy._setting import Setting
from ._protocol import LocalResult, LocalSearch, LocalStart, Objective


class Params(NamedTuple):
    sufficient_decrease: float = 1e-4  # Armijo's, as in Nocedal and Wright
    first_step: float = 1e-3  # of the box
    most_shortenings: int = 12  # by a factor of four each, which exhausts float32
    most_updates: int = 30  # of the multipliers
    line_search_allowance: int = 50  # above the most steps of optax's own line searches


PARAMS = Params()


class _Trial(NamedTuple):
    position: Array
    merit: Array
    gradient: Array
    constraints: Array
    fun: Array


class FirstOrderState(NamedTuple):
    origin: Array  # a point
    here: _Trial
    direction: Array
    shortenings: Array  # of the current step; -1 when `here` must be evaluated anew
    optimizer: Any
    weights: Weights
    error: Array  # of the constraints at the last multiplier update
    updates: Array
    steepest: Array
    is_done: Array
    best: Point
    scales: Scales
    evals: Array
    max_evals: Array

    @property
    def is_running(self) -> Array:
        return ~self.is_done & (self.evals < self.max_evals)


def _line_search_evals(state: Any) -> list[Array]:
    import optax

    found = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
    return [jnp.asarray(count, jnp.int32) for _, count in found]


def _transformation(optimizer: Any) -> Any:
    """`optimizer` is an optax one, whose steps are taken as they come, or `True` for L-BFGS."""
    import optax  # slow to import, and only polishing needs it

    if optimizer is True:
        # optax's line searches keep their trial points to themselves, and the best may be one.
        optimizer = optax.lbfgs(memory_size=20, linesearch=None)
    return optax.with_extra_args_support(optimizer)


@dataclass(frozen=True)
class FirstOrder(LocalSearch):
    optimizer: Any
    form: str  # of the Lagrangian
    needs_objective = True  # for the line search of an optax optimiser

    def _terms(self, setting: Setting, weights: Weights, constraints: Array) -> tuple[Array, Array]:
        values, gradients = terms(self.form, weights, constraints[:, None], setting.is_ineq)
        return values[:, 0], gradients[:, 0]

    def init(self, setting: Setting, start: LocalStart) -> FirstOrderState:
        domain = setting.domain
        zeros, none = (
            jnp.zeros_like(domain.centre),
            jnp.zeros(setting.num_constraints, domain.dtype),
        )
        optimizer = _transformation(self.optimizer).init(zeros)
        allowance = PARAMS.line_search_allowance if _line_search_evals(optimizer) else 0
        return FirstOrderState(
            origin=start.best.x,
            here=_Trial(zeros, start.best.fun, zeros, none, start.best.fun),
            direction=zeros,
            shortenings=jnp.int32(-1),
            optimizer=optimizer,
            weights=start.weights or Weights(none, none),
            error=none + jnp.inf,
            updates=jnp.int32(0),
            steepest=jnp.zeros((), domain.dtype),
            is_done=jnp.zeros((), bool),
            best=start.best,
            scales=start.scales,
            evals=jnp.int32(0),
            max_evals=jnp.minimum(start.max_evals, most_evals(domain.layout.size)) - allowance,
        )

    def _free(self, setting: Setting, state: FirstOrderState) -> tuple[Array, Array]:
        """The fold's margin, and the origin before the fold."""
        domain, margin = setting.domain, margin_for(setting.domain, setting.domain.spread)
        return margin, unfold(domain, margin, domain.coordinates(state.origin))

    def _point(self, setting: Setting, state: FirstOrderState, position: Array) -> Array:
        domain, size, (margin, origin) = setting.domain, len(position), self._free(setting, state)
        values = domain.values(fold(domain, margin, (origin + position * domain.scale)[:, None]))
        reals = jnp.where(domain.is_real, values[:, 0], state.origin[:size])
        return jnp.concatenate([reals, state.origin[size:]])

    def _move(self, state: FirstOrderState) -> Array:
        return jnp.where(state.shortenings < 0, 0, state.direction)

    def ask(self, setting: Setting, state: FirstOrderState) -> Array:
        return self._point(setting, state, state.here.position + self._move(state))[:, None]

    def step(
        self, setting: Setting, state: FirstOrderState, objective: Objective
    ) -> tuple[FirstOrderState, Array]:
        domain, allowed = setting.domain, setting.allowed_violations(state.scales.constraints)

        def measure(position: Array) -> tuple[Array, Point]:
            x = self._point(setting, state, position)
            fun, constraints = objective.evaluate(x)
            point = _feasibility.judge(x, fun, constraints, setting.num_ineq, allowed)
            return fun + self._terms(setting, state.weights, constraints)[0].sum(), point

        position = state.here.position + self._move(state)
        (merit, point), gradient = jax.value_and_grad(measure, has_aux=True)(position)
        gradient = jnp.where(domain.is_real, gradient, 0)
        trial = _Trial(position, merit, gradient, point.constraints, point.fun)
        new = self._line_search(setting, state, trial, lambda position: measure(position)[0])
        new = new._replace(best=_feasibility.better(point, state.best))

        origin = self._free(setting, state)[1]
        resolution = setting.eps * jnp.maximum(abs(origin), setting.eps * domain.scale)
        is_settled = (abs(new.direction * domain.scale) <= resolution).all()
        is_settled |= new.shortenings > PARAMS.most_shortenings
        if setting.num_constraints:
            is_settled |= new.evals >= (new.updates + 1) * (50 + 20 * domain.layout.size)
        table = jnp.append(point.fun, point.constraints)[:, None]
        return select(is_settled, self._update_weights(setting, new, allowed), new), table

    def _line_search(
        self, setting: Setting, state: FirstOrderState, trial: _Trial, merit_at: Any
    ) -> FirstOrderState:
        here, move, is_anew = state.here, self._move(state), state.shortenings < 0
        backtracks, optimizer = self.optimizer is True, _transformation(self.optimizer)
        is_finite = jnp.isfinite(trial.merit) & jnp.isfinite(trial.gradient).all()
        slope, end_slope = jnp.sum(here.gradient * move), jnp.sum(trial.gradient * move)
        # Where values differ only by rounding, the gradients still tell whether the step helped.
        is_level = trial.merit <= here.merit + 8 * setting.eps * abs(here.merit)
        is_level &= abs(end_slope) < -0.9 * slope
        has_fallen = trial.merit < here.merit + PARAMS.sufficient_decrease * slope
        is_taken = is_finite & (is_anew | has_fallen | is_level | (not backtracks))

        memory = select(is_anew & backtracks, optimizer.init(move), state.optimizer)
        safe = jnp.where(is_finite, trial.gradient, 0)
        # optax mixes dtypes, which is no business of a user who has made promotion strict.
        with jax.numpy_dtype_promotion("standard"):
            direction, memory = optimizer.update(
                safe, memory, trial.position, value=trial.merit, grad=safe, value_fn=merit_at
            )
        direction, steepness = direction.astype(safe.dtype), jnp.sqrt(jnp.sum(safe**2))
        if backtracks:
            downhill = (
                -PARAMS.first_step * safe / jnp.maximum(steepness, jnp.finfo(safe.dtype).tiny)
            )
            direction = jnp.where(is_anew | ~(jnp.sum(direction * safe) < 0), downhill, direction)
        taken = state._replace(
            here=trial,
            direction=direction,
            shortenings=jnp.zeros_like(state.shortenings),
            optimizer=memory,
            steepest=jnp.maximum(state.steepest, steepness),
        )
        shortened = state._replace(direction=0.25 * move, shortenings=state.shortenings + 1)
        return select(is_taken, taken, shortened)._replace(
            evals=sum(_line_search_evals(memory), state.evals + 1), is_done=is_anew & ~is_finite
        )

    def _update_weights(
        self, setting: Setting, state: FirstOrderState, allowed: Array
    ) -> FirstOrderState:
        """The outer step, once the search has settled for the current multipliers."""
        (multipliers, penalties), info = state.weights, jnp.finfo(setting.domain.dtype)
        updated = self._terms(setting, state.weights, state.here.constraints)[1]
        change = abs(updated - multipliers)
        error = change / jnp.maximum(penalties, info.tiny)
        is_close = (error <= 1e-3 * allowed) | (change <= 1e3 * info.eps * abs(updated))
        is_lagging = ~is_close & (error > state.error / 4) & (penalties < info.max / 1e4)
        return state._replace(
            shortenings=jnp.full_like(state.shortenings, -1),
            weights=Weights(updated, jnp.where(is_lagging, 10 * penalties, penalties)),
            error=error,
            updates=state.updates + 1,
            is_done=state.is_done | is_close.all() | (state.updates >= PARAMS.most_updates),
        )

    def result(self, setting: Setting, state: FirstOrderState) -> LocalResult:
        here, best, allowed = (
            state.here,
            state.best,
            setting.allowed_violations(state.scales.constraints),
        )
        is_stationary = jnp.sqrt(jnp.sum(here.gradient**2)) < setting.eps**0.4 * state.steepest
        is_met = jnp.all(_feasibility.violations(here.constraints, setting.num_ineq) <= allowed)
        multipliers, fun = state.weights.multipliers, _sameness.feasible_value(best)
        precision = _sameness.precision(setting, fun, state.scales.highest)
        precision += jnp.sum(allowed * abs(multipliers))
        is_at_best = here.fun <= fun + 2 * precision
        is_converged = state.is_done & is_stationary & is_met & is_at_best
        return LocalResult(
            best, state.scales, state.evals > 0, is_converged, precision, multipliers
        )


def most_evals(size: int) -> int:
    return 2000 + 100 * min(size, 100)
