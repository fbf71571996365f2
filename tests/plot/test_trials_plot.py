"""`plot.trials` tells good trials apart, and shows the rungs of a `Fidelity`."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import ceopt_jax as ce
from ceopt_jax.plot import _scale


def heights(ax, values):
    """As shares of the axes."""
    points = np.column_stack([0 * values, values])
    return (ax.transData + ax.transAxes.inverted()).transform(points)[:, 1]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("offset", [0.5, -3, 1e6])
def test_a_few_bad_values_leave_room_for_the_good(sign, offset):
    values = sign * (offset + np.append(np.linspace(0, 0.03, 30), [40, 900]))
    ax = Figure().subplots()
    _scale.stretch_near_best(ax, np.append(values, np.nan), sign)
    shares = heights(ax, values)
    assert np.ptp(shares[:30]) > 0.14 and shares.min() > 0 and shares.max() < 1
    assert (np.diff(sign * shares) > 0).all()
    assert np.diff(np.sort(heights(ax, ax.get_yticks()))).min() > 0.1


@pytest.mark.parametrize("values", [[], [np.nan], [2, 2], [1, 2, 3, 4]])
def test_other_values_keep_a_linear_scale(values):
    ax = Figure().subplots()
    _scale.stretch_near_best(ax, np.array(values, float), 1)
    assert ax.get_yscale() == "linear"


@pytest.mark.slow
def test_each_rung_has_a_colour_and_the_best_is_at_the_highest():
    fun = ce.on_host(lambda p: p["x"] ** 2 + p["steps"] / 9)
    space = {"x": ce.Box(-1, 1), "steps": ce.Fidelity(1, 9)}
    result = ce.minimize(fun, space, stop=ce.Stop(max_evals=10), trials=True)
    course = ce.plot.trials(result, ax=Figure().subplots(3))[0]
    lines = {line.get_label(): line for line in course.lines}
    for rung in (1, 3, 9):
        assert len(lines[f"fidelity {rung}"].get_xdata()) == np.sum(
            result.trials.x["steps"] == rung
        )
    assert lines["best so far"].get_ydata()[-1] == result.fun
