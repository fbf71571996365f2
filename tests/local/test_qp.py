"""The quadratic program and its linear solve, against SciPy and against planted solutions."""

import jax
import numpy as np
import pytest
from scipy import optimize

from ceopt_jax._kernels._linalg import solve_quasidefinite
from ceopt_jax._local import _qp
from ceopt_jax._local._qp import Quadratic

SIZE, COUNT, SEEDS = 5, 4, range(40)
minimize = jax.jit(_qp.minimize)


def positive(rng, size, condition=10.0):
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return turn * np.geomspace(1, 1 / condition, size) @ turn.T


def planted(seed, size=SIZE, count=COUNT, condition=10.0, binding=None, rows=None):
    """A program built around a step and multipliers that meet the optimality conditions."""
    rng, total = np.random.default_rng(seed), count + size
    hessian, step = positive(rng, size, condition), rng.normal(size=size)
    rows = rng.normal(size=(count, size)) if rows is None else rows
    normals = np.vstack([rows, np.eye(size)])
    if binding is None:
        binding = rng.permutation(total)[: rng.integers(size - 1)]
    binds = np.isin(np.arange(total), binding)
    multipliers = binds * rng.choice([-1, 1], total) * rng.uniform(0.5, 2, total)
    below, above = np.where(rng.random((2, total)) < 0.3, np.inf, rng.uniform(0.2, 2, (2, total)))
    is_equality = binds & (rng.random(total) < 0.3)
    lower = normals @ step - np.where((multipliers < 0) | is_equality, 0, below)
    upper = normals @ step + np.where((multipliers > 0) | is_equality, 0, above)
    gradient = -hessian @ step - normals.T @ multipliers
    return Quadratic(hessian, gradient, rows, lower, upper), step, multipliers


def solved(program, dtype, guess=None):
    program = Quadratic(*(np.asarray(part, dtype) for part in program))
    guess = np.zeros(len(program.lower)) if guess is None else guess
    return [np.asarray(part, float) for part in minimize(program, guess.astype(dtype), True)]


def solved_twice(program, dtype, guess=None):
    """A penalty gives way by as much as the guess of its multiplier is off."""
    return solved(program, dtype, solved(program, dtype, guess)[1])


def assert_close(actual, expected, dtype, power=0.4):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=np.finfo(dtype).eps ** power)


def test_it_finds_a_planted_step_and_its_multipliers(dtype):
    for seed in SEEDS:
        program, *truth = planted(seed)
        assert_close(np.concatenate(solved_twice(program, dtype)), np.concatenate(truth), dtype)


def test_it_agrees_with_scipy(dtype):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        hessian, gradient = positive(rng, SIZE), 2 * rng.normal(size=SIZE)
        rows, (below, above) = rng.normal(size=(COUNT, SIZE)), rng.uniform(0.1, 1, (2, 9))
        peer = optimize.minimize(
            lambda d, h, g: (g @ d + d @ h @ d / 2, g + h @ d),
            np.zeros(SIZE),
            (hessian, gradient),
            "SLSQP",
            jac=True,
            bounds=optimize.Bounds(-below[COUNT:], above[COUNT:]),
            constraints=optimize.LinearConstraint(rows, -below[:COUNT], above[:COUNT]),
            tol=1e-12,
        )
        step, _ = solved_twice(Quadratic(hessian, gradient, rows, -below, above), dtype)
        assert_close(step, peer.x, dtype, power=0.35)


def test_the_right_guess_removes_the_give_of_the_penalties(dtype):
    for seed in SEEDS:
        program, step, multipliers = planted(seed)
        assert_close(solved(program, dtype, multipliers)[0], step, dtype, power=0.65)


def test_a_wrong_guess_does_no_harm(dtype):
    for seed in SEEDS:
        program, step, _ = planted(seed)
        guess = 3 * np.random.default_rng(seed).normal(size=COUNT + SIZE)
        assert_close(solved_twice(program, dtype, guess)[0], step, dtype)


def test_bounds_alone_clip_a_separable_step(dtype):
    curvatures, gradient = np.array([1, 1e4, 1e-4, 2]), np.array([3, -5e3, -1, 1])
    lower, upper = np.array([-1, -1, -np.inf, 0.25]), np.array([1, np.inf, 1, 0.25])
    program = Quadratic(np.diag(curvatures), gradient, np.zeros((0, 4)), lower, upper)
    expected = np.clip(-gradient / curvatures, lower, upper)
    step, multipliers = solved_twice(program, dtype)
    assert_close(step, expected, dtype, power=0.25)
    assert_close(multipliers, -gradient - curvatures * expected, dtype)


