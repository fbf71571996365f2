"""The results of a data set, which the host holds and fills in block by block."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base._status import Status
from ..._results._result import Result


class Results:
    """A row for each of `count` problems. The first `done` of the rows `wanted` are filled in."""

    def __init__(self, kinds: Result, count: int, wanted: np.ndarray) -> None:
        named, self._tree = jax.tree.flatten_with_path(kinds)
        self.wanted, self.done = wanted, 0
        self.arrays = {
            jax.tree_util.keystr(path).removeprefix("."): np.full(
                (count, *kind.shape),
                np.nan if jnp.issubdtype(kind.dtype, jnp.inexact) else 0,
                kind.dtype,
            )
            for path, kind in named
        }

    def by_name(self, block: list[Array], count: int) -> dict[str, np.ndarray]:
        """Return the first `count` rows of a block's results, on the host."""
        pairs = zip(self.arrays, jax.device_get(block), strict=True)
        return {name: array[:count] for name, array in pairs}

    def add(self, rows: dict[str, np.ndarray]) -> None:
        """Fill in the next rows."""
        places = self.wanted[self.done : self.done + len(rows["status"])]
        for name in self.arrays.keys() & rows.keys():
            self.arrays[name][places] = rows[name]
        self.done += len(places)

    def filled(self) -> dict[str, np.ndarray]:
        """Return the rows so far."""
        return {name: array[self.wanted[: self.done]] for name, array in self.arrays.items()}

    def result(self, reason: Status) -> Result:
        """Make the `Result`, with `reason` as the status of the problems that were not reached."""
        result: Result = jax.tree.unflatten(self._tree, self.arrays.values())
        codes = np.full(len(result.status), int(Status.SKIPPED))
        codes[self.wanted] = reason
        is_left = np.ones(len(codes), bool)
        is_left[self.wanted[: self.done]] = False

        def marked(part: Result) -> Result:
            status = np.array(part.status)
            status[is_left] = codes[is_left].reshape(-1, *(1,) * (status.ndim - 1))
            return dataclasses.replace(part, status=status)  # type: ignore[arg-type]

        starts = None if result.starts is None else marked(result.starts)
        return dataclasses.replace(marked(result), starts=starts)
