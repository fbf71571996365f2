"""The steps of the fused loop as programs of their own, between which Python evaluates.

They depend on shapes alone, so an edited objective does not compile them again. Their state is
packed, since a call pays for each array that it passes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks, _limits
from .._base._trees import each, select
from .._kernels._packing import Packed, pack
from .._kernels._platform import tuned_jit
from .._local._newton import Newton
from .._search import _loop, _state
from .._search._log import Log
from .._search._loop import Search
from .._search._plan import Plan
from .._search._state import ENDED, PAUSED, SAMPLING, Refinement, State
from .._strategy._protocol import Batch, next_review

WAITING = 3  # as a phase: for the fused loop to take over
_TINY = 400  # numbers that a step works on


class Carry(NamedTuple):
    state: State
    batch: Batch
    is_moving: Any  # false before the first step too, whose values are ignored


class Pending(NamedTuple):
    """A search whose points await their values."""

    carry: Packed[Carry]
    log: Log
    points: Array  # islands of all starts x variables x samples
    keys: Array | None  # if the objective is stochastic
    counters: Array  # the phase of each start, and its iterations

    def search(self) -> Search:
        carry = self.carry if _checks.is_traced(self.carry) else jax.device_get(self.carry)
        return Search(carry.unpack().state, None, self.log)


class LocalPending(NamedTuple):
    """Local searches whose points await their values."""

    carry: Packed[tuple[Refinement, Array]]
    points: Array  # islands of all starts x variables x points
    is_running: Array  # for each of those islands


def _by_island(points: Array) -> Array:
    return points.reshape(-1, *points.shape[-2:])


def _by_start(table: Array, points: Array) -> Array:
    return table.reshape(*points.shape[:-2], *table.shape[1:])


@jax.jit
def _ask(plan: Plan, states: State) -> Batch:
    return each(lambda state: jax.tree.map(jnp.asarray, _state.ask(plan, state)), states)


def _step(
    packed: Packed[tuple[Plan, Array]], carry: Packed[Carry], log: Log, table: Array
) -> Pending:
    # Under the user's jit the settings are constants, and folding them would change rounding.
    plan, last_step = jax.lax.optimization_barrier(packed).unpack()

    def step(
        old: State, batch: Batch, is_moving: Array, log: Log, table: Array
    ) -> tuple[State, Log]:
        state, log = _loop.tell(plan, old, log, batch, table, is_moving)
        if plan.strategy.has_reviews:
            state = select(state.nit == next_review(old.nit), _state.review(plan, state), state)
        return _state.with_phase(plan, select(is_moving, state, old)), log

    old = carry.unpack()
    states, log = each(step, *old, log, _by_start(table, old.batch.points))
    # A pause belongs to the engine that sampled up to it.
    is_late = states.steps - (states.phase == PAUSED).astype(jnp.int32) >= last_step
    phases, batch = (
        jnp.where(is_late & (states.phase != ENDED), WAITING, states.phase),
        _ask(plan, states),
    )
    return Pending(
        carry=pack(Carry(states, batch, phases == SAMPLING), leading_axes=1),
        log=log,
        points=_by_island(batch.points),
        keys=each(lambda state: _loop.noise_key(plan, state), states),
        counters=jnp.stack([phases, states.nit]),
    )


def _asked(plan: Plan, refinements: Refinement) -> LocalPending:
    def ask(refinement: Refinement) -> Array:
        local = plan.local
        assert local is not None
        return plan.strategy.islands.each(
            lambda own: local.ask(plan.setting, own), refinement.islands
        )

    points = each(ask, refinements)
    carry = pack((refinements, points), leading_axes=1)
    return LocalPending(carry, _by_island(points), refinements.islands.is_running.ravel())


def _begin_local(
    packed: Packed[tuple[Plan, Array]], carry: Packed[Carry], kept: Any
) -> LocalPending:
    (plan, last_step), states = packed.unpack(), carry.unpack().state
    states = states._replace(phase=jnp.where(states.steps > last_step, ENDED, states.phase))
    return _asked(plan, kept or each(lambda state: _state.begin_refinement(plan, state), states))


def _step_local(
    packed: Packed[tuple[Plan, Array]], carry: Packed[Any], table: Array
) -> LocalPending:
    plan, (refinements, points) = packed.unpack()[0], carry.unpack()

    def step(old: Refinement, points: Array, table: Array) -> Refinement:
        local = plan.local
        assert isinstance(local, Newton)
        islands = plan.strategy.islands.each(
            lambda *own: local.tell(plan.setting, *own), old.islands, points, table
        )
        new = _state.refined(plan, old, islands)
        return new if plan.num_starts == 1 else select(old.running > 0, new, old)

    return _asked(plan, each(step, refinements, points, _by_start(table, points)))


def _resume(
    packed: Packed[tuple[Plan, Array]], carry: Packed[Carry], local: Packed[Any]
) -> Packed[Carry]:
    plan, (states, batch, is_moving), refinements = (
        packed.unpack()[0],
        carry.unpack(),
        local.unpack()[0],
    )
    resumed = each(lambda *own: _state.resume(plan, *own), states, refinements)
    states = resumed if plan.num_starts == 1 else select(refinements.is_open, resumed, states)
    return pack(Carry(states, batch, is_moving & False), leading_axes=1)


_traced_step = jax.jit(_step)
_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


@functools.cache
def _compiled(fun: Callable[..., Any], is_small: bool, is_tiny: bool, donated: Any = ()) -> Any:
    return tuned_jit(fun, is_small, is_tiny=is_tiny, donate_argnums=donated)


class Stepper:
    """Unless it `consumes`, a step leaves the log that it was given intact."""

    def __init__(self, plan: Plan, consumes: bool, last_step: int = _limits.MAX_ITERATIONS) -> None:
        self.plan, self.packed, self._consumes = (
            plan,
            pack((plan, np.array(last_step, np.int32))),
            consumes,
        )
        size = plan.domain.layout.size + plan.setting.num_constraints
        is_tiny = (
            plan.num_starts * (plan.width + size) * size <= _TINY and plan.method != "Surrogate"
        )
        self._options = plan.is_small, is_tiny
        self._eager_step = _compiled(_step, *self._options, 2)

    def keep_on_device(self) -> None:
        self.packed = jax.device_put(self.packed)

    def ask(self, search: Search, is_eager: bool = True) -> Pending:
        """The first points of a search that is new or resumed."""
        shapes = _ask.eval_shape(self.plan, search.state)
        batch = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        carry = pack(
            Carry(search.state, batch, np.zeros(self.plan.num_starts, bool)), leading_axes=1
        )
        return self._step(carry, search.log, self._no_values, is_eager)

    def tell(self, pending: Pending, table: Any, is_eager: bool = True) -> Pending:
        """`table` is islands x values x samples: the objective, then the constraints."""
        return self._step(pending.carry, pending.log, table, is_eager)

    def _step(self, carry: Any, log: Log, table: Any, is_eager: bool) -> Pending:
        if not is_eager:
            return _traced_step(self.packed, carry, log, table)
        # A copy, since a second program that did not donate would round differently.
        log = log if self._consumes or not jax.tree.leaves(log) else _copy(log)
        return self._eager_step(self.packed, carry, log, table)

    @functools.cached_property
    def _no_values(self) -> np.ndarray:
        plan = self.plan
        shape = (plan.num_starts * plan.num_islands, plan.num_values, plan.strategy.num_samples)
        return np.zeros(shape, plan.domain.dtype)

    def begin_local(self, pending: Pending, kept: Refinement | None = None) -> LocalPending:
        """`kept` holds the local searches that a checkpoint was saved in the middle of."""
        return _compiled(_begin_local, True, True)(self.packed, pending.carry, kept)

    def tell_local(self, local: LocalPending, table: Any) -> LocalPending:
        return _compiled(_step_local, *self._options)(self.packed, local.carry, table)

    def resume(self, pending: Pending, local: LocalPending) -> Pending:
        carry = _compiled(_resume, True, True)(self.packed, pending.carry, local.carry)
        return self._step(carry, pending.log, self._no_values, is_eager=True)
