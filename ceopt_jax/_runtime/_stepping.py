"""The stepped way of running: Python alternates between a compiled step and the objective.

The step depends on shapes alone, so an edited objective does not compile it again.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._kernels._packing import Packed, pack
from .._kernels._platform import tuned_jit
from .._search import _loop
from .._search._log import Log
from .._search._loop import Search
from .._search._plan import Plan
from .._search._state import Batch, State


class Carry(NamedTuple):
    states: State
    batch: Batch
    is_moving: Any  # false before the first step too, whose values are ignored


class Pending(NamedTuple):
    """A search whose points await their values."""

    carry: Packed[Carry]
    log: Log
    points: Array  # lanes of all starts x variables x samples
    keys: Array | None  # if the objective is stochastic
    is_running: Array
    is_waiting: Array | None  # for descents

    def search(self) -> Search:
        carry = self.carry if _checks.is_traced(self.carry) else jax.device_get(self.carry)
        return Search(carry.unpack().states, self.log)


_ask = jax.jit(_loop.ask)


def _step(packed_plan: Packed[Plan], carry: Packed[Carry], log: Log, table: Array) -> Pending:
    # Under the user's jit the settings are constants, and folding them would change rounding.
    plan = jax.lax.optimization_barrier(packed_plan).unpack()
    states, batch, moving = carry.unpack()
    states, log = _loop.step(plan, Search(states, log), batch, table, moving)
    batch, is_running = _ask(plan, states), _loop.running(plan, states)
    return Pending(
        carry=pack(Carry(states, batch, is_running), leading_axes=1),
        log=log,
        points=_loop.by_lane(batch.points),
        keys=_loop.noise_keys(plan, states),
        is_running=is_running,
        is_waiting=_loop.waiting(plan, states) if plan.descends else None,
    )


_traced_step = jax.jit(_step)
_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


@functools.cache
def _compiled_step(is_small: bool) -> Any:
    """It reuses the memory of the log that it is given."""
    return tuned_jit(_step, is_small, donate_argnums=2)


class Stepper:
    """Unless it `consumes`, a step leaves the log that it was given intact."""

    def __init__(self, plan: Plan, consumes: bool) -> None:
        self.plan, self.packed_plan, self._consumes = plan, pack(plan), consumes
        self._eager_step = _compiled_step(plan.is_small)

    def keep_on_device(self) -> None:
        self.packed_plan = jax.device_put(self.packed_plan)

    def _step(self, carry: Any, log: Log, table: Any, is_eager: bool) -> Pending:
        if not is_eager:
            return _traced_step(self.packed_plan, carry, log, table)
        # A copy, since a second program that did not donate would round differently.
        log = log if self._consumes or not jax.tree.leaves(log) else _copy(log)
        return self._eager_step(self.packed_plan, carry, log, table)

    def ask(self, search: Search, is_eager: bool = True) -> Pending:
        """The first points of a search that is new or resumed."""
        plan, count = self.plan, len(search.states.nit)
        shapes = _ask.eval_shape(plan, search.states)
        batch = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        carry = pack(Carry(search.states, batch, np.zeros(count, bool)), leading_axes=1)
        return self._step(carry, search.log, self._no_values(count), is_eager=is_eager)

    def ask_again(self, pending: Pending) -> Pending:
        """For a search of which no start is marked as moving."""
        return self.tell(pending, self._no_values(len(pending.is_running)))

    def _no_values(self, starts: int) -> np.ndarray:
        plan = self.plan
        shape = (starts * plan.num_lanes, plan.num_values, plan.method.num_samples)
        return np.zeros(shape, plan.domain.dtype)

    def tell(self, pending: Pending, table: Any, is_eager: bool = True) -> Pending:
        """`table` is lanes x values x samples: the objective, then the constraints."""
        return self._step(pending.carry, pending.log, table, is_eager=is_eager)
