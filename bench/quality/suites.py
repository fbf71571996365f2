"""The benchmark's problems. Tasks compute in JAX's default float, which the caller sets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pymoo.gradient
from pymoo.problems import get_problem

from ceopt_jax import problems

PointFunction = Callable[[jax.Array], jax.Array]

MAX_VIOLATION = 1e-6

# The published optima relax equalities to 1e-4, which lowers them; these hold them exactly.
CORRECTED_OPTIMA = {
    "g03": -1.0,
    "g05": 5126.4981096,
    "g11": 0.75,
    "g13": 0.0539498478,
    "g14": -47.7610908594,
    "g15": 961.7151721301,
    "g17": 8853.5399,
    "g18": -(3**0.5) / 2,  # no equalities, but pymoo's point is 3e-4 short of the optimum
    "g21": 193.7869,
    "g23": -400.0,
}


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise `fun` in a box, to within the absolute `tolerance` of `optimum`."""

    name: str
    fun: PointFunction
    lower: np.ndarray
    upper: np.ndarray
    optimum: float
    tolerance: float
    budget: int
    ineq: PointFunction | None = None
    eq: PointFunction | None = None
    num_integers: int = 0  # the first entries of a point
    max_violation: float = MAX_VIOLATION
    truth: tuple[float, ...] | None = None  # a point at or near the optimum; no solver is told

    def is_solved(self, value: np.ndarray, violation: np.ndarray) -> np.ndarray:
        return (violation <= self.max_violation) & (value - self.optimum <= self.tolerance)

    def apart(self, x: jax.Array) -> list[jax.Array]:
        """The objective, the inequalities and the equalities at `x`."""
        limits = (jnp.ravel(limit(x)) if limit else jnp.zeros(0) for limit in (self.ineq, self.eq))
        return [self.fun(x), *limits]

    def measure(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The objective at `x`, and the largest violation of a bound or constraint."""
        excess = [jnp.asarray(self.lower, x.dtype) - x, x - jnp.asarray(self.upper, x.dtype)]
        if self.ineq is not None:
            excess.append(jnp.ravel(self.ineq(x)))
        if self.eq is not None:
            excess.append(jnp.ravel(jnp.abs(self.eq(x))))
        return self.fun(x), jnp.max(jnp.concatenate(excess), initial=0.0)


def off_centre(task: Task, x_optimum: np.ndarray) -> Task:
    """Crop the box if the optimum is within a tenth of its width of the centre on every axis.

    Each axis loses 30 to 70% of the gap between the optimum and its nearer face. The new box is
    a subset that still holds the optimum, so the optimal value cannot change.
    """
    below, above = x_optimum - task.lower, task.upper - x_optimum
    if np.any(np.abs(above - below) / 2 > 0.1 * (above + below)):
        return task
    rng = np.random.default_rng(0)
    share = rng.uniform(0.3, 0.7, below.shape)
    crop_lower = np.where(below == above, rng.random(below.shape) < 0.5, below < above)
    return replace(
        task,
        lower=np.where(crop_lower, task.lower + share * below, task.lower),
        upper=np.where(crop_lower, task.upper, task.upper - share * above),
    )


def functions(budget: int = 60_000) -> list[Task]:
    """The paper's 24 two-dimensional functions."""
    tasks = []
    for name in problems.FUNCTIONS:
        problem = problems.get(name)
        x_optimum = np.atleast_2d(np.asarray(problem.x_optimum, float))[0]
        lower = np.full(x_optimum.shape, problem.space.lower, float)
        upper = np.full(x_optimum.shape, problem.space.upper, float)
        task = Task(name, problem.fun, lower, upper, float(problem.optimum), 1e-4, budget)
        tasks.append(off_centre(task, x_optimum))
    return tasks


def cec2006() -> list[Task]:
    """CEC 2006 as pymoo defines it, without g20 and g22."""
    return [cec_task(number) for number in range(1, 25) if number not in (20, 22)]


def scaling() -> list[Task]:
    """A rotated ellipsoid of condition 1e6 in 40 dimensions, and a sphere in 1,000."""
    rotation, _ = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))
    axes = np.logspace(0, 3, 40)[:, None] * rotation

    def ellipsoid(x: jax.Array) -> jax.Array:
        return sphere(jnp.matmul(jnp.asarray(axes, x.dtype), x, precision="highest"))

    def sphere(x: jax.Array) -> jax.Array:
        return jnp.sum(x**2)

    def task(name: str, fun: PointFunction, size: int) -> Task:
        centred = Task(name, fun, np.full(size, -5.0), np.full(size, 5.0), 0.0, 1e-8, 1_000_000)
        return off_centre(centred, np.zeros(size))

    return [task("ellipsoid40", ellipsoid, 40), task("sphere1000", sphere, 1000)]


def relative_tolerance(optimum: float) -> float:
    return 1e-4 * max(1.0, abs(optimum))


def _in_a_ball(x: jax.Array) -> jax.Array:
    """The constraint of g12. pymoo's loop over its 729 balls takes minutes to compile."""
    return jnp.sum(jnp.min((x[:, None] - jnp.arange(1.0, 10)[None]) ** 2, axis=1))[None] - 0.0625


@cache
def cec_task(number: int) -> Task:
    name = f"g{number:02}"
    problem = get_problem(f"g{number}")

    @jax.jit
    def evaluate(x: jax.Array) -> dict[str, jax.Array]:
        outputs: dict[str, jax.Array] = {}
        pymoo.gradient.activate("jax")
        try:
            problem._evaluate(x[None], outputs)
        finally:
            pymoo.gradient.deactivate()
        return {kind: jnp.ravel(jnp.asarray(values)) for kind, values in outputs.items()}

    optimum = CORRECTED_OPTIMA.get(name, float(np.min(problem.pareto_front())))
    task = Task(
        name=name,
        fun=lambda x: evaluate(x)["F"][0],
        ineq=(lambda x: evaluate(x)["G"]) if problem.n_ieq_constr else None,
        eq=(lambda x: evaluate(x)["H"]) if problem.n_eq_constr else None,
        lower=np.asarray(problem.xl, float),
        upper=np.asarray(problem.xu, float),
        optimum=optimum,
        tolerance=relative_tolerance(optimum),
        budget=100_000,
    )
    if number == 12:
        task = replace(task, fun=lambda x: jnp.sum((x - 5) ** 2) / 100 - 1, ineq=_in_a_ball)
    return off_centre(task, np.atleast_2d(problem.pareto_set())[0])
