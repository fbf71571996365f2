"""The problems of a data set, which stay where the user has them until a block is read."""

import hashlib
from typing import Protocol, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from ..._base import _border
from ..._base._types import PyTree

_DIGESTED_BYTES = 2**24  # that are read at a time


class _Rows(Protocol):
    """An array whose rows can be read by their numbers, as those of NumPy, JAX and HDF5 can."""

    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: np.ndarray | slice) -> ArrayLike: ...


def is_key(array: object) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _as_rows(name: str, leaf: object) -> _Rows:
    # pandas would index by its labels.
    array = cast(_Rows, leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf)
    if not getattr(array, "shape", ()):
        raise ValueError(
            f"{name}: expected an array with a row for each problem, got {leaf!r}. Turn a list "
            f"into an array with np.asarray, and let solve close over what all problems share"
        )
    if not is_key(array) and np.dtype(array.dtype).kind not in "biufcV":
        raise TypeError(f"{name}: expected an array of numbers, got one of {array.dtype}")
    return array


class DataSet:
    """The arguments of all problems. Those to be solved have their row numbers in `wanted`."""

    def __init__(self, problems: tuple[PyTree, ...], where: ArrayLike | None) -> None:
        named, self.tree = jax.tree.flatten_with_path(problems)
        self._arrays = {
            (name := f"problems{jax.tree_util.keystr(path)}"): _as_rows(name, leaf)
            for path, leaf in named
        }
        if not self._arrays:
            raise TypeError("ce.map needs the problems after solve: arrays with a row for each")
        (first, self.count), *others = [(name, one.shape[0]) for name, one in self._arrays.items()]
        for name, count in others:
            if count != self.count:
                raise ValueError(
                    f"the problems disagree in length: {first} has {self.count:,} rows, and {name} "
                    f"has {count:,}. Let solve close over what all problems share"
                )
        self.wanted = np.arange(self.count) if where is None else self._chosen(np.asarray(where))
        # As for `args`, but a check of every problem would take longer than to solve it.
        for name, array in self._arrays.items():
            if len(self.wanted) and not isinstance(array, jax.Array):
                _border.require_held(name, _border.unmasked(array[self.wanted[:1]])[0, ...])

    def _chosen(self, where: np.ndarray) -> np.ndarray:
        if where.dtype != bool:
            raise TypeError(f"where: expected True or False for each problem, got {where.dtype}")
        if where.shape != (self.count,):
            raise ValueError(
                f"where: expected one entry for each of {self.count:,} problems, got shape "
                f"{where.shape}. Flatten the mask of an image as you did its data"
            )
        return np.flatnonzero(where)

    def kinds(self) -> list[jax.ShapeDtypeStruct]:
        """Return the shape and dtype of each array of one problem, as JAX gets it."""
        empty = self.read(np.zeros(0, int), 0)
        return [jax.ShapeDtypeStruct(array.shape[1:], array.dtype) for array in empty]

    def read(self, rows: np.ndarray, size: int) -> list[np.ndarray | jax.Array]:
        """Read these `rows` of each array, filled up to `size` with copies of them."""
        repeats = np.resize(np.arange(len(rows)), size)

        def block(name: str, array: _Rows) -> np.ndarray | jax.Array:
            if isinstance(array, jax.Array):
                return array[rows[repeats]]
            values = _border.unmasked(array[rows] if len(rows) else array[:0])
            if np.ma.isMaskedArray(array):  # whose blocks must all be able to hold NaN
                values = values.astype(np.promote_types(array.dtype, np.float32))
            if values.dtype.kind in "iu":
                _border.require_held(name, values)
            return _border.narrowed(values, _dtype_in_jax(values.dtype))[repeats]

        return [block(name, array) for name, array in self._arrays.items()]

    def digest(self) -> str:
        """Return a SHA-256 digest of which problems are wanted, and of all their numbers."""
        kinds = self.kinds()
        described = [(kind.shape, str(kind.dtype)) for kind in kinds]
        head = repr((self.count, described)).encode() + self.wanted.astype("<i8").tobytes()
        digests = [hashlib.sha256(head) for _ in kinds]
        step = max(_DIGESTED_BYTES // max(sum(8 * kind.size for kind in kinds), 1), 1)
        for start in range(0, len(self.wanted), step):
            rows = self.wanted[start : start + step]
            for digest, array in zip(digests, self.read(rows, len(rows)), strict=True):
                numbers = jax.random.key_data(array) if is_key(array) else array
                digest.update(np.asarray(numbers).tobytes())
        return hashlib.sha256(b"".join(digest.digest() for digest in digests)).hexdigest()


def _dtype_in_jax(dtype: np.dtype) -> np.dtype:
    """Return the dtype that JAX gives to an array of this one.

    Files of astronomy and medicine often hold their bytes in the other order.
    """
    return jax.dtypes.canonicalize_dtype(dtype if dtype.isnative else dtype.newbyteorder())
