"""The scales of constraints, and the tolerances that follow from them."""

import jax
import numpy as np
import pytest
from part_support import domain_of, setting_of

import ceopt_jax as ce
from ceopt_jax._constraints import _tolerance
from ceopt_jax._tolerances._setting import Setting

magnitudes, from_samples, from_jacobian, rounding, allowed = map(
    jax.jit,
    (
        _tolerance.magnitudes,
        _tolerance.scales_from_samples,
        _tolerance.scales_from_jacobian,
        _tolerance.rounding,
        Setting.allowed_violations,
    ),
)
BOX = ce.Box(-10, 10, shape=3)
POINTS = np.random.default_rng(0).uniform(1, 10, (3, 12))


def call(fun, dtype, *arrays, space=BOX):
    return np.asarray(fun(domain_of(space), *(np.asarray(array, dtype) for array in arrays)))


def test_a_magnitude_is_a_size_that_is_never_zero_for_a_real(dtype):
    space = [ce.Box(-10, 10), ce.Box(-10, 10), ce.Box(1e-12, 1, log=True), ce.Integer(0, 9)]
    large, zero, small, integer = call(magnitudes, dtype, [-8, 0, 1e-9, 4], space=space)
    assert large == pytest.approx(8, rel=0.05) and small == pytest.approx(1e-9, rel=1e-5, abs=0)
    assert 0 < zero < 0.5 and integer == 0


def test_a_jacobian_gives_the_change_when_each_variable_changes_by_its_size(dtype):
    jacobian = [[1e-6, -2e-6, 3e-6], [0, 0, 0], [np.nan, 1, 1], [np.inf, 1, 1]]
    scales = call(from_jacobian, dtype, [4, 5, -6], jacobian, [7] * 4)
    np.testing.assert_allclose(scales, [32e-6, 7, 7, 7], rtol=0.05)


def test_samples_give_a_scale_in_the_unit_of_each_constraint(dtype):
    values = POINTS.sum(axis=0) - 15
    scales = call(from_samples, dtype, POINTS, [values, 1e-9 * values, 1e9 * values], [0] * 3)
    np.testing.assert_allclose(scales / scales[0], [1, 1e-9, 1e9], rtol=1e-4)
    assert 16.5 / 4 < scales[0] < 16.5 * 4  # the sum of the sizes of its terms


def test_the_units_of_the_variables_do_not_matter(dtype):
    values, units = POINTS**2 - 9, np.array([1e-6, 1, 1e6])
    space = ce.Box(-10 * units, 10 * units)
    scaled = call(from_samples, dtype, POINTS * units[:, None], values, [0] * 3, space=space)
    np.testing.assert_allclose(scaled, call(from_samples, dtype, POINTS, values, [0] * 3), 1e-4)


def test_a_failed_sample_barely_moves_a_scale(dtype):
    values = np.tile(POINTS.sum(axis=0) - 15, (3, 1))
    values[1:, -1] = 1e10, np.nan
    plain, huge, undefined = call(from_samples, dtype, POINTS, values, [0] * 3)
    assert plain < huge < 20 * plain and undefined == pytest.approx(plain, rel=0.5)


def test_samples_that_show_nothing_keep_the_known_scale(dtype):
    values = np.ones((3, 12)) * [[3], [np.inf], [np.nan]]
    assert call(from_samples, dtype, POINTS, values, [2, 0, 5]).tolist() == [2, 0, 5]
    close = 5 + 1e-5 * POINTS
    known, new, _ = call(from_samples, dtype, close, close - 5, [2, 0, 0])
    assert known == 2 and new > 0


def test_rounding_covers_the_last_digit_unless_a_gentle_variable_could_mend_it(dtype):
    eps, jacobian = np.finfo(dtype).eps, [[1e9, 1e9, 0], [1e15, 1e-3, 0], [0, 0, 1e9], [np.inf] * 3]
    even, uneven, on_bound, undefined = call(rounding, dtype, [3, 5, 10], jacobian, 1e-4)
    assert 8e9 * eps / 2 <= even <= 8e9 * eps * 16
    assert uneven == pytest.approx(1e-4 * 5e-3) and on_bound == undefined == 0


def test_only_an_equality_is_ever_allowed_more_than_ctol(dtype):
    scales, roundings = np.array([[1e-3, 1e6, 1e-3, 1e6], [0, 0.5, 0, 0.5]], dtype)
    setting = setting_of(BOX, 2, 2)
    ctol = setting.tolerances.ctol
    expected = [1e-3 * ctol, ctol, 1e-3 * ctol, 0.5]
    np.testing.assert_allclose(allowed(setting, scales, roundings), expected, rtol=1e-6)
    assert allowed(setting_of(BOX, 2, 2, ctol=0.25), scales, roundings).tolist() == [0.25] * 4
