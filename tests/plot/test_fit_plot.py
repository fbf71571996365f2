"""The plot of a fit, from a stand-in result whose curve is known."""

from unittest.mock import Mock

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import ceopt_jax as ce
from ceopt_jax import plot

T = np.array([2.0, 0.0, 3.0, 1.0])
Y = np.array([4.5, 0.25, 8.0, 1.5])


def result_with(residuals):
    return Mock(spec=ce.Result, fun=1.0, residuals=residuals)


@pytest.mark.parametrize("sigma", [None, np.array([1.0, 2.0, 4.0, 0.5])])
def test_the_curve_is_the_model_in_order(sigma):
    residuals = (T**2 - Y) / (1 if sigma is None else sigma)
    above, below = plot.fit(result_with(residuals), T, Y, sigma=sigma)
    pyplot.close(above.figure)
    np.testing.assert_allclose(above.lines[-1].get_xydata(), [[0, 0], [1, 1], [2, 4], [3, 9]])
    np.testing.assert_allclose(below.lines[0].get_ydata(), residuals[np.argsort(T)])


def test_each_column_is_a_series_without_its_missing_points():
    y = np.column_stack([Y, np.where(T == 1, np.nan, -Y)])
    _, below = plot.fit(result_with(np.zeros((4, 2))), T, y, axes=Figure().subplots(2))
    assert [list(line.get_xdata()) for line in below.lines[:2]] == [[0, 1, 2, 3], [0, 2, 3]]


@pytest.mark.parametrize(
    ("residuals", "change", "message"),
    [
        (None, {}, "ce.least_squares, got 0"),
        ({"a": Y, "b": Y}, {}, "one array of residuals"),
        (Y, {"y": Y[:3]}, "y: expected"),
        (Y, {"t": T[:3]}, "t: expected"),
        (Y, {"sigma": [1, 2]}, "sigma: expected"),
        (Y, {"axes": Figure().subplots()}, "two matplotlib Axes"),
    ],
)
def test_bad_input_is_named(residuals, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plot.fit(result_with(residuals), **{"t": T, "y": Y} | change)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("has_amplitude", [True, False])
def test_the_curve_is_right_for_either_sign_of_the_residuals(sign, has_amplitude):
    t = np.linspace(0, 5, 30)
    model = 30 + np.sin(t)
    y = model + 0.1 * np.random.default_rng(0).normal(size=30)
    model = model * (model @ y) / (model @ model) if has_amplitude else model
    for given in (None, sign):
        axes = Figure().subplots(2)
        above, _ = plot.fit(result_with(sign * (model - y)), t, y, sign=given, axes=axes)
        np.testing.assert_allclose(above.lines[-1].get_ydata(), model)
