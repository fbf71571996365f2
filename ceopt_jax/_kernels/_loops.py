"""Branches and loops, each in the form that suits the hardware.

A CPU skips work at no cost. An accelerator makes the host wait at every branch, and at every pass
of a loop whose length it does not know, so there the work is done and its result masked.

Every array that a loop or a branch writes takes a kernel, which costs a CPU time to compile and an
accelerator time to launch. So both carry only the leaves that change, packed into a few arrays.
"""

import functools
from collections.abc import Callable
from itertools import compress
from typing import Any, Generic, TypeVar

import jax
from jax import Array, lax

from .._base import _trees
from .._base._trees import select, vary, varying_axes, when
from . import _cpu
from ._batching import any_at_all, keep_moved
from ._packing import Packed, joined, pack
from ._platform import on_cpu

T = TypeVar("T")


class _Changes(Generic[T]):
    """A function from a state and a log to the next, traced once to see which leaves it changes."""

    def __init__(self, fun: Callable[..., tuple[T, Any]], state: T, *rest: Any) -> None:
        self._tree = jax.tree.structure(state)
        self._flags: list[bool] = []

        def changed(state: T, *rest: Any) -> tuple[list[Array], Any]:
            new, log = fun(state, *rest)
            pairs = zip(self._tree.flatten_up_to(new), jax.tree.leaves(state), strict=True)  # type: ignore[attr-defined]
            self._flags = self._flags or [after is not before for after, before in pairs]
            return vary((self.of(new), log), varying_axes((state, rest)))

        self.apply = jax.jit(changed)
        jax.eval_shape(self.apply, state, *rest)

    def of(self, state: T) -> list[Array]:
        return list(compress(jax.tree.leaves(state), self._flags))

    def rest_of(self, state: T) -> list[Array]:
        return [
            leaf for leaf, flag in zip(jax.tree.leaves(state), self._flags, strict=True) if not flag
        ]

    def whole(self, changed: list[Array], rest: list[Array]) -> T:
        supplies = iter(rest), iter(changed)
        return jax.tree.unflatten(self._tree, [next(supplies[flag]) for flag in self._flags])


def sometimes(holds: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` where `holds`, else `value`."""
    value = vary(value, varying_axes((holds, value)))
    changes = _Changes(lambda state: (change(state), None), value)

    def skipping(holds: Array, old: list[Array], rest: list[Array]) -> list[Array]:
        fixed = pack(rest)

        def branch(packed: Any) -> Any:
            new = changes.apply(changes.whole(packed.unpack(), fixed.unpack()))[0]
            return keep_moved(holds, pack(new), packed)

        return when(any_at_all(holds), branch, pack(old)).unpack()

    def masked(holds: Array, old: list[Array], rest: list[Array]) -> list[Array]:
        return select(holds, changes.apply(changes.whole(old, rest))[0], old)

    rest = changes.rest_of(value)
    return changes.whole(on_cpu(skipping, masked, holds, changes.of(value), rest), rest)


def while_loop(
    is_moving: Callable[[T], Array],
    step: Callable[[T, Any, Array], tuple[T, Any]],
    state: T,
    log: Any,
    passes: int | None = None,
    masks: bool = True,
) -> tuple[T, Any]:
    """`step(state, log, is_moving)` for as long as any member of a batch is moving.

    The step masks the log, and unless `masks` the state too. Given `passes`, an accelerator makes
    that many instead, with no question to the host.
    """
    axes = varying_axes((state, log))
    state, log = vary((state, log), axes)
    changes = _Changes(step, state, log, is_moving(state))

    def run(is_cpu: bool, packed: Any, rest: list[Array], log: Any) -> tuple[Any, Any]:
        is_counted = passes is not None and not is_cpu
        # A CPU would move the packing into the loop, and pass the leaves one by one after all.
        fixed = lax.optimization_barrier(pack(rest)) if rest and is_cpu else None

        def unpacked(packed: Any) -> T:
            return changes.whole(packed.unpack(), rest if fixed is None else fixed.unpack())

        def advance(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            before = unpacked(carry[0])
            moving = is_moving(before)
            changed, log = changes.apply(before, carry[1], moving)
            keep, packed = select if is_counted else keep_moved, pack(changed)
            return vary((keep(moving, packed, carry[0]) if masks else packed, log), axes)

        def is_going(carry: tuple[Any, Any]) -> Array:
            return any_at_all(is_moving(unpacked(carry[0])))

        carry = vary((packed, log), axes)
        if is_counted:
            return lax.scan(lambda carry, _: (advance(carry), None), carry, length=passes)[0]
        return (_cpu.loop if is_cpu else _trees.while_loop)(is_going, advance, carry)

    forms = (functools.partial(run, is_cpu) for is_cpu in (True, False))
    rest = changes.rest_of(state)
    packed, log = on_cpu(*forms, pack(changes.of(state)), rest, log)
    return changes.whole(packed.unpack(), rest), log


def repeat(step: Callable[[T], T], count: int, state: T) -> T:
    """`state` after `count` steps, in a counted loop that carries its small leaves together."""
    axes = varying_axes(state)

    def packed_step(packed: Packed[T], _: None) -> tuple[Packed[T], None]:
        return vary(joined(step(packed.unpack())), axes), None

    return lax.scan(packed_step, vary(joined(state), axes), length=count)[0].unpack()
