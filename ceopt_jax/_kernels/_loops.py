"""Branches and loops, each in the form that suits the hardware.

A CPU skips work at no cost. An accelerator makes the host wait at every branch, and at every pass
of a loop whose length it does not know, so there the work is done and its result masked.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select, vary, varying_axes, when, while_loop
from . import _cpu
from ._batching import any_at_all, keep_moved
from ._packing import Table
from ._platform import on_cpu

T = TypeVar("T")


def sometimes(holds: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` where `holds`, else `value`."""
    shared = jax.jit(change)

    def masked(holds: Array, value: T) -> T:
        return select(holds, shared(value), value)

    def skipping(holds: Array, value: T) -> T:
        def changed(old: T) -> T:
            return keep_moved(holds, vary(shared(old), varying_axes((holds, old))), old)

        return when(any_at_all(holds), changed, value)

    return on_cpu(skipping, masked, holds, value)


class Rounds(NamedTuple):
    """A loop over the members of a batch, whose states lie along a leading axis."""

    length: int
    # Takes the states, a log and which members are moving. It masks the log, but not the states.
    step: Callable[[Any, Any, Array], tuple[Any, Any]]
    is_moving: Callable[[Any, Array], Array]  # before the given count of steps
    steps_taken: Callable[[Any], Array]
    end_of_round: Callable[[Array], Array] | None  # `None` if there is nothing to review
    review: Callable[[Any, Array], Any]  # takes the count from before the round
    split: Callable[[Any], tuple[Any, Any]]  # the states, into what never changes and the rest
    join: Callable[[Any, Any], Any]
    is_lone: bool  # one member, and no `vmap` around it
    has_side_effects: bool  # so no step may run after the end


def run(rounds: Rounds, states: Any, log: Any, until: Array) -> tuple[Any, Any]:
    """Step until no member is moving."""
    shared = rounds._replace(step=jax.jit(rounds.step), review=jax.jit(rounds.review))
    if rounds.has_side_effects:
        return _step_by_step(shared, states, log, until)
    forms = (functools.partial(form, shared) for form in (_step_by_step, _round_by_round))
    return on_cpu(*forms, states, log, until)


def _step_by_step(rounds: Rounds, states: Any, log: Any, until: Array) -> tuple[Any, Any]:
    # In a batch every part of the state reads this mask, and each would work it out again.
    stored = functools.partial(_cpu.own_pass, rounds.is_moving)
    is_moving = rounds.is_moving if rounds.is_lone else stored

    def steps(carry: tuple[Any, Any], limit: Array) -> tuple[Any, Any]:
        def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            moving = is_moving(carry[0], limit)
            states, log = rounds.step(*carry, moving)
            return keep_moved(moving, states, carry[0]), log

        loop = _cpu.packed_loop if rounds.is_lone else _cpu.loop
        return loop(lambda carry: any_at_all(rounds.is_moving(carry[0], limit)), step, carry)

    if (end_of_round := rounds.end_of_round) is None:
        return steps((states, log), until)

    def one_round(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        count = rounds.steps_taken(carry[0])
        states, log = steps(carry, jnp.minimum(end_of_round(count), until))
        return rounds.review(states, count), log

    return while_loop(
        lambda carry: any_at_all(rounds.is_moving(carry[0], until)), one_round, (states, log)
    )


def _round_by_round(rounds: Rounds, states: Any, log: Any, until: Array) -> tuple[Any, Any]:
    """The host asks once a round whether to go on, and each step updates a few buffers."""
    axes = varying_axes((states, log, until))

    constant, states = rounds.split(states)

    def packed(states: Any) -> Table[Any]:
        return vary(Table.of(rounds.split(states)[1]), axes)

    def unpacked(table: Table[Any]) -> Any:
        return rounds.join(constant, table.unpack())

    def one_round(carry: tuple[Table[Any], Any]) -> tuple[Table[Any], Any]:
        count, limit = rounds.steps_taken(unpacked(carry[0])), until
        if rounds.end_of_round is not None:
            limit = jnp.minimum(rounds.end_of_round(count), until)

        def step(carry: tuple[Table[Any], Any], _: None) -> tuple[tuple[Table[Any], Any], None]:
            before = unpacked(carry[0])
            moving = rounds.is_moving(before, limit)
            states, log = rounds.step(before, carry[1], moving)
            return (select(moving, packed(states), carry[0]), vary(log, axes)), None

        states, log = lax.scan(step, carry, length=rounds.length)[0]
        if rounds.end_of_round is not None:
            states = packed(rounds.review(unpacked(states), count))
        return states, log

    def is_going(carry: tuple[Table[Any], Any]) -> Array:
        return any_at_all(rounds.is_moving(unpacked(carry[0]), until))

    states, log = while_loop(is_going, one_round, (packed(states), log))
    return unpacked(states), log
