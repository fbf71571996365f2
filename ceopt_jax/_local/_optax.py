"""A user's optax optimiser as a local solver. Its steps are taken as they come, within bounds."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._base._types import OptaxOptimizer, PyTree
from .._tolerances._setting import Setting
from . import _probe
from ._probe import Trial
from ._protocol import InnerSolver, Linearisation, Optimum

_LONGEST_LINE_SEARCH = 50  # above the most steps of any in optax
_LEVEL = 0.4  # a power of eps: the share of its steepest gradient that a run may end with
# A first-order method takes far more steps than ours do. Only so many variables add to them.
_STEPS, _STEPS_PER_VARIABLE, _MOST_COUNTED = 2000, 100, 100


class OptaxState(NamedTuple):
    x: Array  # the point to evaluate next
    evaluated: Array  # the last point
    origin: Array  # (n,): the search coordinates where it began
    optimizer: PyTree  # optax's state
    value: Array  # at the last point
    residual: Array  # the norm of the gradient there, without what the bounds hold
    steepest: Array  # the largest such norm so far
    is_accepted: Array  # the last point had finite values
    is_done: Array


def _line_search_evals(state: PyTree) -> list[Array]:
    import optax  # slow to import, and only this solver needs it

    found = optax.tree_utils.tree_get_all_with_path(state, "num_linesearch_steps")
    return [jnp.asarray(count, jnp.int32) for _, count in found]


@dataclass(frozen=True)
class Optax(InnerSolver[OptaxState]):
    """The optimiser's parameters are the distance from the start, in widths of the box."""

    optimizer: OptaxOptimizer | None = None

    @property
    def _transformation(self) -> OptaxOptimizer:
        import optax

        return optax.with_extra_args_support(self.optimizer)

    def init(self, setting: Setting, x: Array, lengths: Array) -> OptaxState:
        origin, no = setting.domain.coordinates(x), jnp.zeros((), bool)
        optimizer, zero = self._transformation.init(0 * origin), jnp.zeros((), origin.dtype)
        return OptaxState(x, x, origin, optimizer, zero, zero, zero, no, no)

    def tell(self, setting: Setting, state: OptaxState, at: Linearisation) -> OptaxState:
        domain, (position, values, (gradient,)) = setting.domain, Trial.of(setting, state.x, at)
        widths = jnp.where(domain.is_real, domain.scale, 1)
        is_finite = jnp.isfinite(values[0]) & jnp.isfinite(gradient).all()
        is_held = jnp.where(gradient > 0, position <= domain.lower, position >= domain.upper)
        gradient = jnp.where(is_finite & ~is_held, gradient * widths, 0)

        def point(parameters: Array) -> Array:
            moved = jnp.clip(state.origin + parameters * widths, domain.lower, domain.upper)
            return _probe.point_at(setting, moved, state.x)

        def value_at(parameters: Array) -> Array:
            assert at.evaluate is not None
            return at.evaluate(point(parameters))[0]

        parameters = (position - state.origin) / widths
        given = {"value": values[0], "grad": gradient, "value_fn": value_at}
        # optax mixes dtypes, which is no business of a user who has made promotion strict.
        with jax.numpy_dtype_promotion("standard"):
            step, optimizer = self._transformation.update(
                gradient, state.optimizer, parameters, **given
            )
        step, residual = step.astype(gradient.dtype), jnp.sqrt(jnp.sum(gradient**2))
        resolution = setting.eps * jnp.maximum(abs(position), setting.eps * widths)
        return OptaxState(
            x=point(parameters + jnp.where(jnp.isfinite(step), step, 0)),
            evaluated=state.x,
            origin=state.origin,
            optimizer=optimizer,
            value=values[0],
            residual=jnp.where(is_finite, residual, jnp.inf),
            steepest=jnp.maximum(state.steepest, residual),
            is_accepted=is_finite,
            is_done=~is_finite | jnp.all(abs(step * widths) <= resolution),
        )

    def optimum(self, setting: Setting, state: OptaxState) -> Optimum:
        is_converged = state.is_done & (state.residual < setting.eps**_LEVEL * state.steepest)
        none = state.origin[:0]
        return Optimum(is_converged, state.value, 0 * state.steepest, none, state.evaluated, none)

    def most_steps(self, size: int) -> int:
        return _STEPS + _STEPS_PER_VARIABLE * min(size, _MOST_COUNTED)

    @property
    def most_extra_evals(self) -> int:
        return _LONGEST_LINE_SEARCH

    def extra_evals(self, state: OptaxState) -> Array | int:
        return sum(_line_search_evals(state.optimizer))

    def residual(self, setting: Setting, state: OptaxState) -> Array:
        """Return the norm of the gradient, without what the bounds hold."""
        return state.residual

    def resumed(self, setting: Setting, state: OptaxState) -> OptaxState:
        """Return the state from which to go on after a change of the objective."""
        return state._replace(is_done=jnp.zeros_like(state.is_done))
