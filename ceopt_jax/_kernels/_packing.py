"""A pytree in one buffer per dtype.

A call pays for each array that it passes, and a loop launches a kernel for each that it updates.
"""

import math
from dataclasses import dataclass, field
from itertools import compress, count
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from .._base._checks import namespace
from .._base._trees import STATIC

T = TypeVar("T")

# A CPU runs a program whose buffers are all this small in one thread, and waking another for the
# search's tiny kernels takes longer than they do.
_SMALL_BUFFER = 512
_LONGEST_FUSED_STACK = 8  # XLA's CPU compiler makes one kernel of no more
_LARGEST_JOINED = 16  # numbers; a larger leaf compiles sooner in a kernel of its own


class _Slot(NamedTuple):
    buffer: int
    offset: int | None  # `None` for a leaf that is a buffer by itself
    shape: tuple[int, ...]
    dtype: np.dtype


class _Contents:
    """Where each leaf lies. Equal ones are one object, so that `jit` compares them at no cost."""

    def __init__(self, tree: PyTreeDef, slots: tuple[_Slot, ...]) -> None:
        self.tree, self.slots = tree, slots

    def __reduce__(self) -> tuple[object, ...]:
        return _contents, (self.tree, self.slots)


_known: dict[tuple[PyTreeDef, tuple[_Slot, ...]], _Contents] = {}


def _contents(tree: PyTreeDef, slots: tuple[_Slot, ...]) -> _Contents:
    return _known.setdefault((tree, slots), _Contents(tree, slots))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    buffers: tuple[Array, ...]
    contents: _Contents = field(metadata=STATIC)

    def unpack(self) -> T:
        """Return the pytree that the buffers hold."""

        def leaf(slot: _Slot) -> Array:
            buffer = self.buffers[slot.buffer]
            if slot.offset is None:
                return buffer
            end, shape = slot.offset + math.prod(slot.shape), buffer.shape[:-1] + slot.shape
            if isinstance(buffer, np.ndarray):
                return buffer[..., slot.offset : end].reshape(shape).astype(slot.dtype)
            # These trace several times as fast as the same operations of `jax.numpy`.
            part = lax.reshape(lax.slice_in_dim(buffer, slot.offset, end, axis=-1), shape)
            is_word = slot.dtype.kind == "f" and part.dtype.kind == "i"
            return (lax.bitcast_convert_type if is_word else lax.convert_element_type)(
                part, slot.dtype
            )

        return jax.tree.unflatten(self.contents.tree, map(leaf, self.contents.slots))

    def holding(self, flags: list[bool]) -> dict[int, Array]:
        """Return the buffers that hold any of the leaves that `flags` marks, by their position."""
        slots = compress(self.contents.slots, flags)
        return {slot.buffer: self.buffers[slot.buffer] for slot in slots}

    def updated(self, buffers: dict[int, Array]) -> "Packed[T]":
        """Return the tree with other `buffers` at some positions."""
        return Packed(tuple(map(buffers.get, count(), self.buffers)), self.contents)


def pack(tree: T, leading_axes: int = 0) -> Packed[T]:
    """Pack a pytree into a few small buffers for each dtype.

    The buffers keep the leading axes that all leaves share. Concrete leaves stay in NumPy.
    """
    leaves, structure = jax.tree.flatten(tree)
    xp = namespace(leaves)
    groups: list[list[Array]] = []
    open_groups: dict[
        tuple[np.dtype, bool], tuple[int, int]
    ] = {}  # by kind: the group, and the entries in it
    slots = []
    for leaf in leaves:
        leading, shape = leaf.shape[:leading_axes], leaf.shape[leading_axes:]
        size, dtype = math.prod(shape), np.dtype(np.int32 if leaf.dtype == bool else leaf.dtype)
        capacity = _SMALL_BUFFER // dtype.itemsize
        if not 0 < size <= capacity:
            slots.append(_Slot(len(groups), None, shape, leaf.dtype))
            groups.append([leaf])
            continue
        index, offset = open_groups.get((dtype, size > 1), (0, capacity + 1))
        if offset + size > capacity or (size > 1 and len(groups[index]) == _LONGEST_FUSED_STACK):
            index, offset = len(groups), 0
            groups.append([])
        open_groups[dtype, size > 1] = index, offset + size
        slots.append(_Slot(index, offset, shape, leaf.dtype))
        groups[index].append(xp.asarray(leaf).reshape(*leading, size).astype(dtype))
    return Packed(
        tuple(_concatenated(group, xp) for group in groups), _contents(structure, tuple(slots))
    )


def joined(tree: T) -> Packed[T]:
    """Join the small leaves of a traced tree, as many to a buffer as one kernel can write.

    This suits a state that a batch of problems holds side by side. A flag goes with the floats.
    """
    leaves, structure = jax.tree.flatten(tree)
    flag_dtype = next((leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"), np.dtype(np.int32))
    groups: list[list[Array]] = []
    open_groups: dict[np.dtype, int] = {}
    slots = []
    for leaf in leaves:
        if not 0 < leaf.size <= _LARGEST_JOINED:
            slots.append(_Slot(len(groups), None, leaf.shape, leaf.dtype))
            groups.append([leaf])
            continue
        dtype = flag_dtype if leaf.dtype == bool else leaf.dtype
        if dtype not in open_groups or len(groups[open_groups[dtype]]) == _LONGEST_FUSED_STACK:
            open_groups[dtype] = len(groups)
            groups.append([])
        group = groups[open_groups[dtype]]
        slots.append(_Slot(open_groups[dtype], sum(map(len, group)), leaf.shape, leaf.dtype))
        group.append(lax.convert_element_type(lax.reshape(leaf, (leaf.size,)), dtype))
    buffers = (lax.concatenate(group, 0) if len(group) > 1 else group[0] for group in groups)
    return Packed(tuple(buffers), _contents(structure, tuple(slots)))


def as_words(tree: T) -> Packed[T]:
    """Return the small leaves of a traced tree in one buffer of integers for each width.

    This suits an accelerator, which writes any number of them with one kernel.
    """
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[object, list[Array]] = {}
    slots = []
    for number, leaf in enumerate(leaves):
        word = np.dtype(f"i{max(leaf.dtype.itemsize, 4)}")
        is_small = 0 < leaf.size * word.itemsize <= _SMALL_BUFFER
        group = groups.setdefault(name := word if is_small else number, [])
        offset = sum(map(len, group)) if is_small else None
        slots.append(_Slot(list(groups).index(name), offset, leaf.shape, leaf.dtype))
        convert = lax.bitcast_convert_type if leaf.dtype.kind == "f" else lax.convert_element_type
        group.append(convert(leaf, word).ravel() if is_small else leaf)
    buffers = (jnp.concatenate(group) if len(group) > 1 else group[0] for group in groups.values())
    return Packed(tuple(buffers), _contents(structure, tuple(slots)))


def _concatenated(parts: list[Array], xp: ModuleType) -> Array:
    """Join arrays along their last axis, in a form that compiles to one kernel."""
    if len(parts) == 1:
        return parts[0]
    if xp is np or len(parts) <= _LONGEST_FUSED_STACK:
        return xp.concatenate(parts, axis=-1)
    # Single numbers, any count of which one kernel can choose among.
    shape = (*parts[0].shape[:-1], len(parts))
    places, axes = lax.broadcasted_iota(np.int32, shape, len(shape) - 1), range(len(shape))
    joined, *rest = (lax.broadcast_in_dim(part, shape, axes) for part in parts)
    for place, part in enumerate(rest, 1):
        joined = lax.select(lax.eq(places, np.int32(place)), part, joined)
    return joined
