"""The local solver of fits, driven from the host, against SciPy and NIST."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fit_support import T, Y, box, decay, domain_of
from scipy.optimize import least_squares

import ceopt_jax as ce
from ceopt_jax._fits._compression import compress
from ceopt_jax._local import _levenberg_marquardt as lm

tell = jax.jit(lm.tell)
START = (1.0, 4.0, 2.0)


def descend(model, domain, start=START):
    """The last state and the number of evaluations."""
    start = np.array(start, domain.dtype)
    lengths = np.where(domain.is_open, abs(start[:3]), domain.scale)
    state = jax.jit(lm.init)(domain, start, lengths)
    for count in range(1, 300):
        x = np.asarray(state.x)
        assert np.all((domain.low <= x[:3]) & (x[:3] <= domain.high))
        with np.errstate(all="ignore"):
            residuals, jacobian = model(x)
            state = tell(domain, state, residuals @ residuals, compress(residuals, jacobian))
        if state.is_done:
            return state, count
    raise AssertionError("it never stopped")


def by_scipy(lower=-np.inf, upper=np.inf):
    start, tight = (
        np.clip([3, 1.3, 0.5], lower, upper),
        dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15),
    )
    return least_squares(
        lambda x: decay(x)[0], start, lambda x: decay(x)[1], (lower, upper), **tight
    )


def assert_reaches(state, least):
    assert state.is_converged
    assert abs(float(state.fun) - least) <= float(state.precision)
    assert float(state.precision) <= (1e-4 if state.fun.dtype == np.float32 else 1e-10) * least


@pytest.mark.parametrize(
    ("lower", "upper", "log"),
    [
        (-np.inf, np.inf, False),
        (0, [2.5, 10, 10], False),
        ([0, 2, 0.8], 10, False),
        (1e-3, 1e3, True),
        ([1e-3, 1.7, 1e-3], 1e3, True),
    ],
)
def test_it_agrees_with_scipy(dtype, lower, upper, log):
    state, count = descend(decay, box(lower, upper, log=log))
    truth = by_scipy(lower, upper)
    assert_reaches(state, 2 * truth.cost)
    np.testing.assert_allclose(state.x, truth.x, rtol=1e-3)
    assert count <= 20


def test_units_change_nothing(dtype):
    units, size = 2.0 ** np.array([-50, 40, 0], dtype), dtype(2.0**30)

    def rescaled(x):
        residuals, jacobian = decay(x / units)
        return residuals * size, jacobian * size / units

    (plain, count), (scaled, same) = descend(decay, box()), descend(rescaled, box(), START * units)
    assert count == same
    np.testing.assert_allclose(np.asarray(scaled.x) / units, plain.x, rtol=1e-5)


def test_only_reals_move():
    space = [ce.Integer(0, 9), ce.Box(0, 9), ce.Box(0.5, 0.5), ce.Choice([1.0, 2.0])]
    state, _ = descend(decay, domain_of(space), (3, 4, 0.5, 1))
    truth = least_squares(lambda k: decay(np.array([3, k[0], 0.5]))[0], 1.0)
    assert_reaches(state, 2 * truth.cost)
    np.testing.assert_array_equal(np.asarray(state.x)[[0, 2, 3]], [3, 0.5, 1])


def test_a_curved_valley(dtype):
    """Meyer's problem, which is NIST's MGH10, from the near start."""
    t = np.arange(50, 130, 5, dtype=dtype)
    y = [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744]
    y = np.array([*y, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872], dtype)

    def meyer(x):
        inverse = 1 / (t + x[2])
        f = x[0] * np.exp(x[1] * inverse)
        return f - y, np.column_stack([f / x[0], f * inverse, -f * x[1] * inverse**2])

    state, count = descend(meyer, box(), (0.02, 4000, 250))
    assert state.is_converged and count < 80
    assert abs(float(state.fun) - 87.945855171) <= float(state.precision) + 1e-9
    assert float(state.fun) == pytest.approx(
        87.945855171, rel=0.02 if dtype is np.float32 else 1e-9
    )


def test_an_exact_fit_stops_at_the_rounding_floor(dtype):
    clean = (3 * np.exp(-1.3 * T) + 0.5).astype(dtype)

    def exact(x):
        jacobian = decay(x)[1]
        return x[0] * jacobian[:, 0] + x[2] - clean, jacobian

    state, count = descend(exact, box())
    assert state.is_converged and count <= 20
    np.testing.assert_allclose(state.x, [3, 1.3, 0.5], rtol=20 * np.finfo(dtype).eps)


def test_a_redundant_parameter_does_not_stop_it(dtype):
    def product(x):
        residuals, jacobian = decay(np.array([x[0] * x[2], x[1], 0.5], dtype))
        return residuals, jacobian[:, [0, 1, 0]] * np.array([x[2], 1, x[0]], dtype)

    truth = least_squares(lambda x: decay(np.append(x, 0.5))[0], [3, 1], ftol=1e-15, xtol=1e-15)
    state, _ = descend(product, box())
    assert state.is_converged
    assert abs(float(state.fun) - 2 * truth.cost) <= float(state.precision) < 1e-4


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("part", [0, 1], ids=["residuals", "jacobian"])
def test_it_steps_back_from_what_is_not_finite(dtype, bad, part):
    calls = []

    def failing(x):
        calls.append(x)
        values = decay(x)
        if len(calls) in (2, 3, 5):
            values[part][3] = bad
        return values

    assert_reaches(descend(failing, box())[0], 2 * by_scipy().cost)


@pytest.mark.parametrize(
    ("spoil", "most"),
    [
        (lambda r, j: (r * np.nan, j), 1),
        (lambda r, j: (r, 0 * j), 1),
        (lambda r, j: (0 * r, 0 * j), 1),
        (lambda r, j: (r, -j), 15),
        (lambda r, j: (r, 1e4 * j), 40),
        (lambda r, j: (decay(np.array(START, r.dtype))[0], j), 15),
    ],
    ids=["nan", "no slope", "nothing at all", "wrong sign", "crawl", "a plateau with a slope"],
)
def test_it_gives_up_early_and_claims_nothing(dtype, spoil, most):
    state, count = descend(lambda x: spoil(*decay(x)), box())
    assert not state.is_converged
    assert count <= most


def test_a_batch_has_no_stragglers_and_keeps_its_answers(dtype):
    domain, t, y = box(0, 10), T.astype(dtype), Y.astype(dtype)

    def residuals(x):
        return x[0] * jnp.exp(-x[1] * t) + x[2] - y

    def run(start):
        def step(state, _):
            values = residuals(state.x)
            factor = compress(values, jax.jacfwd(residuals)(state.x))
            return lm.tell(domain, state, values @ values, factor), ~state.is_done

        return jax.lax.scan(step, lm.init(domain, start, domain.scale), length=60)

    starts = np.random.default_rng(0).uniform(0.1, 5, (200, 3)).astype(dtype)
    states, is_busy = jax.device_get(jax.jit(jax.vmap(run))(starts))
    assert np.all(states.is_converged)
    assert np.all(abs(states.fun - 2 * by_scipy().cost) <= states.precision)
    assert is_busy.sum(1).max() <= 3 * np.median(is_busy.sum(1))
