"""Which residuals a masked array hides, in a trace and on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ceopt_jax as ce
from ceopt_jax._fits import _masks

Y = np.float32([1, 2, np.nan, 4, 5, 6])
MODEL = np.float32([3, 1, 4, 1, 5, 9])


def swallowed(y, model=MODEL):
    return jnp.where(y > 0, model - y, model)


def filtered(state, y):
    return jnp.where(jnp.isnan(y), state, (state + y) / 2), state - y


def unrolled(y):
    state, rows = 0.0, []
    for one in y:
        state, row = filtered(state, one)
        rows.append(row)
    return jnp.stack(rows)


# Each function, and the positions that the masked entry hides.
CASES = {
    "arithmetic": (lambda y: (MODEL - y) / jnp.sqrt(y), [2]),
    "a comparison": (swallowed, [2]),
    "ravelled": (lambda y: swallowed(y).reshape(2, 3).T.ravel(), [4]),
    "replaced": (lambda y: MODEL - jnp.nan_to_num(y), [2]),
    "a rule for derivatives": (lambda y: jax.nn.relu(swallowed(y)), [2]),
    "twice": (lambda y: jnp.concatenate([swallowed(y), MODEL, y]), [2, 14]),
    "gathered": (lambda y: swallowed(y)[np.array([5, 2, 0, 2])], [1, 3]),
    "as an index": (lambda y: jnp.asarray(MODEL)[y.astype(int) % 6], [2]),
    "set": (lambda y: jnp.zeros(8).at[np.arange(2, 8)].set(swallowed(y)), [4]),
    "differences": (lambda y: jnp.diff(y), [1, 2]),
    "a convolution": (lambda y: jnp.convolve(y, np.ones(2, np.float32), "valid"), [1, 2]),
    "the norm of each row": (lambda y: jnp.linalg.norm(y.reshape(3, 2), axis=1), [1]),
    "statistics that skip it": (lambda y: (y - jnp.nanmedian(y)) / jnp.nanstd(y), [2]),
    "statistics that do not": (lambda y: (MODEL - y) / y.std(), [2]),
    "a dense matrix": (lambda y: np.ones((6, 6), np.float32) @ y, []),
    "point by point": (lambda y: lax.map(lambda pair: swallowed(*pair), (y, MODEL)), [2]),
    "a branch": (
        lambda y: lax.map(lambda one: lax.cond(one > 3, jnp.sin, jnp.ones_like, one), y),
        [2],
    ),
    "a filter": (lambda y: lax.scan(filtered, 0.0, y)[1], [2]),
    "an unrolled filter": (unrolled, [2]),
    "an invalid model": (lambda y: jnp.sqrt(MODEL - 2) - y, [2]),
}


@pytest.mark.core
@pytest.mark.parametrize("name", CASES)
def test_a_mask_follows_its_entry(name):
    fun, expected = CASES[name]
    (found,) = jax.jit(lambda y: _masks.hidden(lambda y: [fun(y)], [y]))(Y)
    assert np.flatnonzero(found).tolist() == expected


T, IS_MASKED = np.linspace(0, 10, 48, dtype=np.float32), np.arange(48) % 3 == 0
NOISE = np.float32(np.random.default_rng(0).normal(size=(2, 48)))
DECAY = 3 * np.exp(-0.7 * T) + 0.5 + 0.05 * NOISE[0]


@pytest.mark.slow
def test_complex_data_keep_their_mask():
    def residuals(p, t, z):
        misfit = lax.complex(p[0], 0 * p[0]) / lax.complex(1 + 0 * t, t * p[1]) - z
        return misfit.real, misfit.imag

    z = np.complex64(5 / (1 + 0.7j * T) + 0.02 * (NOISE[0] + 1j * NOISE[1]))
    masked, dropped = (
        ce.least_squares(residuals, x0=np.ones(2), args=args, method=ce.Local())
        for args in [
            (T, np.ma.array(z * ~IS_MASKED, mask=IS_MASKED)),
            (T[~IS_MASKED], z[~IS_MASKED]),
        ]
    )
    assert masked.success and masked.dof == dropped.dof == 62
    np.testing.assert_allclose([masked.x, masked.stderr], [dropped.x, dropped.stderr], rtol=1e-4)


def test_a_mask_that_spreads_over_a_series_is_refused():
    def residuals(p, first, second):
        return [(p * jnp.exp(-0.7 * T) - y) / y.std() for y in (first, second)]

    args = DECAY, np.ma.array(DECAY, mask=T == 0)
    result = ce.least_squares(residuals, ce.Box(0, 9), args=args, method=ce.Local())
    assert result.status == ce.Status.NO_FINITE_VALUE and "jnp.nanmean" in result.message


@np.errstate(all="ignore")
def by_counts(p, t, y):
    model = p[0] * np.exp(-p[1] * t) + p[2]
    return (model - y) / np.sqrt(model)


@pytest.mark.slow
def test_what_numpy_masks_as_invalid_is_no_gap_in_the_data():
    masked, dropped = (
        ce.least_squares(ce.on_host(by_counts), ce.Box([-10, 0, -10], 10), args=args)
        for args in [(T, np.ma.array(DECAY, mask=IS_MASKED)), (T[~IS_MASKED], DECAY[~IS_MASKED])]
    )
    assert masked.success and masked.dof == 29
    np.testing.assert_allclose([masked.x, masked.stderr], [dropped.x, dropped.stderr], rtol=1e-2)


def test_a_mask_that_shrinks_during_the_search_is_refused():
    args, guess = (T, np.ma.array(DECAY, mask=IS_MASKED)), np.array([3, 0.7, -0.1])
    with pytest.raises(ValueError, match="mask depends on the parameters"):
        ce.least_squares(ce.on_host(by_counts), x0=guess, args=args, method=ce.Local())
