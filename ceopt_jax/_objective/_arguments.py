"""Splits the user's `args` into traced data and static values."""

import decimal
import itertools
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import KeyPath, PyTreeDef

from .._base import _border
from .._base._checks import is_traced
from .._base._types import PyTree


class Identity:
    """Makes any object a dictionary key, by identity, and keeps it alive meanwhile."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


class ByValue(NamedTuple):
    kind: type
    value: object


def hashable(value: object) -> Identity | ByValue:
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return ByValue(type(value), value)


def _is_too_long(number: object) -> bool:
    info = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    return type(number) is int and not info.min <= number <= info.max


def _as_data(leaf: PyTree) -> PyTree:
    """Return the leaf as something that JAX can trace, or `None` if it is static."""
    if isinstance(leaf, jax.Array):
        return leaf
    if isinstance(leaf, bool):
        return None
    if type(leaf) in (int, float, complex):
        return float(leaf) if _is_too_long(leaf) else leaf
    if hasattr(leaf, "__array__") and not isinstance(leaf, type):
        array = _border.unmasked(leaf)
        return array if array.dtype.kind in "biufc" else None
    return None


@dataclass(frozen=True)
class Skeleton:
    """`args` with holes where its arrays were."""

    tree: PyTreeDef
    statics: tuple[object, ...]  # `None` marks a hole: as a pytree, it is never a leaf itself

    @property
    def key(self) -> Hashable:
        return self.tree, tuple(map(hashable, self.statics))

    def fill(self, arrays: Iterable[object]) -> tuple[PyTree, ...]:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf for leaf in self.statics]
        return tuple(jax.tree.unflatten(self.tree, leaves))


def as_tuple(args: PyTree) -> tuple[PyTree, ...]:
    """Return `args` as the arguments of a call.

    A tuple is a list of arguments; anything else, a named tuple too, is one argument.
    """
    return args if type(args) is tuple else (args,)


def split(args: PyTree) -> tuple[list[Array], Skeleton]:
    leaves, tree = jax.tree.flatten(as_tuple(args))
    return _parted(tree, leaves, list(map(_as_data, leaves)))


def require_held(args: PyTree, is_used: list[bool], honours_masks: bool) -> None:
    """Refuse data that tracing would change. `is_used` has a flag for each array of `split`."""
    named = jax.tree.leaves_with_path(as_tuple(args))
    named = [(path, leaf) for path, leaf in named if _as_data(leaf) is not None]
    sequences: dict[KeyPath, list[float]] = {}
    for path, leaf in itertools.compress(named, is_used):
        name = f"args{jax.tree_util.keystr(path)}"
        if np.ma.is_masked(leaf) and not honours_masks:
            raise ValueError(
                f"{name} is a masked array, and tracing would drop its mask. Pass its data and its "
                f"mask apart, or make the call outside jit with ce.on_host"
            )
        if _is_too_long(leaf):
            # It is traced as a float, which will do for a round number such as 10**12.
            traced = float(_border.narrowed(np.asarray(float(leaf))))
            if leaf not in (traced, int(decimal.Decimal(f"{leaf:.6g}"))):
                raise _border.TooNarrow(
                    f"{name} = {leaf} is too large for JAX's integers. Shift it, or {_border.X64}. "
                    f"If rounding does no harm, pass it as a float"
                )
        elif not isinstance(leaf, jax.Array):
            _border.require_held(name, _border.unmasked(leaf))
        if isinstance(leaf, float) and len(path) > 1 and hasattr(path[-1], "idx"):
            sequences.setdefault(path[:-1], []).append(leaf)
    for path, numbers in sequences.items():
        _border.require_held(f"args{jax.tree_util.keystr(path)}", np.array(numbers))


def split_traced(args: tuple[PyTree, ...]) -> tuple[list[Array], Skeleton]:
    """Split `args` into its tracers and the rest, whose objects stay the very ones given."""
    leaves, tree = jax.tree.flatten(args, lambda node: node is not None and not is_traced(node))
    return _parted(tree, leaves, [leaf if is_traced(leaf) else None for leaf in leaves])


def _parted(
    tree: PyTreeDef, leaves: list[PyTree], data: list[PyTree]
) -> tuple[list[Array], Skeleton]:
    statics = (leaf if array is None else None for leaf, array in zip(leaves, data, strict=True))
    return [array for array in data if array is not None], Skeleton(tree, tuple(statics))
