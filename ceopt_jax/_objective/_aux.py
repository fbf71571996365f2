"""The further outputs of a traced objective, as columns of floats that a table of values holds."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath, PyTreeDef
from jax.typing import DTypeLike

from .._base._types import EitherArray, PyTree


def arrays(aux: PyTree) -> PyTree:
    """Convert the leaves of an objective's aux to arrays, and refuse any that is no number."""

    def array(path: KeyPath, leaf: object) -> Array:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            kind = leaf.dtype if hasattr(leaf, "dtype") else np.dtype(float)
            if any(
                jnp.issubdtype(kind, allowed) for allowed in (np.floating, np.integer, np.bool_)
            ):
                return jnp.asarray(leaf)
        raise TypeError(
            f"aux{jax.tree_util.keystr(path)}: expected real numbers, got {leaf!r}. Only an "
            f"on_host function may return other things"
        )

    return jax.tree_util.tree_map_with_path(array, aux)


def _is_split(dtype: DTypeLike) -> bool:
    """Say whether this dtype takes two columns.

    A float cannot hold every integer of its own width, but holds both its parts.
    """
    return bool(jnp.issubdtype(dtype, np.integer)) and np.dtype(dtype).itemsize >= 4


class AuxStructure(NamedTuple):
    tree: PyTreeDef
    kinds: tuple[tuple[tuple[int, ...], np.dtype], ...]  # the shape and the dtype of each leaf

    @classmethod
    def of(cls, aux: PyTree) -> "AuxStructure":
        leaves, tree = jax.tree.flatten(aux)
        return cls(tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) * (1 + _is_split(dtype)) for shape, dtype in self.kinds)

    def columns(self, aux: PyTree, dtype: DTypeLike) -> Array:
        parts = [jnp.zeros(0, dtype)]
        for leaf in map(jnp.ravel, jax.tree.leaves(aux)):
            parts += [leaf >> 16, leaf & 0xFFFF] if _is_split(leaf.dtype) else [leaf]
        return jnp.concatenate([part.astype(dtype) for part in parts])

    def read(self, columns: EitherArray) -> PyTree:
        """Return the user's aux from its columns in a table of values, along any leading axes."""
        leaves, offset = [], 0
        for shape, dtype in self.kinds:
            size, parts = math.prod(shape), []
            for _ in range(1 + _is_split(dtype)):
                part, offset = columns[..., offset : offset + size], offset + size
                parts.append(part.reshape(columns.shape[:-1] + shape).astype(dtype))
            leaves.append(parts[0] if len(parts) == 1 else (parts[0] << 16) | parts[1])
        return jax.tree.unflatten(self.tree, leaves)
