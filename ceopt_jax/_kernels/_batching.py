"""How the loops behave in a batch, be it of starts or of a user's problems under `vmap`.

Left to `vmap`, a loop copies its whole carry at every iteration, history included, and every
member costs as much as the slowest. Here the loops mask their members themselves.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._base._trees import select
from .._base._types import PyTree

T = TypeVar("T")


@custom_vmap
def any_at_all(flags: Array) -> Array:
    """Compute `flags.any()`, under `vmap` over the whole batch, so a loop keeps one predicate."""
    return flags.any()


@any_at_all.def_vmap
def _(_size: int, _is_batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return any_at_all(flags), False


@custom_vmap
def keep_moved(moving: Array, new: T, old: T) -> T:
    """Keep `new` where `moving`, in a loop on `any_at_all(moving)`. Outside `vmap` it always is."""
    return new


@keep_moved.def_vmap
def _(size: int, is_batched: PyTree, *operands: PyTree) -> tuple[PyTree, PyTree]:
    kept = jax.vmap(select, axes_of(tuple(is_batched)), axis_size=size)(*operands)
    return kept, jax.tree.map(lambda _: True, kept)


def axes_of(is_batched: T) -> T:
    return jax.tree.map(lambda flag: 0 if flag else None, is_batched)


def with_batch_rule(
    alone: Callable[..., list[Array]], together: Callable[..., list[Array]]
) -> Callable[..., list[Array]]:
    """Return `alone(*arrays)`, which `vmap` turns into `together(count, is_batched, *arrays)`.

    The axes of a nested `vmap` become one, so `together` always sees the whole batch.
    """

    def batched(
        count: int, is_batched: list[bool], *arrays: Array
    ) -> tuple[list[Array], list[bool]]:
        def nested(
            outer: int, is_outer: list[bool], *arrays: Array
        ) -> tuple[list[Array], list[bool]]:
            def merged(array: Array, *flags: bool) -> Array:
                if not any(flags):
                    return array
                array = lax.expand_dims(array, [axis for axis in (0, 1) if not flags[axis]])
                return lax.collapse(jnp.broadcast_to(array, (outer, count, *array.shape[2:])), 0, 2)

            is_either = list(map(bool.__or__, is_outer, is_batched))
            outputs, flags = batched(
                outer * count, is_either, *map(merged, arrays, is_outer, is_batched)
            )
            return [output.reshape(outer, count, *output.shape[1:]) for output in outputs], flags

        whole = custom_vmap(functools.partial(together, count, is_batched))
        whole.def_vmap(nested)
        outputs = whole(*arrays)
        return outputs, [True] * len(outputs)

    one = custom_vmap(alone)
    one.def_vmap(batched)
    return one
