"""Data as people bring it: far from zero, in odd units, masked, and with outliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ceopt_jax as ce

T = np.linspace(0, 10, 200, dtype=np.float32)
NOISE = np.random.default_rng(0).normal(size=200).astype(np.float32)
Y = 3 * np.exp(-T / 2) + np.float32(0.05) * NOISE
BOX = ce.Box(0, 10, shape=2)
slow = pytest.mark.slow


def decay(p, t=T, y=Y, xp=jnp):
    return p[0] * xp.exp(-p[1] * t) - y


def on_host(residuals):
    return ce.on_host(lambda p, *args: residuals(p, *args, xp=np))


def traced(residuals):
    return residuals


def by_scipy(residuals, guess, *args, **options):
    """The parameters and their errors by `curve_fit`, in float64."""
    args = [np.asarray(arg, float) for arg in args]
    options = {"ftol": 1e-14, "xtol": 1e-14, "method": "trf", "jac": "3-point"} | options
    with np.errstate(all="ignore"):
        zeros = np.zeros_like(residuals(np.array(guess, float), *args, xp=np))
        x, covariance = optimize.curve_fit(
            lambda _, *p: residuals(np.array(p), *args, xp=np), None, zeros, guess, **options
        )
    return x, np.sqrt(np.diag(covariance))


def assert_agrees(result, x, stderr, rtol=0.01):
    assert result.success, result.message
    np.testing.assert_allclose(result.stderr, stderr, rtol=rtol)
    assert np.all(abs(np.asarray(result.x, float) - x) < 0.1 * stderr)


DECAY = by_scipy(decay, [3, 0.5], T, Y)


def in_a_loop(residuals):
    """With a `while` loop, so that its Jacobian comes from differences."""

    def looped(p, *args):
        step = lambda carry: (carry[0] + 1, residuals(p, *args))  # noqa: E731
        return jax.lax.while_loop(lambda carry: carry[0] < 1, step, (0, 0 * args[1]))[1]

    return looped


@pytest.mark.parametrize("wrap", [on_host, pytest.param(in_a_loop, marks=slow)])
def test_the_steps_of_differences_ignore_loose_bounds(wrap):
    assert_agrees(ce.least_squares(wrap(decay), ce.Box(0, 1e5, shape=2), args=(T, Y)), *DECAY)


def line(p, t, y, xp=jnp, centre=0):
    return p[0] * xp.exp(-(((t - centre - p[1]) / p[2]) ** 2) / 2) - y


@slow
@pytest.mark.parametrize("wrap", [on_host, in_a_loop])
@pytest.mark.parametrize("method", [ce.Local(), ce.Adaptive()])
def test_a_narrow_line_far_from_zero(wrap, method):
    t = T + np.float32(5002)
    y = line(np.float32([3, 5007, 0.8]), t, np.float32(0.05) * NOISE, np)
    x, stderr = by_scipy(line, [3, 0, 0.8], np.float64(t) - 5007, y)
    result = ce.least_squares(wrap(line), args=(t, y), x0=[2.5, 5006.8, 1.0], method=method)
    assert_agrees(result, x + np.array([0, 5007, 0]), stderr)


@slow
def test_a_straight_line_through_the_years():
    years = np.arange(2015, 2025.0)
    y = 0.3 * (years - 2015) + 0.1 * NOISE[:10]
    result = ce.least_squares(ce.on_host(lambda p: p[0] * years + p[1] - y), x0=[1.0, 1.0])
    x, covariance = np.polyfit(years, y, 1, cov=True)
    assert_agrees(result, x, np.sqrt(np.diag(covariance)))


@slow
def test_a_parabola_through_the_years():
    years = np.arange(1990, 2025.0)
    y = 0.01 * (years - 2000) ** 2 + 0.2 * NOISE[:35]
    result = ce.least_squares(ce.on_host(lambda p: np.polyval(p, years) - y), x0=np.ones(3))
    x, covariance = np.polyfit(years, y, 2, cov=True)
    np.testing.assert_allclose(result.stderr, np.sqrt(np.diag(covariance)), rtol=0.02)
    assert np.all(abs(result.x - x) < result.stderr)


def test_what_float32_cannot_resolve_is_flagged():
    y = 1000.00003 + 1e-5 * np.float64(NOISE)
    result = ce.least_squares(ce.on_host(lambda p: p - y), x0=900.0, method=ce.Local())
    assert abs(float(result.x) - y.mean()) > 10 * result.stderr
    assert "jax_enable_x64" in result.message


@slow
def test_an_ode_in_a_loose_box():
    import diffrax

    def residuals(p, t, y):
        term, saved = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=t)
        control = diffrax.PIDController(1e-6, 1e-6)
        options = {"saveat": saved, "stepsize_controller": control, "throw": False}
        solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, 0.1, *p, **options)
        return solution.ys - y

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        result = ce.least_squares(
            residuals, ce.Box(0, 1e5, shape=2), args=(T, Y), x0=[2, 1], method=ce.Local()
        )
    assert_agrees(result, *DECAY)


def hill(p, dose, y, xp=jnp):
    return p[0] + (p[1] - p[0]) / (1 + (p[2] / dose) ** p[3]) - y


def weibull(p, dose, y, xp=jnp):
    return p[0] + (p[1] - p[0]) * (1 - xp.exp(-((dose / p[2]) ** (p[3] / 2)))) - y


def logistic(p, dose, y, xp=jnp):
    return p[0] + (p[1] - p[0]) / (1 + xp.exp(p[3] * (xp.log(p[2]) - xp.log(dose)))) - y


@slow
@pytest.mark.parametrize("model", [hill, weibull, logistic])
def test_doses_of_zero(model):
    dose, truth = np.repeat(np.float32([0, 0.1, 0.3, 1, 3, 10, 30]), 4), [1, 5, 2, 1.3]
    with np.errstate(all="ignore"):
        y = model(np.float32(truth), dose, np.float32(0.1) * NOISE[:28], np)
    fun = jax.jit(model) if model is logistic else model
    result = ce.least_squares(fun, ce.Box(0, 10, shape=4), args=(dose, y))
    assert_agrees(result, *by_scipy(model, truth, dose, y))
    assert result.nfev < 10_000


def scaled(p, unit):
    return unit * p[0] * jnp.exp(-p[1] * T) - unit * Y


@slow
@pytest.mark.parametrize("unit", [1e-30, 1e-19, 1e20, 1e30])
def test_squares_that_leave_the_range_of_a_float(unit):
    plain, result = (ce.least_squares(scaled, BOX, args=size) for size in (1.0, unit))
    assert_agrees(result, *DECAY)
    assert float(result.fun) == pytest.approx(float(plain.fun) * unit**2, rel=1e-4, abs=0)


@slow
def test_such_squares_in_a_batch_and_in_a_checkpoint(tmp_path):
    units = np.float32([1, 1e-25, 1e20, 1e-12])
    results = jax.vmap(lambda unit: ce.least_squares(scaled, BOX, args=unit))(units)
    for result in results:
        assert_agrees(result, *DECAY)
    assert ["x64" in text for text in results.message] == [False, True, True, False]
    options = {"args": 1e-12, "checkpoint": tmp_path / "fit.npz", "trials": True}
    early = ce.least_squares(scaled, BOX, stop=ce.Stop(target=1e-23), **options)
    assert (early.status, early.fun) == (ce.Status.TARGET_REACHED, early.trials.fun.min())
    assert ce.least_squares(scaled, BOX, **options).fun == pytest.approx(
        float(results.fun[3]), abs=1e-28
    )


@slow
def test_a_variance_that_leaves_the_range():
    t = np.float32(1e34) * T
    result = ce.least_squares(decay, ce.Box([0, 0], [10, 1e-33]), args=(t, Y))
    assert_agrees(result, *(numbers * [1, 1e-34] for numbers in DECAY))
    np.testing.assert_allclose(np.diag(result.covariance), np.float64(result.stderr) ** 2, 1e-5)


MASKED = np.ma.masked_equal(np.where(np.arange(200) % 7 == 3, np.float32(-999), Y), -999)


@pytest.mark.parametrize("wrap", [traced, on_host])
def test_a_masked_array_leaves_its_entries_out(wrap):
    result = ce.least_squares(wrap(decay), BOX, args=(T, MASKED))
    assert_agrees(result, *by_scipy(decay, [3, 0.5], T[~MASKED.mask], MASKED.compressed()))
    assert result.dof == MASKED.count() - 2


def test_a_comparison_does_not_swallow_a_mask():
    def clipped(p, t, y, xp=jnp):
        return decay(p, t, xp.where(y > -9, y, 0), xp)

    result = ce.least_squares(clipped, BOX, args=(T, MASKED))
    assert_agrees(result, *by_scipy(decay, [3, 0.5], T[~MASKED.mask], MASKED.compressed()))


def test_a_mask_that_cannot_be_honoured_is_named():
    for attempt in (
        lambda: ce.minimize(lambda p, y: jnp.sum(decay(p, T, y) ** 2), BOX, args=MASKED),
        lambda: ce.least_squares(lambda p: decay(p, T, MASKED), BOX),
        lambda: ce.least_squares(lambda p: MASKED - decay(p, T, 0), BOX),
    ):
        with pytest.raises((TypeError, ValueError), match="masked array"):
            attempt()


@slow
@pytest.mark.parametrize(("wrap", "widest"), [(traced, 5), (on_host, 50)])
@pytest.mark.parametrize("method", [ce.Adaptive(), ce.Local()], ids=["adaptive", "local"])
def test_empty_bins_are_observations_and_padding_is_not(wrap, widest, method):
    def padded(p, t, y, weights, xp=jnp):
        return weights * line(p, t, y, xp)

    t = np.arange(200, dtype=np.float32)
    y = np.float32(np.random.default_rng(0).poisson(line([50, 100, 2], t, 0, np)))
    space = ce.Box([0, 80, 0.5], [100, 120, widest])
    args = t, y, np.float32(t < 180)
    result = ce.least_squares(wrap(padded), space, args=args, x0=[40, 99, 3], method=method)
    assert result.dof == 180 - 3
    assert_agrees(result, *by_scipy(line, [50, 100, 2], t[:180], y[:180]))


@slow
@pytest.mark.parametrize("wrap", [traced, on_host])
def test_errors_within_equalities(wrap):
    def mixture(p, t, y, xp=jnp):
        return p[0] * xp.exp(-t) + p[1] * xp.exp(-t / 2) + p[2] * xp.exp(-t / 4) - y

    def of_two(p, t, y, xp):
        return mixture([*p, 1 - p.sum()], t, y, xp)

    y = mixture(np.float32([0.2, 0.3, 0.5]), T, np.float32(0.01) * NOISE, np)
    twice = lambda p, *_: [p.sum() - 1, 2 * p.sum() - 2]  # noqa: E731
    result = ce.least_squares(wrap(mixture), ce.Box(0, 1, shape=3), args=(T, y), eq=twice)
    assert result.dof == 198
    np.testing.assert_allclose(result.stderr[:2], by_scipy(of_two, [0.2, 0.3], T, y)[1], 0.01)
    assert abs(result.covariance.sum(axis=0)).max() < 1e-4 * result.covariance.max()


@pytest.mark.parametrize("wrap", [traced, on_host])
@pytest.mark.parametrize(
    "loss", ["cauchy", *(pytest.param(name, marks=slow) for name in ("huber", "soft_l1", "arctan"))]
)
def test_a_robust_loss_agrees_with_scipy(wrap, loss):
    y, options = np.where(np.arange(200) % 10 == 3, Y + 5, Y), {"loss": loss, "f_scale": 0.1}
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
    expected = optimize.least_squares(decay, [3, 0.5], args=(T, y, np), **options, **tight)
    result = ce.least_squares(wrap(decay), BOX, args=(T, y), **options)
    assert result.success
    assert np.all(abs(result.x - expected.x) < 0.1 * result.stderr)
    assert float(result.fun) == pytest.approx(2 * expected.cost, rel=1e-5)
    np.testing.assert_allclose(result.residuals, decay(result.x, T, y), atol=1e-5)
    assert np.all((DECAY[1] < result.stderr) & (result.stderr < 1.6 * DECAY[1]))


@slow
def test_a_robust_fit_is_batched_and_differentiable(x64):
    y = np.float64(np.where(np.arange(200) % 10 == 3, Y + 5, Y))

    def outputs(f_scale):
        options = {"args": (np.float64(T), y), "loss": "soft_l1", "f_scale": f_scale}
        result = ce.least_squares(decay, BOX, **options)
        return jnp.stack([result.x[1], result.stderr[1], result.fun])

    below, above = jax.vmap(outputs)(np.array([0.099, 0.101]))
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(0.1), (above - below) / 0.002, 0.01)


def test_absolute_sigma_is_that_of_curve_fit():
    def weighted(p, t, y, xp=jnp):
        return decay(p, t, y, xp) / 0.2

    result = ce.least_squares(weighted, BOX, args=(T, Y), absolute_sigma=True)
    assert_agrees(result, *by_scipy(weighted, [3, 0.5], T, Y, absolute_sigma=True))


@slow
def test_the_gradient_of_stderr_beside_a_fixed_parameter(x64):
    def stderr(gain):
        args = np.float64(T), gain * np.float64(Y)
        return ce.least_squares(decay, ce.Box([0, 0.5], [10, 0.5]), args=args).stderr[0]

    value, slope = jax.jit(jax.value_and_grad(stderr))(1.0)
    assert slope == pytest.approx(float(value), rel=1e-6)


@slow
def test_debug_nans_beside_an_integer():
    def residuals(p):
        return decay([p["height"].astype(float), p["rate"]])

    with jax.debug_nans():
        result = ce.least_squares(residuals, {"height": ce.Integer(0, 9), "rate": ce.Box(0, 9)})
    assert result.x["height"] == 3
    assert np.isnan(result.stderr["height"]) and 0 < result.stderr["rate"] < 0.01


@slow
def test_stderr_is_shaped_like_a_conditional_x():
    def residuals(p):
        model = p["model"]
        return decay([p["height"], model["rate"] if model["name"] == "decay" else 0], xp=np)

    options = [{"name": "flat"}, {"name": "decay", "rate": ce.Box(0, 9)}]
    space = {"height": ce.Box(0, 9), "model": ce.Choice(options)}
    result = ce.least_squares(ce.on_host(residuals), space)
    assert jax.tree.structure(result.stderr) == jax.tree.structure(result.x)
    expected = [DECAY[1][0], np.nan, DECAY[1][1]]
    np.testing.assert_allclose(jax.tree.leaves(result.stderr), expected, rtol=0.01)
    np.testing.assert_allclose(np.diag(result.covariance) ** 0.5, expected, rtol=0.01)


def masked(p, t, y, xp=jnp):
    return xp.where(xp.isnan(y), 0, decay(p, t, y, xp))


@pytest.mark.parametrize("wrap", [traced, on_host])
@pytest.mark.parametrize("residuals", [decay, masked])
def test_a_series_with_no_finite_data_ends_at_once(wrap, residuals):
    result = ce.least_squares(wrap(residuals), BOX, args=(T, Y * np.nan))
    assert (result.status, result.success) == (ce.Status.NO_FINITE_VALUE, False)
    assert result.nfev <= 1
    assert "no finite data" in result.message


@slow
def test_the_members_of_a_batch():
    series = np.stack([Y, np.nan * Y, np.where(T < 5, Y, np.nan)])
    results = jax.vmap(lambda y: ce.least_squares(masked, BOX, args=(T, y)))(series)
    assert_agrees(results[0], *DECAY)
    assert (results[1].nfev, results[-1].dof) == (0, 98)
    assert [one.message for one in results] == list(results.message)
    assert results[results.success].dof.tolist() == results[::2].dof.tolist() == [198, 98]
    with pytest.raises(IndexError):
        results[3]
    with pytest.raises(TypeError, match="not a batch"):
        results[0][0]


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (decay, {"loss": "l1"}, "loss: expected one of 'linear', 'soft_l1'"),
        (decay, {"f_scale": 0}, "f_scale: expected a positive number"),
        (decay, {"absolute_sigma": "yes"}, "absolute_sigma: expected True or False"),
        (decay, {"sigma": Y}, r"\(model - y\) / sigma"),
        (decay, {"p0": [1, 1]}, "x0="),
        (lambda a, k, c: a * T, {}, r"residuals\(x\), but takes \(a, k, c\).*unpack it"),
        (ce.on_host(lambda a, k: a * T), {}, "unpack it"),
        (decay, {"args": (T, Y), "ineq": lambda p: p[0]}, r"ineq\(x, \*args\).*all of args"),
    ],
)
def test_the_habits_of_curve_fit_get_a_remedy(residuals, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ce.least_squares(residuals, BOX, **options)


@pytest.mark.parametrize("level", [1e-4, 1e-3])
def test_noise_in_the_model_is_not_taken_for_curvature(level):
    """As from a solver's tolerance. Ever shorter steps would then see nothing but the noise."""

    def noisy(p, y):
        noise = np.random.default_rng(p.view(np.uint32)).uniform(-level, level, len(y))
        return p[0] * np.exp(-p[1] * np.asarray(T)) * (1 + noise) - y

    for x0 in np.random.default_rng(0).uniform(0.5, 2, (6, 2)):
        options = {"args": (np.asarray(Y),), "x0": x0, "method": ce.Local()}
        result = ce.least_squares(ce.on_host(noisy), ce.Box(0, 10, shape=2), **options)
        np.testing.assert_allclose(result.x, [3, 0.5], rtol=0.02)
