"""Standard errors where they are easily wrong or lost: robust losses, ODEs, and interruptions."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import ceopt_jax as ce
from ceopt_jax._fits import _losses, _robust

T = np.linspace(0, 10, 60, dtype=np.float32)
SERIES = np.float32(2 * T + 3 + np.random.default_rng(0).normal(size=(400, 60)))
LOCAL = {"x0": np.float32([1.9, 3.3]), "method": ce.Local()}
RHO = {
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


def line(p, y):
    return p[0] * T + p[1] - y


@pytest.mark.parametrize("loss", RHO)
def test_a_loss_is_scipys_for_residuals_of_any_size(loss):
    residuals = np.geomspace(1e-3, 1e30, 34)
    found = _losses.softened(loss, jnp.float32(residuals), jnp.float32(2))
    np.testing.assert_allclose(np.float64(found) ** 2, 4 * RHO[loss](residuals**2 / 4), rtol=1e-5)


@pytest.mark.parametrize("f_scale", [1e-3, 0.1, 1.345, 100])
@pytest.mark.parametrize("is_absolute", [False, True])
def test_the_variance_of_hubers_estimate_of_a_mean(f_scale, is_absolute):
    count, normal = 20_000, stats.norm()
    residuals = normal.ppf((np.arange(count) + 0.5) / count)
    weights, inflation, _ = _robust.weighting(
        "huber", np.array(f_scale), residuals, np.ones(count, bool), np.int32(1), is_absolute
    )
    pulls = 1 if is_absolute else np.mean(np.clip(residuals, -f_scale, f_scale) ** 2)
    inside = 2 * normal.cdf(f_scale) - 1
    squares = inside - 2 * f_scale * normal.pdf(f_scale) + f_scale**2 * (1 - inside)
    assert inflation**2 * pulls / np.mean(weights**2) == pytest.approx(
        squares / inside**2, rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "is_absolute"), [("huber", False), ("soft_l1", True)])
def test_robust_intervals_hold_with_noise_far_above_f_scale(loss, is_absolute):
    def fit(y, f_scale):
        options = {"loss": loss, "f_scale": f_scale, "absolute_sigma": is_absolute}
        return ce.least_squares(line, args=y, **options, **LOCAL)

    batch = jax.jit(jax.vmap(fit, (0, None)))
    for ratio in (0.1, 1, 10, 100):
        results = batch(SERIES, 1 / ratio)
        assert results.success.mean() > 0.9
        assert 0.92 < np.mean(abs(results.x[:, 0] - 2) < 2 * results.stderr[:, 0]) < 0.985


def test_a_fading_loss_names_an_f_scale_that_is_far_too_small():
    result = ce.least_squares(line, args=SERIES[0], loss="cauchy", f_scale=0.01, **LOCAL)
    assert np.isinf(result.stderr).all() and not result.on_bound.any()
    assert (
        1.3
        < float(result.message.split("Raise f_scale to about ")[1].split(". ")[0].rstrip("."))
        < 3
    )


@pytest.mark.slow
def test_a_huge_outlier_is_named_or_does_no_harm():
    y = np.where(np.arange(60) == 17, np.float32(1e9), SERIES[0])
    result, mild = (
        ce.least_squares(line, ce.Box(-50, 50, shape=2), args=data, loss="huber")
        for data in (y, np.minimum(y, 100))
    )
    is_right = (abs(result.x - mild.x) < 2 * mild.stderr).all()
    assert is_right or "Leave out residuals[17]" in result.message
    assert "shift the variables" not in result.message


@pytest.mark.slow
@pytest.mark.parametrize("method", [ce.Adaptive(), ce.Local()], ids=["adaptive", "local"])
def test_data_without_noise_bring_no_warning(method):
    t = np.linspace(0, 10, 2000)

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * np.float32(t)) + p[2] - y

    for rate in (0.3, 0.7, 1.1):
        y, space = np.float32(3.1 * np.exp(-rate * t) + 0.6), ce.Box(0, 10, shape=3)
        result = ce.least_squares(residuals, space, args=y, x0=np.ones(3), method=method)
        assert result.success and "standard errors from x" not in result.message


@pytest.mark.slow
def test_a_batch_tells_a_bound_from_a_lack_of_data():
    def fit(y):
        space = {"line": ce.Box([0, 0], [9, 4]), "unused": ce.Box(0, 1)}
        return ce.least_squares(lambda p: line(p["line"], y), space, method=ce.Local())

    results = jax.vmap(fit)(SERIES[:2] + np.float32([[0], [5]]))
    assert results.on_bound["line"].tolist() == [[False, False], [False, True]]
    assert np.isinf(results.stderr["unused"]).all() and not results.on_bound["unused"].any()
    assert results[1].on_bound["line"].tolist() == [False, True]


TIMES, RATES = np.linspace(0, 15, 30), np.array([1.5, 1, 3, 1])


def predation(t, y, a):
    return [a[0] * y[0] - a[1] * y[0] * y[1], a[3] * y[0] * y[1] - a[2] * y[1]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("is_forward", [False, True])
def test_the_errors_of_an_adaptive_ode(is_forward):
    diffrax = pytest.importorskip("diffrax")
    options = {"adjoint": diffrax.ForwardMode()} if is_forward else {}

    def by_scipy(_, *rates):
        settings = {"args": (rates,), "tfirst": True, "rtol": 1e-11, "atol": 1e-11}
        return integrate.odeint(predation, [1, 1], TIMES, **settings).ravel()

    y = by_scipy(None, *RATES) + 0.2 * np.random.default_rng(0).normal(size=60)
    x, covariance = optimize.curve_fit(by_scipy, None, y, RATES, epsfcn=1e-10)

    def residuals(rates):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *state: jnp.stack(predation(*state))),
            *(diffrax.Tsit5(), 0, 15, 0.1, jnp.ones(2), rates),
            saveat=diffrax.SaveAt(ts=np.float32(TIMES)),
            stepsize_controller=diffrax.PIDController(1e-4, 1e-6),
            **{"max_steps": 400, "throw": False, **options},
        )
        return solution.ys.ravel() - np.float32(y)

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        result = ce.least_squares(residuals, ce.Box(0.1, 5, shape=4), x0=RATES, method=ce.Local())
    np.testing.assert_allclose(result.stderr, np.diag(covariance) ** 0.5, rtol=0.03)
    assert (abs(result.x - x) < result.stderr / 2).all()
    assert not options or result.nfev < 50  # differences would take 9 for each step


def host_fit(event=None, at=0, **options):
    """A fit on the host and its calls, of which the one numbered `at` first calls `event`."""
    calls = []

    def residuals(p):
        calls.append(p)
        if len(calls) == at:
            event()
        return line(p, SERIES[0])

    return ce.least_squares(ce.on_host(residuals), **LOCAL, **options), len(calls)


def raiser(error):
    def event(*_):
        raise error

    return event


@pytest.mark.parametrize(
    "event", [lambda: signal.raise_signal(signal.SIGINT), raiser(KeyboardInterrupt)]
)
def test_ctrl_c_during_the_errors_keeps_the_fit(event):
    whole, total = host_fit()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(UserWarning, match="before it had standard errors"):
            result, calls = host_fit(event, total - 12)
    finally:
        signal.signal(signal.SIGINT, before)
    assert result.success and result.stderr is None and calls < total
    np.testing.assert_array_equal(result.x, whole.x)


def test_an_exception_during_the_errors_carries_the_fit():
    whole, total = host_fit()
    with pytest.raises(OSError, match="licence") as caught:
        host_fit(raiser(OSError("no licence")), total - 12)
    np.testing.assert_array_equal(caught.value.partial_result.x, whole.x)


@pytest.mark.parametrize("in_callback", [False, True])
@pytest.mark.parametrize("error", [SystemExit, OSError])
def test_any_exception_leaves_a_checkpoint(error, in_callback, tmp_path):
    path = tmp_path / "fit.npz"
    options = {"callback": raiser(error)} if in_callback else {"event": raiser(error), "at": 12}
    with pytest.raises(error):
        host_fit(checkpoint=path, **options)
    assert path.exists()
    (resumed, calls), (whole, total) = host_fit(checkpoint=path), host_fit()
    np.testing.assert_allclose(resumed.x, whole.x, rtol=1e-5)
    assert calls < total
