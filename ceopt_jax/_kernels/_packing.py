"""A pytree in one buffer per dtype.

A call pays for each array that it passes, and a loop launches a kernel for each that it updates.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

from .._base._checks import namespace
from .._base._trees import STATIC

T = TypeVar("T")

# A CPU runs a program whose buffers are all this small in one thread, and waking another for the
# search's tiny kernels takes longer than they do.
_SMALL_BUFFER = 512
_LONGEST_FUSED_STACK = 8  # XLA's CPU compiler makes one kernel of no more


class _Slot(NamedTuple):
    buffer: int
    offset: int | None  # `None` for a leaf that is a buffer by itself
    shape: tuple[int, ...]
    dtype: np.dtype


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
            return part.reshape(buffer.shape[:-1] + slot.shape).astype(slot.dtype)

        return jax.tree.unflatten(self.contents.tree, map(leaf, self.contents.slots))


def pack(tree: T, leading_axes: int = 0) -> Packed[T]:
    """The buffers keep the leading axes that all leaves share. Concrete leaves stay in NumPy."""
    leaves, structure = jax.tree.flatten(tree)
    xp = namespace(leaves)
    groups: list[list[Any]] = []
    open_groups: dict[Any, tuple[int, int]] = {}  # by kind: the group, and the entries in it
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
    return Packed(tuple(_joined(group, xp) for group in groups), _contents(structure, tuple(slots)))


def _joined(parts: list[Any], xp: Any) -> Any:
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
