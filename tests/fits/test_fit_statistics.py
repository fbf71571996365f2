"""Standard errors against SciPy's `curve_fit`, and the cases that must not get one."""

import jax
import numpy as np
import pytest
from fit_support import T, Y, box, decay, domain_of
from scipy.optimize import curve_fit

import ceopt_jax as ce
from ceopt_jax._fits._compression import compress
from ceopt_jax._fits._statistics import count_residuals, statistics

BEST, COVARIANCE = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, T, Y, (3, 1, 1), ftol=1e-14)
RESIDUALS, JACOBIAN = decay(BEST)


def found(domain, residuals=RESIDUALS, jacobian=JACOBIAN, x=BEST, accuracy=None):
    residuals, jacobian, x = (np.asarray(own, domain.dtype) for own in (residuals, jacobian, x))
    factor, count = jax.jit(compress)(residuals, jacobian), count_residuals(residuals, jacobian)
    return jax.device_get(jax.jit(statistics)(domain, x, factor, count, accuracy))


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-12, 1e12, 1])])
def test_it_agrees_with_curve_fit(dtype, units):
    own = found(box(), jacobian=JACOBIAN / units, x=BEST * units)
    np.testing.assert_allclose(own.covariance / np.outer(units, units), COVARIANCE, rtol=1e-4)
    np.testing.assert_allclose(own.stderr / units, np.diag(COVARIANCE) ** 0.5, rtol=1e-4)
    assert not (own.is_undetermined | own.is_on_bound).any()


def test_masked_rows_are_not_data():
    own = found(box(), np.pad(RESIDUALS, (0, 60)), np.pad(JACOBIAN, ((0, 60), (0, 0))))
    assert own.degrees_of_freedom == len(T) - 3
    np.testing.assert_allclose(own.covariance, COVARIANCE, rtol=1e-4)


@pytest.mark.parametrize("repeats", [1, 2500])
@pytest.mark.parametrize("multiple", [0.0, 1e-9, 0.37])
def test_only_the_undetermined_are_flagged(dtype, multiple, repeats):
    jacobian, residuals = np.tile(JACOBIAN, (repeats, 1)), np.tile(RESIDUALS, repeats)
    jacobian[:, 2] = multiple * jacobian[:, 0]
    own = found(box(), residuals, jacobian)
    assert list(own.is_undetermined) == list(np.isinf(own.stderr)) == [multiple > 0, False, True]
    variance = np.linalg.inv(jacobian[:, :2].T @ jacobian[:, :2])[1, 1] * residuals @ residuals
    assert own.stderr[1] == pytest.approx((variance / (len(residuals) - 3)) ** 0.5, rel=0.01)


def test_the_errors_of_differences_hide_no_dependence(x64):
    jacobian = JACOBIAN[:, [0, 1, 0]] * (1 + 1e-8 * np.random.default_rng(0).normal(size=(40, 3)))
    assert list(found(box(), jacobian=jacobian, accuracy=1e-8).is_undetermined) == [1, 0, 1]


def test_ill_conditioned_is_not_undetermined(dtype):
    jacobian = np.vander(T + 100, 3)
    variances = np.sum(np.linalg.pinv(jacobian) ** 2, 1) * (RESIDUALS @ RESIDUALS) / (len(T) - 3)
    np.testing.assert_allclose(found(box(), jacobian=jacobian).stderr, variances**0.5, rtol=0.01)


def test_a_parameter_on_a_bound_gets_no_error(dtype):
    own = found(box([0, BEST[1], 0], 10))
    assert list(own.is_on_bound) == list(np.isinf(own.stderr)) == [False, True, False]
    assert np.isinf(own.covariance[1]).all()
    np.testing.assert_allclose(own.covariance[::2, ::2], COVARIANCE[::2, ::2], rtol=1e-4)


@pytest.mark.parametrize("residuals", [RESIDUALS[:2], RESIDUALS[:3], RESIDUALS * np.nan])
def test_too_few_residuals_or_nan_determine_nothing(residuals):
    own = found(box(), residuals, JACOBIAN[: len(residuals)])
    assert own.is_undetermined.all() and np.isinf(own.stderr).all()


def test_integers_and_fixed_variables_are_not_estimated():
    own = found(domain_of([ce.Integer(0, 9), ce.Box(0, 9), ce.Box(0.5, 0.5)]))
    error = np.linalg.norm(RESIDUALS) / np.linalg.norm(JACOBIAN[:, 1]) / (len(T) - 1) ** 0.5
    np.testing.assert_allclose(own.stderr, [np.nan, error, 0], rtol=1e-4)
    np.testing.assert_allclose(own.covariance, np.diag([np.nan, error**2, 0]), rtol=1e-4)
