"""The trials of an eager call, which the host keeps: their table grows only as it is filled."""

import numpy as np

from .._base._types import EitherArray
from .._results import _trials
from .._search._log import Evaluations
from .._space._domain import Domain


class Recorder:
    """Keeps the points that so many starts have evaluated, with `num_values` numbers for each."""

    def __init__(self, domain: Domain, num_starts: int, num_values: int) -> None:
        self._num_starts, self._num_values, none = num_starts, num_values, np.zeros(0, np.int32)
        sizes = domain.layout.point_size, num_values
        points, values = (np.zeros((0, size), domain.dtype) for size in sizes)
        self._chunks: list[tuple[np.ndarray, ...]] = [(points, values, none, none)]

    def add(
        self, points: EitherArray, table: EitherArray, is_new: np.ndarray, nit: np.ndarray
    ) -> None:
        """Record the evaluations of the groups that `is_new` marks.

        The arrays are groups x entries x points, with a group for each start or each run.
        """
        points, table, groups = np.asarray(points), np.asarray(table), np.flatnonzero(is_new)
        starts = groups // (len(points) // self._num_starts)
        starts = np.repeat(starts, points.shape[2]).astype(np.int32)
        parts = points[groups], table[groups, : self._num_values]
        rows = (part.swapaxes(1, 2).reshape(len(starts), -1) for part in parts)
        self._chunks.append((*rows, starts, nit[starts].astype(np.int32)))

    def rows(self) -> tuple[np.ndarray, ...]:
        """Return the points, values, starts and iterations, sorted by iteration and start."""
        joined = tuple(np.concatenate(parts) for parts in zip(*self._chunks, strict=True))
        self._chunks, order = [joined], np.lexsort(joined[2:])
        return tuple(field[order] for field in joined)

    def by_start(self) -> tuple[np.ndarray, ...]:
        """Arrange the trials as a checkpoint holds them: a row for each start, and their counts."""
        points, values, starts, iterations = self.rows()
        used = np.bincount(starts, minlength=self._num_starts).astype(np.int32)
        is_used, order = (
            np.arange(used.max())[None] < used[:, None],
            np.argsort(starts, stable=True),
        )

        def padded(rows: np.ndarray) -> np.ndarray:
            table = np.zeros((*is_used.shape, *rows.shape[1:]), rows.dtype)
            table[is_used] = rows[order]
            return table

        return padded(points), padded(values), padded(iterations), used

    def restore(self, saved: Evaluations) -> None:
        self._chunks = [tuple(map(np.asarray, _trials.in_order(saved)))]
