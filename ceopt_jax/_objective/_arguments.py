"""Splits the user's `args` into traced data and static values."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base._checks import is_traced


class Identity:
    """Makes any object a dictionary key, by identity, and keeps it alive meanwhile."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


class ByValue(NamedTuple):
    kind: type
    value: Any


def hashable(value: Any) -> Identity | ByValue:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return ByValue(type(value), value)


def _as_data(leaf: Any) -> Any:
    """The leaf as something that JAX can trace, or `None` if it is static."""
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, bool):
        return None
    if type(leaf) in (int, float, complex):
        fits = not isinstance(leaf, int) or abs(leaf) < 2**31 or jax.config.read("jax_enable_x64")
        return leaf if fits else float(leaf)
    if hasattr(leaf, "__array__") and not isinstance(leaf, type):
        array = np.asarray(leaf)
        return array if array.dtype.kind in "biufc" else None
    return None


@dataclass(frozen=True)
class Skeleton:
    """`args` with holes where its arrays were."""

    tree: Any
    statics: tuple[Any, ...]  # `None` marks a hole: as a pytree, it is never a leaf itself

    @property
    def key(self) -> Any:
        return self.tree, tuple(map(hashable, self.statics))

    def fill(self, arrays: Any) -> tuple[Any, ...]:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf for leaf in self.statics]
        return tuple(jax.tree.unflatten(self.tree, leaves))


def as_tuple(args: Any) -> tuple[Any, ...]:
    """A tuple is a list of arguments; anything else, a named tuple too, is one argument."""
    return args if type(args) is tuple else (args,)


def split(args: Any) -> tuple[list[Any], Skeleton]:
    leaves, tree = jax.tree.flatten(as_tuple(args))
    return _parted(tree, leaves, list(map(_as_data, leaves)))


def split_traced(args: tuple[Any, ...]) -> tuple[list[Any], Skeleton]:
    """Only tracers are data. Whatever holds none stays the very object that it is."""
    leaves, tree = jax.tree.flatten(args, lambda node: node is not None and not is_traced(node))
    return _parted(tree, leaves, [leaf if is_traced(leaf) else None for leaf in leaves])


def _parted(tree: Any, leaves: list[Any], data: list[Any]) -> tuple[list[Any], Skeleton]:
    statics = (leaf if array is None else None for leaf, array in zip(leaves, data, strict=True))
    return [array for array in data if array is not None], Skeleton(tree, tuple(statics))
