"""What a fit's residuals say, and how many agreeing runs that calls for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from part_support import trace

import ceopt_jax as ce
from ceopt_jax._fits import _noise
from ceopt_jax._fits._noise import NOISE, PATTERN, UNTESTED
from ceopt_jax._fits._residuals import FitProblem, as_objective
from ceopt_jax._objective._problem import FitData
from ceopt_jax._search import _assurance

RNG = np.random.default_rng(0)
TIMES, SHUFFLE = np.linspace(0, 5, 100, dtype="f4"), RNG.permutation(100)
WHITE, WAVE = RNG.normal(size=100), np.sin(9 * TIMES)
verdict = jax.jit(_noise.verdict)


def columns(residuals, rows=np.s_[:]):
    return np.float32([np.exp(-TIMES), TIMES * np.exp(-TIMES), residuals])[:, rows]


@pytest.mark.parametrize(
    ("residuals", "expected"),
    [(WHITE, NOISE), (WHITE + 2 * WAVE, PATTERN), (WHITE + 12 * (TIMES == 0), PATTERN)],
    ids=["noise", "a wave", "an outlier"],
)
def test_the_verdict_is_the_same_in_any_order_that_is_known(residuals, expected):
    order = _noise.order_of([TIMES[SHUFFLE]])
    assert verdict(columns(residuals), None) == expected
    assert verdict(columns(residuals, SHUFFLE), order) == expected
    assert verdict(columns(residuals), np.int32(SHUFFLE)) == expected  # a useless order is ignored


@pytest.mark.parametrize("rows", [SHUFFLE, np.s_[::10]], ids=["shuffled", "short"])
def test_a_pattern_that_cannot_show_is_not_taken_for_noise(rows):
    assert verdict(columns(WHITE + 2 * WAVE, rows), None) == UNTESTED


def test_noise_seldom_fails_the_test():
    many = np.stack([columns(noise) for noise in np.random.default_rng(1).normal(size=(2000, 100))])
    assert np.mean(jax.vmap(verdict, (0, None))(many, None) == NOISE) >= 0.998


def test_the_predictor_is_what_shapes_the_jacobian():
    def residuals(x, y, scale, t):
        return scale * jnp.exp(-x * t) - y

    args = np.float32(WHITE), np.float32(2), TIMES
    whole, data = trace(as_objective(jax.jit(residuals), args), ce.Box(0, 1), args)
    problem = FitProblem.of(whole, "linear")
    data = data._replace(fit=FitData(np.float32(1), np.float32(1), np.True_, np.True_))
    (position,) = _noise.predictors(problem, data, np.ones(1, "f4"))
    np.testing.assert_array_equal(jax.tree.leaves(data)[position], TIMES)
    assert _noise.order_of([TIMES, np.float32(WHITE)]) is None
    np.testing.assert_array_equal(_noise.order_of([TIMES, -(TIMES**2)]), np.arange(100))


@pytest.mark.parametrize(
    ("looks", "misses", "needed"),
    [(NOISE, 30, 2), (PATTERN, 0, 10), (UNTESTED, 0, 4), (UNTESTED, 3, 7), (UNTESTED, 30, 10)],
)
def test_the_agreeing_runs_that_are_needed(looks, misses, needed):
    def is_enough(hits, budget=0, is_flat=False):
        counts = np.int32([hits + misses, hits + misses, hits, 1])
        tally = _assurance.Tally(*counts, np.bool_(is_flat), np.int32(looks))
        return _assurance.is_enough(_assurance.wanted(4, budget), tally)

    assert is_enough(needed) and not is_enough(needed - 1)
    assert not is_enough(needed, budget=10**5)
    assert not is_enough(needed, is_flat=True)
