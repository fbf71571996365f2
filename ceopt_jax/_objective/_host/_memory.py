"""What functions called from Python have answered, so that no point is evaluated twice."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator

import numpy as np

from ..._base._types import PyTree
from ..._space._domain import Domain

_FIRST_POINTS = 2
NO_AUX, TIMED_OUT, RAISED = -1, -2, -3


def digests(points: np.ndarray) -> list[bytes]:
    rows = np.asarray(points, np.float64) + 0.0  # which makes -0 and 0 one number
    return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in rows]


class Memory:
    """A row of values ends with the position of its aux in `auxes`, or with one of the codes."""

    def __init__(self, num_starts: int, is_noisy: bool, domain: Domain | None = None) -> None:
        self._domain = domain
        self.rows: dict[bytes, bytes] = {}
        self.auxes: list[PyTree] = []
        self.calls = np.zeros(num_starts, np.int64)
        self.is_noisy = is_noisy
        self.first_points: list[np.ndarray] = []  # the first points that did not fail
        self.timed_out: dict[bytes, np.ndarray] = {}  # the points whose last call did
        self.raised: set[bytes] = set()  # and those whose last call raised what is to be caught
        self._width: int | None = None  # of a row, while nothing more may be evaluated

    @contextlib.contextmanager
    def closed(self, width: int) -> Iterator[None]:
        """Allow no calls for a while: an unknown point has failed, and is not counted or kept."""
        self._width = width
        try:
            yield
        finally:
            self._width = None

    @property
    def is_closed(self) -> bool:
        return self._width is not None

    def canonical(self, points: np.ndarray) -> np.ndarray:
        """Return the rows of `points`, made equal where they differ only in inactive variables."""
        return points if self._domain is None else np.asarray(self._domain.canonical(points.T)).T

    def _names(self, points: np.ndarray) -> list[bytes]:
        return digests(self.canonical(np.asarray(points)))

    def knows(self, points: np.ndarray) -> np.ndarray:
        return np.array([name in self.rows for name in self._names(points)], bool)

    def row_of(self, point: np.ndarray) -> np.ndarray | None:
        row = self.rows.get(self._names(point[None])[0])
        return None if row is None else np.frombuffer(row)

    def recall(
        self, points: np.ndarray, starts: np.ndarray, evaluate: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return the rows for `points`. `evaluate` gets the positions of those that are new."""
        names = self._names(points)
        if self._width is not None:
            failed = np.append(np.full(self._width - 1, np.nan), NO_AUX).tobytes()
            return np.stack([np.frombuffer(self.rows.get(name, failed)) for name in names])
        if self.is_noisy:
            table = evaluate(np.arange(len(points)))
            self.add(points, starts, table, names)
            return table
        firsts: dict[bytes, int] = {}
        for position, name in enumerate(names):
            if name not in self.rows:
                firsts.setdefault(name, position)
        if firsts:
            new = np.array(list(firsts.values()))
            self.add(points[new], starts[new], evaluate(new), list(firsts))
        return np.frombuffer(b"".join(map(self.rows.__getitem__, names))).reshape(len(names), -1)

    def add(
        self,
        points: np.ndarray,
        starts: np.ndarray,
        table: np.ndarray,
        names: list[bytes] | None = None,
    ) -> None:
        """Remember a row of values for each of the `points`, and count it for its start."""
        if (missing := _FIRST_POINTS - len(self.first_points)) > 0:
            self.first_points += list(points[~np.isnan(table).any(axis=1)][:missing].copy())
        names = names or self._names(points)
        self.rows.update(zip(names, (row.tobytes() for row in table), strict=True))
        np.add.at(self.calls, starts, 1)
        for name in self.timed_out.keys() & names:
            del self.timed_out[name]
        self.raised.difference_update(names)
        self.timed_out |= {names[i]: points[i] for i in np.flatnonzero(table[:, -1] == TIMED_OUT)}
        self.raised.update(names[i] for i in np.flatnonzero(table[:, -1] == RAISED))

    def note_timed_out(self, points: np.ndarray) -> None:
        self.timed_out |= zip(self._names(points), points, strict=True)

    def forget(self, points: np.ndarray) -> None:
        for name in self._names(points):
            self.rows.pop(name, None)

    def place_of(self, aux: PyTree) -> int:
        if aux is None:
            return NO_AUX
        self.auxes.append(aux)
        return len(self.auxes) - 1

    def aux_at(self, place: float) -> PyTree:
        return self.auxes[int(place)] if 0 <= place < len(self.auxes) else None

    def aux_of(self, point: np.ndarray) -> PyTree:
        row = self.row_of(point)
        return None if row is None else self.aux_at(row[-1])
