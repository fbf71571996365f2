"""What the functions of a direct search have answered, so that no point is evaluated twice."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np


def digests(points: np.ndarray) -> list[bytes]:
    rows = np.asarray(points, np.float64) + 0.0  # which makes -0 and 0 one number
    return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in rows]


class Memory:
    """A row of values ends with the position of its aux in `auxes`, or -1."""

    def __init__(self, num_starts: int, is_noisy: bool) -> None:
        self.rows: dict[bytes, bytes] = {}
        self.auxes: list[Any] = []
        self.calls = np.zeros(num_starts, np.int64)
        self.is_noisy = is_noisy

    def recall(
        self, points: np.ndarray, starts: np.ndarray, evaluate: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The rows for `points`. `evaluate` gets the positions of those that are new."""
        names = digests(points)
        if self.is_noisy:
            table = evaluate(np.arange(len(points)))
            self.add(names, starts, table)
            return table
        firsts: dict[bytes, int] = {}
        for position, name in enumerate(names):
            if name not in self.rows:
                firsts.setdefault(name, position)
        if firsts:
            new = np.array(list(firsts.values()))
            self.add(list(firsts), starts[new], evaluate(new))
        return np.frombuffer(b"".join(map(self.rows.__getitem__, names))).reshape(len(names), -1)

    def add(self, names: list[bytes], starts: np.ndarray, table: np.ndarray) -> None:
        self.rows.update(zip(names, (row.tobytes() for row in table), strict=True))
        np.add.at(self.calls, starts, 1)

    def place_of(self, aux: Any) -> int:
        if aux is None:
            return -1
        self.auxes.append(aux)
        return len(self.auxes) - 1

    def aux_at(self, place: float) -> Any:
        return self.auxes[int(place)] if 0 <= place < len(self.auxes) else None

    def aux_of(self, point: np.ndarray) -> Any:
        row = self.rows.get(digests(point[None])[0])
        return None if row is None else self.aux_at(np.frombuffer(row)[-1])
