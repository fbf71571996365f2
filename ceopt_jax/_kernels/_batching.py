"""How the loops behave in a batch, be it of starts or of a user's problems under `vmap`.

Left to `vmap`, a loop copies its whole carry at every iteration, history included, and every
member costs as much as the slowest. Here the loops mask and pack their members themselves.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from .._base._trees import select, while_loop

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
    """`select`, in a loop on `any_at_all(moving)`: so a lone member is moving, unless in `vmap`."""
    return new if moving.size == 1 else select(moving, new, old)


@keep_moved.def_vmap
def _(size: int, is_batched: Any, *operands: Any) -> tuple[Any, Any]:
    kept = jax.vmap(select, axes_of(tuple(is_batched)), axis_size=size)(*operands)
    return kept, jax.tree.map(lambda _: True, kept)


def axes_of(is_batched: T) -> T:
    return jax.tree.map(lambda flag: 0 if flag else None, is_batched)


def group_size(count: int, draws: int) -> int:
    """How many of `count` members a CPU should take at a time, if each makes `draws` per pass."""
    size = max(min(max(count // _GROUPS, _FEWEST_MEMBERS), _MOST_DRAWS // draws), 1)
    return -(-count // -(-count // size))


# Takes which members are moving and the size of a group. It gives the members of one group after
# another, and how many of them must be visited.
Packing = Callable[[Array, int], tuple[Array, Array]]


def densely(is_moving: Array, size: int) -> tuple[Array, Array]:
    """The fewest groups. The last may overlap the one before it."""
    _, order = lax.sort_key_val(~is_moving, lax.iota(jnp.int32, len(is_moving)))
    return order, is_moving.sum(dtype=jnp.int32)


def in_own_places(is_moving: Array, size: int) -> tuple[Array, Array]:
    """A member has the same place in any group, for code whose rounding depends on that place."""
    table = jnp.pad(is_moving, (0, -len(is_moving) % size)).reshape(-1, size)
    members = lax.iota(jnp.int32, table.size).reshape(table.shape)
    members = jnp.where(members < len(is_moving), members, members[:1])
    _, order = lax.sort_key_val(~table, members, dimension=0)
    return order.ravel(), size * table.sum(axis=0, dtype=jnp.int32).max()


def in_groups(
    carry: T,
    size: int,
    packing: Packing,
    plan_sweep: Callable[[T], tuple[Array, Array]],
    visit: Callable[[T, Array, Array], T],
) -> T:
    """Pack the moving members into groups of `size`, again and again, so ended ones cost nothing.

    `plan_sweep` says which are moving and how far to take them, and `visit` takes the given rows
    that far.
    """

    def sweep(carry: T) -> T:
        is_moving, limit = plan_sweep(carry)
        order, total = packing(is_moving, size)

        def next_group(state: tuple[Array, T]) -> tuple[Array, T]:
            offset, carry = state
            return offset + size, visit(carry, lax.dynamic_slice_in_dim(order, offset, size), limit)

        return while_loop(
            lambda state: any_at_all(state[0] < total), next_group, (jnp.int32(0), carry)
        )[1]

    return while_loop(lambda carry: any_at_all(plan_sweep(carry)[0]), sweep, carry)


def put(tree: T, rows: Array, group: T) -> T:
    return jax.tree.map(lambda all, new: all.at[rows].set(new, unique_indices=True), tree, group)