def test_dependent_rows_share_a_multiplier(dtype):
    """The pivot of such a row is only the give of its penalty, which costs digits.

    That give is `eps**0.65`, so rounding errors of `eps` in the pull of the rows grow to
    `eps**0.35` of it. The condition number of the Hessian, 10, bounds what they do to the step.
    """
    for seed in SEEDS:
        a, b = np.random.default_rng([seed, 1]).normal(size=(2, SIZE))
        rows = np.array([a, b, 3 * a, a - b])
        program, expected, _ = planted(seed, binding=range(COUNT), rows=rows)
        step, multipliers = solved_twice(program, dtype)
        error = np.finfo(dtype).eps ** 0.35 * np.linalg.norm(program.gradient)
        pull = rows.T @ multipliers[:COUNT] + multipliers[COUNT:]
        assert np.linalg.norm(program.gradient + program.hessian @ step + pull) <= error
        assert np.linalg.norm(step - expected) <= np.linalg.cond(program.hessian) * error


def test_inconsistent_rows_are_met_half_way_and_an_empty_one_is_ignored(dtype):
    rows, free = np.zeros((COUNT, SIZE)), np.full(SIZE, np.inf)
    rows[0, 0], rows[1, 0], rows[2, 1] = 1, 10, 1
    lower, upper = [3, -np.inf, 2, 1, *-free], [np.inf, 10, 2, 1, *free]
    step, multipliers = solved(Quadratic(np.eye(SIZE), np.ones(SIZE), rows, lower, upper), dtype)
    assert_close(step, [2, 2, -1, -1, -1], dtype)
    assert multipliers[0] < -100 and multipliers[1] > 100 and multipliers[3] == 0


def test_units_do_not_matter(dtype):
    for seed in SEEDS:
        (hessian, gradient, rows, lower, upper), *truth = planted(seed)
        units = 10 ** np.random.default_rng(seed).uniform(-6, 6, COUNT + SIZE)
        of_rows, of_step = units[:COUNT, None], units[COUNT:]
        program = Quadratic(
            hessian / of_step / of_step[:, None],
            gradient / of_step,
            of_rows * rows / of_step,
            lower * units,
            upper * units,
        )
        step, multipliers = solved_twice(program, dtype)
        assert_close([*step / of_step, *multipliers * units], np.concatenate(truth), dtype)


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_the_unit_of_the_objective_does_not_matter(dtype, gain):
    for seed in SEEDS:
        program, step, _ = planted(seed)
        program = program._replace(hessian=gain * program.hessian, gradient=gain * program.gradient)
        assert_close(solved_twice(program, dtype)[0], step, dtype)


def test_an_ill_conditioned_hessian_needs_no_pivoting(dtype):
    """The step is as loose as the Hessian is soft, so it is judged by its value."""
    for seed in SEEDS:
        program, best, _ = planted(seed, condition=np.finfo(dtype).eps ** -0.75)
        step, _ = solved_twice(program, dtype)
        reached = np.append(program.rows @ step, step)
        assert_close(np.clip(reached, program.lower, program.upper), reached, dtype)
        values = [program.gradient @ d + d @ program.hessian @ d / 2 for d in (step, best)]
        assert_close(*values, dtype)


def test_a_hessian_that_is_singular_across_the_binding_rows(dtype):
    """Plain elimination would meet a zero pivot here."""
    hessian, rows, free = np.eye(SIZE), np.zeros((COUNT, SIZE)), np.full(8, np.inf)
    hessian[:2, :2], rows[0, :2] = 1, (1, -1)
    program = Quadratic(hessian, [-1, -3, 0, 0, 0], rows, [4, *-free], [4, *free])
    step, multipliers = solved(program, dtype)
    assert_close([*step, multipliers[0]], [3, -1, 0, 0, 0, -1], dtype)


def test_a_large_program(dtype):
    for seed in range(5):
        program, step, _ = planted(seed, size=30, count=40)
        assert_close(solved(program, dtype)[0], step, dtype, power=0.3)


def test_an_unwanted_answer_is_a_step_of_zero():
    program = Quadratic(*(part.astype(np.float32) for part in planted(0)[0]))
    assert not minimize(program, np.zeros(COUNT + SIZE, np.float32), False)[0].any()


@pytest.mark.parametrize(("size", "count"), [(3, 2), (20, 11)])
def test_a_quasidefinite_solve_agrees_with_numpy(dtype, form, size, count):
    solve = jax.jit(lambda *system: solve_quasidefinite(*system))  # traced anew in each form
    for seed in range(5):
        rng = np.random.default_rng(seed)
        rows, known = rng.normal(size=(count, size)), rng.normal(size=size + count)
        give = np.diag(np.geomspace(1e-10, 1, count))
        matrix = np.block([[positive(rng, size), rows.T], [rows, -give]])
        found = solve(matrix.astype(dtype), known.astype(dtype))
        assert_close(found, np.linalg.solve(matrix, known), dtype, power=0.55)
