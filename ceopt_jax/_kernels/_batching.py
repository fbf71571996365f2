"""How the loops behave in a batch, be it of starts or of a user's problems under `vmap`.

Left to `vmap`, a loop copies its whole carry at every iteration, history included, and every
member costs as much as the slowest. Here the loops mask their members themselves.
"""

import functools
from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._base._trees import select
from ._platform import on_cpu

T = TypeVar("T")

# A group on a CPU has enough members to hide each pass's overhead, and draws that fit the cache.
_FEWEST_MEMBERS, _MOST_DRAWS = 64, 2**17
_GROUPS = 16


@custom_vmap
def any_at_all(flags: Array) -> Array:
    """`flags.any()`, and under `vmap` over the whole batch, so a loop keeps one predicate."""
    return flags.any()


@any_at_all.def_vmap
def _(_size: int, _is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_at_all(flags), False


@custom_vmap
def keep_moved(moving: Array, new: Any, old: Any) -> Any:
    """`select`, in a loop on `any_at_all(moving)`: outside `vmap`, it is moving."""
    return new


@keep_moved.def_vmap
def _(size: int, is_batched: Any, *operands: Any) -> tuple[Any, Any]:
    kept = jax.vmap(select, axes_of(tuple(is_batched)), axis_size=size)(*operands)
    return kept, jax.tree.map(lambda _: True, kept)


@custom_vmap
def batched_with(inputs: Any, carry: Any) -> Any:
    """`carry`, all of it batched if any input is. JAX would find that out leaf by leaf, and trace
    each of the nested loops again for every find."""
    return carry


@batched_with.def_vmap
def _(size: int, is_batched: Any, inputs: Any, carry: Any) -> tuple[Any, Any]:
    whole = jax.vmap(lambda tree: tree, (axes_of(is_batched[1]),), axis_size=size)(carry)
    return whole, jax.tree.map(lambda _: True, whole)


def axes_of(is_batched: T) -> T:
    return jax.tree.map(lambda flag: 0 if flag else None, is_batched)


def group_size(count: int, draws: int | None) -> int:
    """How many of `count` members a CPU should take at a time, if each makes `draws` per pass.

    `None` is for members whose time goes to local searches, where waiting costs more than it saves.
    """
    if draws is None:
        return 1
    size = max(min(max(count // _GROUPS, _FEWEST_MEMBERS), _MOST_DRAWS // draws), 1)
    return -(-count // -(-count // size))


def in_groups(fun: Callable[..., T], size: int, is_batched: Any, *operands: Any) -> T:
    """`vmap(fun)` over the leaves that `is_batched` marks, `size` members at a time.

    Each group ends with its own slowest member. The last is filled up with copies of one.
    """
    leaves, tree = jax.tree.flatten(operands)
    flags = jax.tree.leaves(
        jax.tree.map(lambda flag, part: [flag] * len(jax.tree.leaves(part)), is_batched, operands)
    )
    members = list(compress(leaves, flags))
    count = len(members[0])

    def of_member(member: list[Array]) -> T:
        supply = iter(member)
        pairs = zip(leaves, flags, strict=True)
        return fun(
            *jax.tree.unflatten(tree, [next(supply) if flag else leaf for leaf, flag in pairs])
        )

    if size >= count:
        return jax.vmap(of_member)(members)
    if size == 1:
        return lax.map(of_member, members)
    rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
    groups = lax.map(jax.vmap(of_member), [leaf[rows] for leaf in members])
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], groups)


def to_suit_the_hardware(
    fun: Callable[..., T], size: int, is_batched: Any, count: int, *operands: Any
) -> T:
    """An accelerator takes all `count` members together, and a CPU takes groups of `size`."""
    together = functools.partial(in_groups, fun, count, is_batched)
    if size >= count:
        return together(*operands)
    return on_cpu(functools.partial(in_groups, fun, size, is_batched), together, *operands)


def mappable(fun: Callable[..., T], draws: int | None, is_on_cpu: bool = False) -> Callable[..., T]:
    """`fun`, with a rule for the user's `vmap` by which a CPU takes the problems in groups.

    Where it `is_on_cpu` for certain, the form for an accelerator is not traced.
    """

    def call(*operands: Any) -> T:
        # The rule runs in another context, where `jit` would trace `fun` all over again.
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*operands)

        def traced(*values: Any) -> T:
            leaves = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(values))
            return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

        def batched(count: int, is_batched: Any, *batch: Any) -> tuple[T, Any]:
            size = group_size(count, draws)
            if is_on_cpu:
                outputs = in_groups(traced, size, tuple(is_batched), *batch)
            else:
                outputs = to_suit_the_hardware(traced, size, tuple(is_batched), count, *batch)
            return outputs, jax.tree.map(lambda _: True, outputs)

        wrapped = custom_vmap(traced)
        wrapped.def_vmap(batched)
        return wrapped(*operands)

    return call


def with_batch_rule(
    alone: Callable[..., list[Array]], together: Callable[..., list[Array]]
) -> Callable[..., list[Array]]:
    """`alone(*arrays)`, which `vmap` turns into `together(count, is_batched, *arrays)`.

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
