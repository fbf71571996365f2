"""The aims and the geometry of a front, on arrays."""

import numpy as np
import pytest
from pymoo.util.nds.non_dominated_sorting import find_non_dominated

from ceopt_jax._fronts import _aims, _geometry
from ceopt_jax._fronts._geometry import Frame

ONES, UNIT = np.ones(2), Frame(np.zeros(2), np.ones(2))
TURNS = np.linspace(0, np.pi / 2, 2001)
ARC = np.column_stack([np.sin(TURNS), np.cos(TURNS)])  # a concave front


def line(shares):
    return np.column_stack([shares, 1 - np.asarray(shares)])


@pytest.mark.parametrize("index", [300, 1000, 1500])
def test_an_aim_reaches_a_concave_front_in_any_units(index):
    units = np.array([1e-6, 1e5])
    aim = _aims.at((ARC[index] - 0.3) * units, units, softness=1e-4)
    assert abs(np.argmin(_aims.value(aim, ARC * units)) - index) <= 1


def test_the_tilt_decides_a_tie_at_an_end():
    first, second = _aims.at_ends(ONES, _aims.TILT)
    points = np.array([[0, 5], [0, 1], [1, 0]])
    assert [np.argmin(_aims.value(aim, points)) for aim in (first, second)] == [1, 2]


@pytest.mark.parametrize("size", [2, 3, 4])
def test_the_undominated_points_are_pymoos(size):
    points = np.unique(np.random.default_rng(size).integers(0, 30, (200, size)), axis=0) / 1
    kept, _ = _geometry.undominated(np.concatenate([points, points]), np.ones(size))
    assert sorted(kept % len(points)) == sorted(find_non_dominated(points))


def test_a_point_that_leads_by_a_rounding_neither_stays_nor_stretches_the_frame():
    points = np.concatenate([[[-1e-8, 1e4]], line([0, 0.5, 1])])
    kept, frame = _geometry.undominated(points, ONES)
    assert sorted(kept) == [1, 2, 3] and frame.ranges.tolist() == [1, 1]


def test_crowded_points_are_thinned_evenly():
    points = line(np.linspace(0, 1, 1000) ** 3)
    chosen = np.sort(points[_geometry.evenly(points, UNIT, 6), 0])
    np.testing.assert_allclose(chosen, np.linspace(0, 1, 6), atol=0.01)


def test_the_missing_points_lie_evenly_between_the_ends():
    references = _geometry.missing(line([0, 1]), np.zeros((0, 2)), UNIT, 6)
    np.testing.assert_allclose(
        np.sort(np.diff(references)[:, 0]), [-0.6, -0.2, 0.2, 0.6], atol=0.03
    )
    assert not len(_geometry.missing(line(np.linspace(0, 1, 6)), references, UNIT, 6))


def test_nothing_is_aimed_again_at_a_gap():
    front, tried = line([0, 0.1, 0.2, 0.8, 0.9, 1]), line(np.linspace(0, 1, 11))
    references = _geometry.missing(front, tried, UNIT, 11)
    assert len(references) and (abs(np.diff(references)) > 0.45).all()
