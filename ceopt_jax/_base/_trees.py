"""Small tools for pytrees, and loops that also work inside a user's `shard_map`."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ._types import Index, PyTree

T = TypeVar("T")


# Marks a dataclass field as part of the compiled program, not one of its inputs.
STATIC = {"static": True}


def select(mask: Array | bool, new: T, old: T) -> T:
    """Return `new` where `mask` holds and `old` elsewhere. The mask runs along the leading axes."""

    if isinstance(mask, bool):
        return new if mask else old

    def pick(a: Array, b: Array) -> Array:
        if a is b:
            return a
        if mask.ndim == 0 and jax.typeof(a) == jax.typeof(b):  # which is quicker to trace and lower
            return lax.select(mask, a, b)
        return jnp.where(lax.expand_dims(mask, range(mask.ndim, jnp.ndim(b))), a, b)

    return jax.tree.map(pick, new, old)


def present(part: T | None) -> T:
    """Return an optional part of a plan or a state, where the caller knows that it is there."""
    assert part is not None
    return part


def take(tree: T, index: Index) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def each(fun: Callable[..., T], *trees: PyTree) -> T:
    """Return `vmap(fun)(*trees)`.

    A batch of one skips `vmap`, which traces and runs more slowly.
    """
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(fun)(*trees)
    single = fun(*jax.tree.map(lambda leaf: lax.squeeze(leaf, (0,)), trees))
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, (0,)), single)


def varying_axes(tree: PyTree) -> frozenset[Hashable]:
    """Return the axes of an enclosing `shard_map` along which any leaf differs between devices."""
    axes: frozenset[Hashable] = frozenset()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            kind: PyTree = jax.typeof(leaf)
            axes |= kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
    return axes


def vary(tree: T, axes: frozenset[Hashable]) -> T:
    """Mark every leaf as varying along `axes`: loops and branches need their types to agree."""

    def mark(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        if not missing:
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return vars(lax)["pvary"](leaf, missing)

    return jax.tree.map(mark, tree) if axes else tree


def when(holds: Array, change: Callable[[T], T], value: T) -> T:
    """Return `change(value)` if `holds`, else `value`. Under `vmap`, both are computed."""
    axes = varying_axes((holds, value))
    return lax.cond(holds, lambda old: vary(change(old), axes), lambda old: old, vary(value, axes))


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], carry: T) -> T:
    axes = varying_axes(carry)
    return lax.while_loop(going, lambda current: vary(step(current), axes), vary(carry, axes))


def has_explicit_axes(tree: PyTree) -> bool:
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return any(jax.typeof(tracer).sharding.mesh.explicit_axes for tracer in tracers)
