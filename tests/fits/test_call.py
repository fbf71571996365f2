"""`ce.least_squares` from end to end, against SciPy's `curve_fit`."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fit_support import T, Y
from scipy.optimize import curve_fit

import ceopt_jax as ce

SPACE = ce.Box(-10, 10, shape=3)


def curve(t, *x, xp=np):
    return x[0] * xp.exp(-x[1] * t) + x[2]


def misses(x, t=T, y=Y):
    return curve(t, *x, xp=jnp) - y


def on_host(x):
    return curve(T, *x) - Y


def reference(t=T, y=Y, **options):
    return curve_fit(curve, t, y, [3, 1, 0.5], ftol=1e-14, xtol=1e-14, **options)


def assert_agrees(result, x, covariance):
    stderr = np.sqrt(np.diag(covariance))
    assert result.success, result.message
    assert np.all(abs(np.hstack(jax.tree.leaves(result.x)) - x) < 0.02 * stderr)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.stderr)), stderr, rtol=3e-3)
    np.testing.assert_allclose(result.covariance, covariance, atol=6e-3 * covariance.max())


def test_a_fit_agrees_with_curve_fit(dtype):
    result = ce.least_squares(misses, SPACE)
    assert_agrees(result, *reference())
    np.testing.assert_allclose(result.residuals, on_host(np.asarray(result.x)), atol=1e-5)
    np.testing.assert_allclose(result.fun, np.sum(np.square(result.residuals)), rtol=1e-5)
    assert result.stderr.dtype == result.covariance.dtype == dtype
    assert result.aux is None
    assert "stderr" in repr(result)
    assert "infinite" not in result.message
    assert json.loads(json.dumps(result.to_dict()))["stderr"] == result.stderr.tolist()
    assert pickle.loads(pickle.dumps(result)).message == result.message


def test_minimize_has_no_error_bars():
    result = ce.minimize(lambda x: x**2, ce.Box(-1, 1), method=ce.Classic())
    assert result.residuals is result.covariance is result.stderr is None


def test_weights_a_mask_and_a_tree_of_residuals():
    sigma, y = np.linspace(0.02, 0.2, len(T)), np.where(T < 4, Y, np.nan)

    def residuals(x):
        weighted = jnp.where(np.isnan(y), 0, misses(x, y=y) / sigma)
        return {"early": weighted[:10].reshape(2, 5), "late": weighted[10:]}

    result = ce.least_squares(residuals, SPACE)
    assert_agrees(result, *reference(T[T < 4], Y[T < 4], sigma=sigma[T < 4]))
    assert result.residuals["early"].shape == (2, 5)


def test_more_residuals_compile_only_the_programs_that_hold_them(compilations):
    ce.least_squares(misses, SPACE)
    compilations.clear()
    assert_agrees(
        ce.least_squares(misses, SPACE, args=(T[:31], Y[:31])), *reference(T[:31], Y[:31])
    )
    assert len(compilations) == 4  # to survey, to evaluate, to linearise, and for the answer


def test_a_search_ends_sooner_once_only_noise_is_left():
    order = np.random.default_rng(0).permutation(len(T))
    noisy, patterned, shuffled = (
        ce.least_squares(misses, SPACE, args=data)
        for data in [(T, Y), (T, Y + 0.3 * np.sin(5 * T)), (T[order], Y[order])]
    )
    assert noisy.success & patterned.success & shuffled.success
    assert 2 * max(noisy.nit, shuffled.nit) <= patterned.nit


def test_the_message_names_what_the_data_do_not_determine():
    result = ce.least_squares(lambda x: misses([x[0] * x[2], x[1], 0.5]), SPACE)
    assert "do not determine x[0] and x[2]" in result.message
    assert np.isinf(result.stderr).tolist() == [True, False, True]


def test_the_message_names_a_parameter_on_a_bound():
    result = ce.least_squares(misses, ce.Box([-10, -10, 0.6], 10))
    assert result.success
    assert "x[2] rests on a bound" in result.message
    assert np.isinf(result.stderr).tolist() == [False, False, True]


def test_the_message_names_nan_in_the_data():
    result = ce.least_squares(misses, SPACE, args=(T, np.where(np.arange(40) == 7, np.nan, Y)))
    assert result.status == ce.Status.NO_FINITE_VALUE
    assert "NaN or infinity is in residuals[7]." in result.message
    assert np.isinf(result.stderr).all()


def test_the_message_counts_too_few_residuals():
    result = ce.least_squares(misses, SPACE, args=(T[:2], Y[:2]))
    assert "fewer residuals than parameters (2 for 3)" in result.message
    assert np.isinf(result.stderr).all()


@pytest.mark.parametrize("wrap", [lambda fun: fun, ce.on_host], ids=["traced", "host"])
@pytest.mark.parametrize(
    ("residuals", "cause"),
    [
        (lambda x: (x**2).sum(), "got a scalar"),
        (lambda x: None, "return missing"),
        (lambda x: x[:0], "no numbers"),
        (lambda x: x > 0, "got bool"),
        (lambda x: np.ones(3, np.complex64), "got complex"),
    ],
)
def test_what_is_no_array_of_residuals_is_refused(wrap, residuals, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ce.least_squares(wrap(residuals), SPACE)


def test_what_cannot_apply_is_refused():
    with pytest.raises(ValueError, match="stochastic"):
        ce.least_squares(misses, SPACE, stochastic=True)
    with pytest.raises(ValueError, match="Fidelity"):
        ce.least_squares(misses, {"rate": ce.Box(0, 1), "steps": ce.Fidelity(1, 9)})
    with pytest.raises(ValueError, match="at most 1,000 parameters"):
        ce.least_squares(lambda x: x, x0=np.zeros(1001))
    with pytest.raises(TypeError, match="residuals: expected a function"):
        ce.least_squares(Y, SPACE)
    with pytest.raises(TypeError, match="returns="):
        jax.jit(lambda y: ce.least_squares(ce.on_host(np.subtract), SPACE, args=y))(np.ones(3))


@pytest.mark.slow
def test_a_host_function_counts_every_call_and_keeps_its_budget():
    calls = []

    def residuals(x):
        calls.append(x)
        return ce.Evaluation(list(on_host(x)), aux=len(calls))

    result = ce.least_squares(ce.on_host(residuals), SPACE, stop=ce.Stop(max_evals=900))
    assert_agrees(result, *reference())
    assert result.nfev == len(calls) <= 900
    assert np.array_equal(calls[result.aux - 1], result.x)
    np.testing.assert_allclose(result.residuals, on_host(np.asarray(result.x)))


@pytest.mark.slow
@pytest.mark.parametrize("fun", [misses, ce.on_host(on_host)], ids=["traced", "host"])
def test_a_checkpoint_resumes(fun, tmp_path):
    path = tmp_path / "fit.npz"
    stopped = ce.least_squares(fun, SPACE, checkpoint=path, callback=lambda _: True)
    assert stopped.status == ce.Status.INTERRUPTED
    resumed = ce.least_squares(fun, SPACE, checkpoint=path)
    assert_agrees(resumed, *reference())
    np.testing.assert_array_equal(resumed.x, ce.least_squares(fun, SPACE).x)


@pytest.mark.slow
def test_a_guess_needs_no_bounds():
    result = ce.least_squares(
        lambda p: misses(list(p.values())), x0={"a": 50.0, "b": 9.0, "c": 0.0}
    )
    assert_agrees(result, *reference())


@pytest.mark.slow
@pytest.mark.parametrize("static", [False, True])
def test_log_scales_discrete_variables_and_constants(static):
    space = {
        "a": ce.Box(1e-3, 1e3, log=True),
        "b": ce.Choice([1.0, 2.0]),
        "c": ce.Integer(0, 3, static=static),
        "d": ce.Box(0, 10),
        "t": T,
    }

    def residuals(p):
        return misses([p["a"], p["d"], jnp.asarray(p["c"], float) / 2], p["t"] ** p["b"])

    result = ce.least_squares(residuals, space)
    x, covariance = curve_fit(lambda t, a, d: curve(t, a, d, 0.5), T, Y, [3, 1])
    assert result.success
    assert (result.x["b"], result.x["c"]) == (1, 1)
    np.testing.assert_allclose([result.x["a"], result.x["d"]], x, rtol=1e-3)
    assert np.isnan([result.stderr["b"], result.stderr["c"]]).all()
    np.testing.assert_allclose(np.asarray(result.covariance)[::3, ::3], covariance, rtol=0.01)


@pytest.mark.slow
def test_a_constraint_holds():
    result = ce.least_squares(misses, SPACE, ineq=lambda x: x[0] + x[2] - 3.2, trials=True)
    (a, b), _ = curve_fit(lambda t, a, b: curve(t, a, b, 3.2 - a), T, Y, [3, 1])
    assert result.success
    np.testing.assert_allclose(result.x, [a, b, 3.2 - a], rtol=2e-3)
    assert len(result.trials.fun) == result.nfev
    assert np.isfinite(result.stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"polish": False},
        {"method": ce.Classic(), "polish": True},
        pytest.param({"num_starts": 2, "devices": 2}, marks=pytest.mark.devices),
    ],
    ids=["no derivatives", "classic", "devices"],
)
def test_other_searches_give_the_same_errors(options):
    if "devices" in options:
        options = options | {"devices": jax.devices()[:2]}
    assert_agrees(ce.least_squares(misses, ce.Box(0, 5, shape=3), **options), *reference())


@pytest.mark.slow
def test_a_batch_under_jit_has_a_message_for_each_fit():
    data = np.stack([Y, 2 * Y + 0.1 * np.sin(9 * T), np.where(T > 0, Y, np.nan)])
    results = jax.jit(jax.vmap(lambda y: ce.least_squares(misses, SPACE, args=(T, y))))(data)
    for index in range(2):
        member = jax.tree.map(lambda leaf, index=index: leaf[index], results)
        assert_agrees(member, *reference(y=data[index]))
    assert ["residuals[0]" in text for text in results.message] == [False, False, True]


@pytest.mark.slow
def test_a_host_function_under_jit():
    fit = jax.jit(lambda key: ce.least_squares(ce.on_host(on_host, returns=Y), SPACE, key=key))
    assert_agrees(fit(jax.random.key(1)), *reference())


@pytest.mark.slow
def test_derivatives_of_the_answer_and_of_its_errors(x64):
    direction = np.cos(3 * T)

    def ours(step):
        result = ce.least_squares(misses, SPACE, args=(T, Y + step * direction))
        return jnp.stack([result.x[1], result.stderr[1], result.residuals[3]])

    def theirs(step):
        x, covariance = reference(y=Y + step * direction)
        residuals = on_host(x) - step * direction
        return np.array([x[1], covariance[1, 1] ** 0.5, residuals[3]])

    expected = (theirs(1e-3) - theirs(-1e-3)) / 2e-3
    np.testing.assert_allclose(jax.jit(jax.jacrev(ours))(0.0), expected, rtol=2e-3)
