"""Which points belong to a front, and where along it further ones should lie.

Points are rows. Distances are measured across the diagonal, with each objective in units of its
range on the front. Seen along the diagonal, no point of a front hides another.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its spatial part only when that is used

from ._aims import TILT

_PLACES_PER_POINT, _MOST_PLACES = 64, 8192  # among which the next aims are chosen
_MOST_SWEEPS = 100
# They stop short of the aims' own tilt, whose answers must stay.
_TILTS = TILT * np.array([0, 1e-3, 1e-2, 0.1, 0.5])
_ROUNDINGS = 16  # of an objective, within which its values count as equal
# In spacings of the points. A known point serves for an aim this near, and two this near are one.
_NEAR, _SAME = 0.15, 0.01
_MISS = 0.25  # spacings by which an answer may miss its aim without showing a gap in the front


class Frame(NamedTuple):
    """The box around a front."""

    lowest: np.ndarray
    ranges: np.ndarray

    @classmethod
    def around(cls, front: np.ndarray, otherwise: np.ndarray) -> "Frame":
        """Return the frame of `front`.

        An objective that is constant there gets its range `otherwise`.
        """
        ranges, eps = np.ptp(front, axis=0), np.finfo(front.dtype).eps
        is_clear = ranges > _ROUNDINGS * eps * abs(front).max(axis=0)
        return cls(front.min(axis=0).astype(float), np.where(is_clear, ranges, otherwise))

    def across(self, points: np.ndarray) -> np.ndarray:
        """Return the places of `points`: where they lie in the frame, seen along its diagonal."""
        return _centred((points - self.lowest) / self.ranges)

    def point_at(self, place: np.ndarray) -> np.ndarray:
        """Return a point of the frame that has this place."""
        return self.lowest + self.ranges * (place - place.min())


def _centred(units: np.ndarray) -> np.ndarray:
    return units - units.mean(axis=1, keepdims=True)


def _to_nearest(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the distance from each of the `places` to the nearest of the `others`."""
    return scipy.spatial.KDTree(others).query(places)[0]


def spacing(num_points: int, num_objectives: int) -> float:
    """Estimate how far apart so many points lie on a front that spans its frame."""
    return float(np.sqrt(2) * num_points ** (-1 / (num_objectives - 1)))


def undominated(points: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, Frame]:
    """Return the indices of the distinct points that no other beats, and the frame around them.

    A point also goes if it is barely ahead in one objective, and far behind in another. The worst
    go first, since they stretch the frame by which the others are judged.
    """
    kept, frame = np.arange(len(points)), Frame.around(points, scales)
    for tilt in _TILTS:
        units = (points[kept] - frame.lowest) / frame.ranges
        kept = kept[_unbeaten(units + tilt * units.sum(axis=1, keepdims=True))]
        frame = Frame.around(points[kept], scales)
    return kept, frame


def _unbeaten(points: np.ndarray) -> list[int]:
    kept: list[int] = []
    for index in np.lexsort(points.T):
        if not (points[kept] <= points[index]).all(axis=1).any():
            kept.append(index)
    return kept


def _spread(places: np.ndarray, count: int, ends: list[int], first: list[int]) -> list[int]:
    """Return the indices of up to `count` distinct places that lie evenly, among them the `ends`.

    The farthest places are added to those `first`. Then each in turn moves to where the others
    repel it least, which lowers their Riesz energy (Hardin and Saff, 2004).
    """

    def distances(index: int) -> np.ndarray:
        return scipy.spatial.distance.cdist(places[[index]], places)[0]

    same = _SAME * spacing(count, places.shape[1])
    chosen = list(first)
    nearest = _to_nearest(places, places[chosen])
    while len(chosen) < count and nearest.max() > same:
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, distances(chosen[-1]))

    def repulsion(index: int) -> np.ndarray:
        return (distances(index) + same) ** -float(places.shape[1] + 1)

    for _ in range(_MOST_SWEEPS):
        before, total = list(chosen), sum(map(repulsion, chosen))
        for turn, index in enumerate(chosen):
            if index not in ends:
                total -= repulsion(index)
                chosen[turn] = int(np.argmin(total))
                total += repulsion(chosen[turn])
        if chosen == before:
            break
    return chosen


def _ends(front: np.ndarray) -> list[int]:
    """Return the indices of the best points in each objective."""
    return list(dict.fromkeys(front.argmin(axis=0)))


def evenly(front: np.ndarray, frame: Frame, count: int) -> list[int]:
    """Return the indices of up to `count` points of the `front` that lie evenly, with its ends."""
    ends = _ends(front)[:count]
    return _spread(frame.across(front), count, ends, ends)


def missing(front: np.ndarray, tried: np.ndarray, frame: Frame, count: int) -> np.ndarray:
    """Return the reference points that would make `count` points of the `front` lie evenly.

    `tried` holds those of earlier aims. Where one drew no answer near itself, the front has a gap.
    """
    known, size = frame.across(front), front.shape[1]
    apart = spacing(count, size)
    num_places = min(_PLACES_PER_POINT * count, _MOST_PLACES)
    corners = np.random.default_rng(0).uniform(size=(num_places, size))
    corners[np.arange(len(corners)), np.arange(len(corners)) % size] = 0
    places = _centred(corners)  # the faces that meet at its lowest corner cover the view once
    to_known = _to_nearest(places, known)
    if len(tried):
        places = places[to_known < _to_nearest(places, frame.across(tried)) + _MISS * apart]
    places = np.concatenate([known, places])
    wanted = places[_spread(places, count, _ends(front), evenly(front, frame, count))]
    is_missing = _to_nearest(wanted, known) > _NEAR * apart
    return np.array([frame.point_at(place) for place in wanted[is_missing]]).reshape(-1, size)
