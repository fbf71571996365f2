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
from .._local._run import Reply, Request
from .._methods._strategy import Batch
from .._methods._surrogate._screening import Screening
from .._search import _descent, _generations, _state, loop
from .._search._descent import Descent
from .._search._log import Log
from .._search._plan import DESCENDING, ENDED, Plan
from .._search._state import Search, State

WAITING = -1  # as a stage: for the fused loop to take over
_TINY = 400  # numbers that a step works on
_LIGHT = 2**16

Planned = Packed[tuple[Plan, Array]]  # with the step at which the fused loop takes over


class Carry(NamedTuple):
    state: State
    batch: Batch
    is_moving: Any  # false before the first step too, whose values are ignored


class Pending(NamedTuple):
    """A search whose points await their values."""

    carry: Packed[Carry]
    log: Log
    points: Array  # (starts, point size, samples)
    keys: Array | None  # if the objective is stochastic
    counters: Array  # (3, starts): the stage, the iterations, and the most batches to a descent

    def search(self) -> Search:
        carry = self.carry if _checks.is_traced(self.carry) else jax.device_get(self.carry)
        return Search(carry.unpack().state, None, self.log)


class PendingRuns(NamedTuple):
    """Local searches whose points await their values."""

    carry: Packed[Descent]
    states: Packed[State]
    requests: Request  # of the runs of all starts, along the first axis

    def descent(self) -> Descent:
        return jax.device_get(self.carry).unpack()


@jax.jit
def _ask(plan: Plan, states: State) -> Batch:
    return each(lambda state: jax.tree.map(jnp.asarray, loop.ask(plan, state)), states)


def _step(planned: Planned, carry: Packed[Carry], log: Log, table: Array) -> Pending:
    # Under the user's jit the settings are constants, and folding them would change rounding.
    plan, last_step = jax.lax.optimization_barrier(planned).unpack()
    old = carry.unpack()
    states, log = each(
        functools.partial(loop.tell, plan), old.state, log, old.batch, table, old.is_moving
    )
    stages = jnp.where((states.steps >= last_step) & (states.stage != ENDED), WAITING, states.stage)
    is_moving = (stages != ENDED) & (stages != WAITING) & (stages != DESCENDING)
    batch, has_runs = _ask(plan, states), plan.has_restarts and plan.solver is not None
    left = (
        states.proposes_at - states.nit + 1 if has_runs else states.nit * 0 + _limits.MAX_DRAWS // 2
    )
    return Pending(
        carry=pack(Carry(states, batch, is_moving), leading_axes=1),
        log=log,
        points=batch.points,
        keys=each(functools.partial(_state.noise_key, plan), states),
        counters=jnp.stack(
            [stages, states.nit, jnp.maximum(left, 1) if plan.sampler else 0 * left + 1]
        ),
    )


def _asked(plan: Plan, descents: Descent) -> tuple[Packed[Descent], Request]:
    requests = each(functools.partial(_descent.ask, plan), descents)
    flat = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), requests)
    return pack(descents, leading_axes=1), flat


def _begin_runs(planned: Planned, carry: Packed[Carry], unfinished: Descent | None) -> PendingRuns:
    (plan, last_step), states = planned.unpack(), carry.unpack().state
    states = states._replace(stage=jnp.where(states.steps >= last_step, ENDED, states.stage))
    descents, requests = _asked(
        plan, each(functools.partial(_descent.begin, plan), states, unfinished)
    )
    return PendingRuns(descents, pack(states, leading_axes=1), requests)


def _step_runs(
    planned: Planned, runs: PendingRuns, log: Log | None, replies: Reply
) -> tuple[Packed[Descent], Request, Log]:
    plan = planned.unpack()[0]
    by_start = jax.tree.map(
        lambda leaf: leaf.reshape(plan.num_starts, plan.num_runs, *leaf.shape[1:]),
        (runs.requests, replies),
    )
    states, descents = runs.states.unpack(), runs.carry.unpack()
    descents, log = each(
        functools.partial(_descent.tell, plan), states, descents, log or Log(None, None), *by_start
    )
    return *_asked(plan, descents), log


def _finish(planned: Planned, carry: Packed[Carry], descents: Packed[Descent]) -> Packed[Carry]:
    plan, (states, batch, is_moving) = planned.unpack()[0], carry.unpack()
    descent = descents.unpack()
    finished = each(functools.partial(_generations.finish, plan), states, descent)
    states = finished if plan.num_starts == 1 else select(descent.is_open, finished, states)
    return pack(Carry(states, batch, is_moving & False), leading_axes=1)


_traced_step = jax.jit(_step)
_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


@functools.cache
def _compiled(fun: Callable[..., Any], is_small: bool, is_tiny: bool, donated: Any = ()) -> Any:
    return tuned_jit(fun, is_small, is_tiny=is_tiny, donate_argnums=donated)


class Stepper:
    """Runs the compiled steps of one plan, for the host driver and for an `Optimizer`.

    Unless it `consumes`, a step leaves the log that it was given intact.
    """

    def __init__(self, plan: Plan, consumes: bool, last_step: int = _limits.MAX_ITERATIONS) -> None:
        self.plan, self.packed, self._consumes = (
            plan,
            pack((plan, np.array(last_step, np.int32))),
            consumes,
        )
        size = plan.domain.layout.size + plan.setting.num_constraints
        has_model = isinstance(plan.sampler, Screening)
        is_tiny = plan.num_starts * (plan.width + size) * size <= _TINY and not has_model
        self._options = plan.is_small or plan.has_restarts, is_tiny
        # A program that runs once a generation is seldom worth optimising.
        self._is_light = plan.num_starts * plan.num_runs * size**2 <= _LIGHT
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
        """Take in the values of the pending points, and return the next points.

        `table` is starts x values x samples: the objective, then the constraints.
        """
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
        return np.zeros((plan.num_starts, plan.num_values, plan.width), plan.domain.dtype)

    def begin_runs(self, pending: Pending, unfinished: Descent | None) -> PendingRuns:
        """The local searches of every start that is at the stage `DESCENDING`."""
        if unfinished is not None and not unfinished.is_open.any():
            unfinished = None
        return _compiled(_begin_runs, True, self._is_light)(self.packed, pending.carry, unfinished)

    def tell_runs(
        self, pending: Pending, runs: PendingRuns, replies: Reply
    ) -> tuple[Pending, PendingRuns]:
        """One step of the local searches. Only those of `Local` write to the history."""
        log = pending.log if self.plan.is_local else None
        step = _compiled(_step_runs, *self._options)
        carry, requests, new_log = step(self.packed, runs, log, replies)
        return pending._replace(log=new_log if log else pending.log), PendingRuns(
            carry, runs.states, requests
        )

    def finish(self, pending: Pending, runs: PendingRuns) -> Pending:
        """End the generation of the starts whose local searches are over."""
        carry = _compiled(_finish, True, self._is_light)(self.packed, pending.carry, runs.carry)
        return self._step(carry, pending.log, self._no_values, is_eager=True)
