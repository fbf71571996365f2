"""The forms for accelerators give what those for the CPU do."""

import jax
import numpy as np
import pytest
from support import assert_near, assert_same, solve

import ceopt_jax as ce
from ceopt_jax._kernels import _linalg


@pytest.mark.parametrize("form", ["gpu"], indirect=True)
@pytest.mark.parametrize(
    "options",
    [
        {"method": ce.Classic(), "num_starts": 3, "stop": ce.Stop(max_iter=14, target=0.01)},
        {"under": "disc", "width": 128, "stop": ce.Stop(max_iter=14)},
    ],
    ids=["starts", "wide"],
)
@pytest.mark.slow
def test_rounds_of_masked_steps_are_the_same_search(x64, options, form, monkeypatch):
    def run(key):
        return solve("bowl", key=key, history=True, polish=False, **options)

    masked = jax.jit(run)(1)
    monkeypatch.undo()
    plain = run(1)
    assert_same(masked.starts.nit, plain.starts.nit)
    assert_near(masked.starts.x, plain.starts.x, 1e-8)
    assert_near(masked.history.x_mean[: plain.nit], plain.history.x_mean, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["gpu"], indirect=True)
def test_local_searches_run_between_masked_rounds(x64, form):
    options = {"under": "corner", "width": 128, "stop": ce.Stop(max_iter=14, ctol=0)}
    result = jax.jit(lambda key: solve("bowl", centre=(3, 2), key=key, **options))(1)
    assert result.success
    assert_near(result.x, (1, 0.5), 1e-14)


@pytest.mark.parametrize("size", [5, 40])
def test_a_matrix_product(dtype, form, size):
    matrix = np.random.default_rng(0).normal(size=(size, size)).astype(dtype) / size**0.5
    assert_near(jax.jit(lambda a: _linalg.matmul(a, a))(matrix), matrix @ matrix, 1e-4)
