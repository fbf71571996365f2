"""Standard errors against SciPy's `curve_fit`, and the cases that must not get one."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from fit_support import T, Y, box, decay, domain_of
from scipy.optimize import curve_fit

import ceopt_jax as ce
from ceopt_jax._fits._statistics import statistics
from ceopt_jax._fits._summary import summarise
from ceopt_jax._objective._problem import FitData
from ceopt_jax._results._fit import fitted

BEST, COVARIANCE = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, T, Y, (3, 1, 1), ftol=1e-14)
RESIDUALS, JACOBIAN = decay(BEST)


def found(domain, residuals=RESIDUALS, jacobian=JACOBIAN, x=BEST, accuracy=0.0):
    """The errors as a `Result` has them, with the fields of its diagnosis."""
    arrays = residuals, jacobian, x, np.full(3, accuracy)
    residuals, jacobian, x, accuracy = (np.asarray(array, domain.dtype) for array in arrays)
    fit = FitData(1.0, 1.0, np.False_, True)
    summary = jax.jit(summarise, static_argnums=1)(
        domain, "linear", fit, residuals, jacobian, accuracy
    )
    errors = jax.device_get(jax.jit(statistics, static_argnums=0)(False, domain, x, summary))
    result = fitted(ce.Result(*[None] * 12), domain, residuals, errors, True)
    return SimpleNamespace(
        stderr=np.hstack(jax.tree.leaves(result.stderr)),
        covariance=np.asarray(result.covariance),
        **jax.device_get(result._diagnosis)._asdict(),
    )


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-12, 1e12, 1])])
def test_it_agrees_with_curve_fit(dtype, units):
    errors = found(box(), jacobian=JACOBIAN / units, x=BEST * units)
    np.testing.assert_allclose(errors.covariance / np.outer(units, units), COVARIANCE, rtol=1e-4)
    np.testing.assert_allclose(errors.stderr / units, np.diag(COVARIANCE) ** 0.5, rtol=1e-4)
    assert not (errors.is_undetermined | errors.is_on_bound).any()


def test_masked_rows_are_not_data():
    errors = found(box(), np.pad(RESIDUALS, (0, 60)), np.pad(JACOBIAN, ((0, 60), (0, 0))))
    assert errors.degrees_of_freedom == len(T) - 3
    np.testing.assert_allclose(errors.covariance, COVARIANCE, rtol=1e-4)


@pytest.mark.parametrize("repeats", [1, 2500])
@pytest.mark.parametrize("multiple", [0.0, 1e-9, 0.37])
def test_only_the_undetermined_are_flagged(dtype, multiple, repeats):
    jacobian, residuals = np.tile(JACOBIAN, (repeats, 1)), np.tile(RESIDUALS, repeats)
    jacobian[:, 2] = multiple * jacobian[:, 0]
    errors = found(box(), residuals, jacobian)
    assert (
        list(errors.is_undetermined) == list(np.isinf(errors.stderr)) == [multiple > 0, False, True]
    )
    variance = np.linalg.inv(jacobian[:, :2].T @ jacobian[:, :2])[1, 1] * residuals @ residuals
    assert errors.stderr[1] == pytest.approx((variance / (len(residuals) - 3)) ** 0.5, rel=0.01)


def test_the_errors_of_differences_hide_no_dependence(x64):
    jacobian = JACOBIAN[:, [0, 1, 0]] * (1 + 1e-8 * np.random.default_rng(0).normal(size=(40, 3)))
    assert list(found(box(), jacobian=jacobian, accuracy=1e-8).is_undetermined) == [1, 0, 1]


def test_ill_conditioned_is_not_undetermined(dtype):
    jacobian = np.vander(T + 100, 3)
    variances = np.sum(np.linalg.pinv(jacobian) ** 2, 1) * (RESIDUALS @ RESIDUALS) / (len(T) - 3)
    np.testing.assert_allclose(found(box(), jacobian=jacobian).stderr, variances**0.5, rtol=0.01)


def test_a_parameter_on_a_bound_gets_no_error(dtype):
    errors = found(box([0, BEST[1], 0], 10))
    assert list(errors.is_on_bound) == list(np.isinf(errors.stderr)) == [False, True, False]
    assert np.isinf(errors.covariance[1]).all()
    np.testing.assert_allclose(errors.covariance[::2, ::2], COVARIANCE[::2, ::2], rtol=1e-4)


@pytest.mark.parametrize("residuals", [RESIDUALS[:2], RESIDUALS[:3], RESIDUALS * np.nan])
def test_too_few_residuals_or_nan_determine_nothing(residuals):
    errors = found(box(), residuals, JACOBIAN[: len(residuals)])
    assert errors.is_undetermined.all() and np.isinf(errors.stderr).all()


def test_integers_and_fixed_variables_are_not_estimated():
    errors = found(domain_of([ce.Integer(0, 9), ce.Box(0, 9), ce.Box(0.5, 0.5)]))
    error = np.linalg.norm(RESIDUALS) / np.linalg.norm(JACOBIAN[:, 1]) / (len(T) - 1) ** 0.5
    np.testing.assert_allclose(errors.stderr, [np.nan, error, 0], rtol=1e-4)
    np.testing.assert_allclose(errors.covariance, np.diag([np.nan, error**2, 0]), rtol=1e-4)
