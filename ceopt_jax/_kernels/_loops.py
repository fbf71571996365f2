"""Counted loops, which carry their state in the form that compiles and runs best.

Every array that a loop or a branch writes takes a kernel, which costs a CPU time to compile and an
accelerator time to launch. So a loop carries only the leaves that change, and a masked loop packs
them into a few arrays.
"""

import enum
import functools
from collections.abc import Callable
from itertools import compress
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base._trees import select, vary, varying_axes, when
from ._batching import any_at_all, keep_moved
from ._packing import Packed, as_words, joined, pack
from ._platform import on_cpu

T = TypeVar("T")
Output = TypeVar("Output")
Leaves = list[Array]


class Idling(enum.Enum):
    """What becomes of a pass that no member of a batch wants."""

    SKIPPED = enum.auto()  # by a branch, at which a GPU may make the host wait
    MASKED = enum.auto()  # it is made, and its result discarded
    SKIPPED_ON_A_CPU = enum.auto()


class _Changes(Generic[T, Output]):
    """A step from a state to the next and an output, traced once to see which leaves it changes."""

    def __init__(self, step: Callable[[T], tuple[T, Output]], state: T) -> None:
        self._tree = jax.tree.structure(state)
        self._flags: list[bool] = []

        def changed(state: T) -> tuple[list[Array], Output]:
            new, output = step(state)
            self._flags = self._flags or which_differ(new, state)
            return vary((self.of(new), output), varying_axes(state))

        self.apply = jax.jit(changed)
        self.output = self.apply.eval_shape(state)[1]

    def of(self, state: T) -> list[Array]:
        return list(compress(jax.tree.leaves(state), self._flags))

    def rest_of(self, state: T) -> list[Array]:
        return list(compress(jax.tree.leaves(state), [not flag for flag in self._flags]))

    def whole(self, changed: list[Array], rest: list[Array]) -> T:
        supplies = iter(rest), iter(changed)
        return jax.tree.unflatten(self._tree, [next(supplies[flag]) for flag in self._flags])


def which_differ(new: T, old: T) -> list[bool]:
    """Say for each leaf of a traced state whether a step has put another array in its place."""
    pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    return [after is not before for after, before in pairs]


def repeat_where(
    is_wanted: Callable[[T], Array],
    step: Callable[[T], tuple[T, Output]],
    count: int,
    state: T,
    idling: Idling,
) -> tuple[T, Output, Array]:
    """Make `count` passes over `state`, each of which takes a `step` if that `is_wanted`.

    Also returns the output of each pass, and whether it was wanted, along a first axis.
    """
    axes = varying_axes(state)
    state = vary(state, axes)
    changes, is_wanted = _Changes(step, state), jax.jit(is_wanted)

    def run(skips: bool, first: Leaves, rest: Leaves) -> tuple[Leaves, tuple[Output, Array]]:
        def one_pass(old: Leaves) -> tuple[Leaves, tuple[Output, Array]]:
            holds = is_wanted(changes.whole(old, rest))

            def stepped(now: tuple[Leaves, Output]) -> tuple[Leaves, Output]:
                changed, output = changes.apply(changes.whole(now[0], rest))
                return (keep_moved if skips else select)(holds, changed, now[0]), output

            idle = old, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), changes.output)
            new, output = when(any_at_all(holds), stepped, idle) if skips else stepped(idle)
            return vary((new, (output, holds)), axes)

        if count == 1:
            last, outputs = one_pass(first)
            return last, jax.tree.map(lambda leaf: leaf[None], outputs)
        if skips:
            return lax.scan(lambda old, _: one_pass(old), first, length=count)

        def packed_pass(
            old: Packed[Leaves], _: None
        ) -> tuple[Packed[Leaves], tuple[Output, Array]]:
            new, outputs = one_pass(old.unpack())
            return vary(packing(new), axes), outputs

        packing = pack if idling == Idling.MASKED else as_words
        packed, outputs = lax.scan(packed_pass, vary(packing(first), axes), length=count)
        return packed.unpack(), outputs

    operands = changes.of(state), changes.rest_of(state)
    if idling == Idling.SKIPPED_ON_A_CPU:
        forms = (functools.partial(run, skips) for skips in (True, False))
        last, outputs = on_cpu(*forms, *operands)
    else:
        last, outputs = run(idling == Idling.SKIPPED, *operands)
    return changes.whole(last, operands[1]), *outputs


def repeat(step: Callable[[T], T], count: int, state: T) -> T:
    """Take `count` steps from `state`, in a counted loop that carries small leaves together."""
    axes = varying_axes(state)

    def packed_step(packed: Packed[T], _: None) -> tuple[Packed[T], None]:
        return vary(joined(step(packed.unpack())), axes), None

    return lax.scan(packed_step, vary(joined(state), axes), length=count)[0].unpack()
