"""The forms for accelerators give what those for the CPU do."""

import jax
import numpy as np
import pytest
from support import assert_near, assert_same, solve

import ceopt_jax as ce
from ceopt_jax._kernels import _linalg
from ceopt_jax._local import _qp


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
def test_linear_algebra(dtype, form, size):
    matrix = np.random.default_rng(0).normal(size=(size, size)).astype(dtype)
    matrix, half = matrix @ matrix.T / size + np.eye(size, dtype=dtype), size // 2
    matrix[half:, half:] *= -1  # as in the optimality conditions of a quadratic program
    known = np.arange(size, dtype=dtype)
    solution = jax.jit(lambda *operands: _linalg.solve_quasidefinite(*operands))(matrix, known)
    assert_near(matrix @ np.asarray(solution), known, 1e5 * np.finfo(dtype).eps)
    assert_near(jax.jit(lambda a: _linalg.matmul(a, a))(matrix), matrix @ matrix, 1e-4)


@pytest.mark.parametrize("form", ["gpu"], indirect=True)
def test_a_quadratic_program_with_its_first_solve_outside_the_loop(x64, form, monkeypatch):
    rng, count = np.random.default_rng(0), 40
    roots, rows = rng.normal(size=(count, 3, 3)), rng.normal(size=(count, 2, 3))
    gradients = rng.normal(size=(count, 3)) * np.geomspace(0.01, 10, count)[:, None]
    limits, is_wanted = np.ones((count, 5)), np.arange(count) % 5 > 0
    programs = _qp.Quadratic(
        roots @ roots.swapaxes(1, 2) + np.eye(3), gradients, rows, -limits, limits
    )

    def run():
        return jax.jit(jax.vmap(_qp.minimize))(programs, 0 * limits, is_wanted)

    steps, multipliers = run()
    monkeypatch.undo()
    assert_near(np.hstack([steps, multipliers]), np.hstack(run()), 1e-8)
    assert set(np.asarray(multipliers)[is_wanted].any(axis=1)) == {False, True}
    assert not np.asarray(steps)[~is_wanted].any()
