"""How a batch gets through one phase of the search, which is sampling or descending.

An accelerator takes all members together. A CPU packs those that still move into groups, be they
the starts of one problem or the problems of a user's `vmap`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._base._trees import take
from .._kernels import _batching
from .._kernels._batching import axes_of
from .._kernels._platform import on_cpu
from ._log import Log
from ._plan import Plan

Carry = tuple[Any, Log]  # what moves, with the starts along the leading axis, and their log


class Phase(NamedTuple):
    # Takes the plan, the data, a carry, a limit on the steps, the starts' rows in the log, and
    # whether the user's `vmap` is around it.
    in_lockstep: Callable[[Plan, Any, Carry, Array, Array, bool], Carry]
    is_moving: Callable[[Plan, Any, Array], Array]  # for each start, before that limit
    visit_limit: Callable[[Array, Any, Array], Array]  # takes which starts are moving first
    numbers: int  # that one step of one start works on
    packing: _batching.Packing
    in_turn: bool = False  # one start at a time, on any hardware


def run(
    phase: Phase, plan: Plan, data: Any, carry: Carry, until: Array, is_mapped: bool = False
) -> Carry:
    count = len(jax.tree.leaves(carry[0])[0])
    size = 1 if phase.in_turn else _batching.group_size(count, phase.numbers)

    def together(carry: Carry) -> Carry:
        return phase.in_lockstep(plan, data, carry, until, lax.iota(jnp.int32, count), is_mapped)

    def plan_sweep(carry: Carry) -> tuple[Array, Array]:
        moving = phase.is_moving(plan, carry[0], until)
        return moving, phase.visit_limit(moving, carry[0], until)

    def visit(carry: Carry, rows: Array, limit: Array) -> Carry:
        group = take(carry[0], rows), carry[1]
        members, log = phase.in_lockstep(plan, data, group, limit, rows, is_mapped)
        return _batching.put(carry[0], rows, members), log

    def grouped(carry: Carry) -> Carry:
        return _batching.in_groups(carry, size, phase.packing, plan_sweep, visit)

    if size == count:
        return together(carry)
    return grouped(carry) if phase.in_turn else on_cpu(grouped, together, carry)


def run_mappable(phase: Phase, plan: Plan, data: Any, carry: Carry, until: Array) -> Carry:
    """`run`, with a rule for `vmap` by which a CPU takes the problems in groups as well."""

    def alone(inputs: tuple[Plan, Any], carry: Carry, until: Array) -> Carry:
        return run(phase, *inputs, carry, until)

    @jax.jit
    def member(inputs: tuple[Plan, Any], carry: Carry, until: Array) -> Carry:
        return run(phase, *inputs, carry, until, is_mapped=True)

    def batched(count: int, is_batched: Any, *operands: Any) -> tuple[Carry, Any]:
        (inputs, _, until), flags = operands, is_batched[0]
        carry = jax.vmap(lambda *own: own[1], axes_of(tuple(is_batched)), axis_size=count)(
            *operands
        )
        advance_all = jax.vmap(member, (axes_of(flags), 0, None))

        def plan_sweep(carry: Carry) -> tuple[Array, Array]:
            moving = jax.vmap(phase.is_moving, (axes_of(flags[0]), 0, None))(
                inputs[0], carry[0], until
            )
            return moving.any(axis=1), phase.visit_limit(moving, carry[0], until)

        def visit(carry: Carry, rows: Array, limit: Array) -> Carry:
            own = jax.tree.map(lambda leaf, flag: leaf[rows] if flag else leaf, inputs, flags)
            return _batching.put(carry, rows, advance_all(own, take(carry, rows), limit))

        def together(carry: Carry) -> Carry:
            return advance_all(inputs, carry, until)

        def grouped(carry: Carry) -> Carry:
            return _batching.in_groups(carry, size, phase.packing, plan_sweep, visit)

        size = _batching.group_size(count, phase.numbers * plan.num_starts)
        has_log = bool(jax.tree.leaves(carry[1]))  # which packing would move about
        carry = together(carry) if size == count or has_log else on_cpu(grouped, together, carry)
        return carry, jax.tree.map(lambda _: True, carry)

    mappable = custom_vmap(alone)
    mappable.def_vmap(batched)
    return mappable((plan, data), carry, until)
