"""A pytree in one buffer per dtype.

A call pays for each array that it passes, and a loop launches a kernel for each that it updates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._checks import namespace
from .._base._trees import STATIC

T = TypeVar("T")

_LARGEST_PACKED = 256  # a longer array repays its own buffer, which spares it a copy


class _Slot(NamedTuple):
    buffer: int
    offset: int | None  # `None` for a leaf that is a buffer by itself
    shape: tuple[int, ...]


class _Contents:
    """Where each leaf lies. Equal ones are one object, so that `jit` compares them at no cost."""

    def __init__(self, tree: Any, slots: tuple[_Slot, ...]) -> None:
        self.tree, self.slots = tree, slots

    def __reduce__(self) -> Any:
        return _contents, (self.tree, self.slots)


_known: dict[Any, _Contents] = {}


def _contents(tree: Any, slots: tuple[_Slot, ...]) -> _Contents:
    return _known.setdefault((tree, slots), _Contents(tree, slots))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    buffers: tuple[Any, ...]
    contents: _Contents = field(metadata=STATIC)

    def unpack(self) -> T:
        def leaf(slot: _Slot) -> Any:
            buffer = self.buffers[slot.buffer]
            if slot.offset is None:
                return buffer
            part = buffer[..., slot.offset : slot.offset + math.prod(slot.shape)]
            return part.reshape(buffer.shape[:-1] + slot.shape)

        return jax.tree.unflatten(self.contents.tree, map(leaf, self.contents.slots))


def pack(tree: T, leading_axes: int = 0) -> Packed[T]:
    """The buffers keep the leading axes that all leaves share. Concrete leaves stay in NumPy."""
    leaves, structure = jax.tree.flatten(tree)
    xp = namespace(leaves)
    groups: dict[Any, list[Any]] = {}
    slots = []
    for position, leaf in enumerate(leaves):
        leading, shape = leaf.shape[:leading_axes], leaf.shape[leading_axes:]
        is_packed = math.prod(shape) <= _LARGEST_PACKED
        name = np.dtype(leaf.dtype).name if is_packed else position
        group = groups.setdefault(name, [])
        offset = sum(part.shape[-1] for part in group) if is_packed else None
        slots.append(_Slot(list(groups).index(name), offset, shape))
        group.append(xp.asarray(leaf).reshape(*leading, math.prod(shape)) if is_packed else leaf)
    buffers = (xp.concatenate(one, axis=-1) if len(one) > 1 else one[0] for one in groups.values())
    return Packed(tuple(buffers), _contents(structure, tuple(slots)))


def pack_words(tree: T) -> tuple[Array, Callable[[Array], T]]:
    """Leaves with one leading axis as a single table of 32-bit words, and the way back."""
    packed = pack(tree, leading_axes=1)

    def as_words(buffer: Array) -> Array:
        if buffer.dtype == bool:
            buffer = buffer.astype(np.uint32)
        return lax.bitcast_convert_type(buffer, np.uint32).reshape(len(buffer), -1)

    parts = list(map(as_words, packed.buffers))

    def restored(words: Array, like: Array) -> Array:
        pairs = (2,) if like.dtype.itemsize == 8 else ()
        words = words.reshape(len(words), *like.shape[1:], *pairs)
        return words != 0 if like.dtype == bool else lax.bitcast_convert_type(words, like.dtype)

    def unpack(table: Array) -> T:
        pieces = jnp.split(table, np.cumsum([part.shape[1] for part in parts[:-1]]), axis=1)
        return replace(packed, buffers=tuple(map(restored, pieces, packed.buffers))).unpack()

    return jnp.concatenate(parts, axis=1), unpack
