"""The random words, the samplers and the selection, against JAX, SciPy and NumPy."""

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import NO_TOLERANCES

import ceopt_jax as ce
from ceopt_jax._kernels import _cpu, _random, _sampling, _selection

pytestmark = pytest.mark.core


def unsigned(dtype):
    return np.uint32 if dtype is np.float32 else np.uint64


@pytest.mark.parametrize("seed", [0, 7, 2**31 - 1])
def test_words_are_those_of_jax(dtype, seed):
    ours = _random.words(jnp.asarray(_random.key_words(seed)), np.uint32(0), 1001, dtype)
    np.testing.assert_array_equal(
        ours, jax.random.bits(jax.random.key(seed), (1001,), unsigned(dtype))
    )


def test_every_stream_is_threefry_of_its_counter():
    key, low = jax.random.key_data(jax.random.key(3)), np.arange(8, dtype=np.uint32)
    high = np.full(8, 2**31 + 5, np.uint32)
    expected = jax.extend.random.threefry_2x32(key, np.concatenate([high, low]))
    np.testing.assert_array_equal(np.concatenate(_random.threefry(key, high, low)), expected)


def test_start_keys_are_folded_in_as_jax_does():
    key = jax.random.key(11)
    ours = _random.fold_in(jax.random.key_data(key), jnp.int32(5))
    np.testing.assert_array_equal(ours, jax.random.key_data(jax.random.fold_in(key, 5)))


@pytest.mark.parametrize("seed", [0, 123, -1])
def test_an_int_is_the_same_key_traced_or_not(dtype, seed):
    np.testing.assert_array_equal(jax.jit(_random.key_words)(seed), _random.key_words(seed))


def grid_of_words(dtype):
    """Words from one end of the range to the other, and each one's two tail probabilities."""
    width, dropped = (32, 1) if dtype is np.float32 else (64, 2)
    low = [0] + [int(1.7**power) for power in range(200) if 1.7**power < 2 ** (width - 1)]
    words = low + [2**width - 1 - word for word in low]
    steps = 2 ** (width - dropped)
    below = np.array([(2 * (word >> dropped) + 1) / (2 * steps) for word in words])
    above = np.array([(2 * (steps - (word >> dropped)) - 1) / (2 * steps) for word in words])
    return np.array(words, unsigned(dtype)), below, above


@jax.jit
def truncated(words, *interval):
    return _sampling.truncated_normal(words[None], _sampling.truncation(*interval))[0]


@pytest.mark.parametrize(
    ("std", "lower", "upper"),
    [(1, -1, 2), (1, 0, 3), (1, -0.01, 40), (1, -np.inf, np.inf), (1, -np.inf, 0), (1e-20, -1, 1)],
)
def test_truncated_normal_is_scipys_quantile_far_into_the_tails(dtype, std, lower, upper):
    words, below, above = grid_of_words(dtype)
    ours = truncated(words, *(np.array([value], dtype) for value in (0, std, lower, upper)))
    a, b = np.clip([lower / std, upper / std], -50, 50)
    expected = np.where(
        below < 0.5, stats.truncnorm.ppf(below, a, b), -stats.truncnorm.ppf(above, -b, -a)
    )
    assert ours.dtype == dtype
    np.testing.assert_allclose(ours, expected, atol=2e-5 if dtype is np.float32 else 1e-9)


def test_a_sigma_far_wider_than_the_box_is_uniform(dtype):
    words, below, _ = grid_of_words(dtype)
    ours = truncated(words, *(np.array([value], dtype) for value in (0, 1e12, -1, 3)))
    np.testing.assert_allclose(1e12 * np.asarray(ours), -1 + 4 * below, atol=1e-5)


def test_normal_is_scipys_quantile(dtype):
    words, below, above = grid_of_words(np.float32)  # whose digits the draws have in any case
    words = words.astype(f"u{np.dtype(dtype).itemsize}")
    expected = np.where(below < 0.5, stats.norm.ppf(below), stats.norm.isf(above))
    assert expected.max() > 6
    ours = jax.jit(_sampling.normal)(words[None], np.zeros(len(words), bool))[0]
    assert ours.dtype == dtype
    np.testing.assert_allclose(ours, expected, atol=2e-5)


def test_classic_samples_follow_truncnorm(dtype):
    lower, upper = np.array([0, -np.inf, -1]), np.array([4, 2, 1])
    mean, sigma = np.array([0.5, 1, 0.9]), np.array([2, 3, 1e4])
    space, method = ce.Box(lower, upper), ce.Classic(num_samples=20_000)
    optimizer = ce.Optimizer(space, x0=mean, sigma0=sigma, method=method)
    points = np.asarray(optimizer.ask(optimizer.init(0))[0])
    for column, *parameters in zip(
        points.T, (lower - mean) / sigma, (upper - mean) / sigma, mean, sigma, strict=True
    ):
        assert stats.kstest(column, stats.truncnorm(*parameters).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(points.T) - np.eye(3)).max() < 0.03


def test_float64_log_matches_numpy(x64):
    values = np.exp(np.random.default_rng(0).uniform(-700, 700, 1000))
    np.testing.assert_allclose(jax.jit(_cpu.log)(values), np.log(values), rtol=1e-15)


@pytest.mark.parametrize("size", [1, 8, 47, 300])
def test_ranks_and_elite_agree_with_a_stable_sort(dtype, form, size):
    merit = np.random.default_rng(size).integers(-size, size, size).astype(dtype)
    merit[::5] = np.inf
    order, count = np.argsort(merit, kind="stable"), max(1, size // 4)
    rows, ones = np.random.default_rng(0).normal(size=(3, size)).astype(dtype), np.ones(3, dtype)
    ranks, elite = jax.jit(
        lambda m: (_selection.ranks(m), _selection.lowest(m, count, rows, ones, 2 * ones))
    )(merit)
    np.testing.assert_array_equal(ranks, np.argsort(order))
    kept = [index for index in order[:count] if merit[index] < np.inf]
    assert (set(np.flatnonzero(elite.weights)), elite.edge) == (set(kept), merit[order[count - 1]])
    if kept:
        np.testing.assert_allclose(elite.mean, (rows[:, kept].mean(1) - 1) / 2, atol=1e-6)
        np.testing.assert_allclose(elite.variance, rows[:, kept].var(1) / 4, atol=1e-6)


def test_both_words_of_each_hash_are_used(form):
    key = jax.random.key_data(jax.random.key(3))
    table = jax.jit(lambda key: _random.table(key, jnp.int32(5), (3, 7), np.float32))(key)
    pairs = _random.threefry(key, np.uint32(5), np.arange(11, dtype=np.uint32))
    np.testing.assert_array_equal(table.ravel(), np.concatenate(pairs)[:21])


@pytest.mark.slow
def test_the_compiled_loop_holds_no_sort(dtype, method):
    def solve(centre):
        stop = ce.Stop(max_iter=5, **NO_TOLERANCES)
        return ce.minimize(lambda x: abs(x - centre), ce.Box(-1, 1), method=method, stop=stop).x

    assert " sort(" not in jax.jit(solve).lower(0.5).compile().as_text()
    assert " sort(" in jax.jit(jnp.argsort).lower(np.zeros(9)).compile().as_text()
