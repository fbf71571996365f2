"""Default settings against published optima: a small, seeded share of `bench/quality`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import rosenbrock

import ceopt_jax as ce
from bench.quality import suites
from bench.quality.jobs import held_out
from ceopt_jax import problems

pytestmark = pytest.mark.slow


def task_named(name):
    if name.startswith("g"):
        return suites.cec_task(int(name[1:]))
    problem = problems.get(name)
    space, functions = problem.space, {"ineq": problem.ineq, "eq": problem.eq}
    return suites.Task(
        name, problem.fun, space.lower, space.upper, problem.optimum, 0, 0, **functions
    )


def minimize(task, **options):
    space = ce.Box(task.lower, task.upper)
    return ce.minimize(task.fun, space, ineq=task.ineq, eq=task.eq, **options)


@pytest.mark.parametrize(
    ("name", "polish"),
    [(name, None) for name in ("peaks", "g06", "nonsmooth")]
    + [(name, False) for name in ("wells", "g08", "g11", "g24")],
)
def test_small_problems_on_twenty_of_twenty_keys(dtype, name, polish):
    task = task_named(name)
    results = [minimize(task, key=key, polish=polish) for key in range(20)]
    values, violations = jax.jit(jax.vmap(task.measure))(np.stack([result.x for result in results]))
    gap, ctol, rounding = (
        (1e-3, 1.2e-4, 1e-5) if dtype is np.float32 else (1e-4, 1.000001e-6, 1e-12)
    )
    assert all(result.success for result in results)
    assert np.max(violations) <= ctol
    assert np.max(values) - task.optimum <= gap * max(1, abs(task.optimum))
    np.testing.assert_allclose([result.fun for result in results], values, rtol=rounding)


@pytest.mark.parametrize("name", ["nonsmooth", "g06"])
def test_classic_never_claims_an_infeasible_point(x64, name):
    task = task_named(name)
    for key in range(20):
        result = minimize(task, key=key, method=ce.Classic())
        value, violation = jax.jit(task.measure)(result.x)
        np.testing.assert_allclose([result.fun, result.maxcv], [value, violation], atol=1e-9)
        assert violation <= 1e-6 or (not result.success and result.status == ce.Status.INFEASIBLE)


def test_the_truss(x64):
    result = problems.get("truss").solve()
    assert result.success
    assert result.maxcv <= 1e-6
    assert 524.44 < result.fun <= 524.6
    # Its optimum is a kink, and over half of all runs end at two others. The budget is 300,000.
    assert result.nfev < 200_000


def test_the_papers_functions(x64):
    tasks = [task for task in suites.functions() if task.name != "bukin6"]

    @jax.jit  # so that each call need not trace all of them again
    def fun(x, which):
        return lax.switch(which, [task.fun for task in tasks], x)

    unsolved = [
        (task.name, key)
        for which, task in enumerate(tasks)
        for key in range(3)
        if ce.minimize(fun, ce.Box(task.lower, task.upper), args=(which,), key=key).fun
        > task.optimum + 1e-4
    ]
    assert len(unsolved) <= 1


@pytest.mark.parametrize("name", ["g05", "g10", "g13"])
@pytest.mark.usefixtures("sampling_only")
def test_hard_constrained_problems(x64, name):
    task = task_named(name)
    stop = ce.Stop(max_evals=task.budget, target=task.optimum + task.tolerance)
    for key in range(3):
        assert task.is_solved(*task.measure(minimize(task, key=key, stop=stop).x))


@pytest.mark.parametrize("task", held_out.tasks(), ids=lambda task: task.name)
def test_a_held_out_problem_has_its_published_value_at_its_published_point(x64, task):
    with jax.numpy_dtype_promotion("standard"):
        value, violation = jax.jit(task.measure)(np.array(task.truth, float))
    assert abs(value - task.optimum) <= task.tolerance / 4
    assert violation <= task.max_violation / 4


@pytest.mark.parametrize(("which", "budget"), [(0, 100_000), (1, 130_000)])
@pytest.mark.usefixtures("sampling_only")
def test_ill_conditioning_and_many_variables(x64, which, budget):
    task = suites.scaling()[which]
    assert minimize(task, stop=ce.Stop(max_evals=budget, target=1e-8)).fun <= 1e-8


@pytest.mark.usefixtures("sampling_only")
def test_many_constraints_against_linprog(x64):
    from scipy.optimize import linprog

    rng = np.random.default_rng(0)
    rows, cost = rng.normal(size=(100, 6)), rng.normal(size=6)
    units = np.logspace(-2, 6, 100)
    result = ce.minimize(
        lambda x: cost @ x, ce.Box(-5, 7, shape=6), ineq=lambda x: units * (rows @ x - 1)
    )
    assert result.success
    np.testing.assert_allclose(
        result.fun, linprog(cost, rows, np.ones(100), bounds=(-5, 7)).fun, atol=1e-3
    )


@pytest.mark.parametrize("name", ["g07", "rosenbrock"])
def test_polish_ends_within_1e_8(x64, name):
    task = suites.Task(name, rosenbrock, np.full(20, -5.0), np.full(20, 10.0), 0, 0, 0)
    if name != "rosenbrock":
        published = {"g07": 24.306209068}
        task = dataclasses.replace(task_named(name), optimum=published[name])
    scale = max(1, abs(task.optimum))
    # The best point within ctol may undercut the optimum, so only a tight ctol bounds both sides.
    assert minimize(task, polish=True).fun - task.optimum <= 1e-8 * scale
    result = minimize(task, polish=True, stop=ce.Stop(ctol=1e-9, max_evals=20_000))
    assert abs(result.fun - task.optimum) <= 1e-8 * scale
    assert result.maxcv <= 1e-9
    assert result.nfev <= 20_000


def test_the_mixed_integer_pressure_vessel(x64):
    def design(x):
        (shell, head), radius, length = 0.0625 * x["plates"].astype(float), x["radius"], x["length"]
        cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
        volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
        return ce.Evaluation(
            cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume]
        )

    space = {
        "plates": ce.Integer(1, 99, shape=2),
        "radius": ce.Box(10, 200),
        "length": ce.Box(10, 200),
    }
    results = [ce.minimize(design, space, key=key) for key in range(20)]
    assert (
        sum(bool(abs(result.fun - 6059.714) < 0.01 and result.success) for result in results) >= 18
    )
