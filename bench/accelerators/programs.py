"""The programs that are compiled. Most minimise Rosenbrock's function in 10-D, in float32."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import ceopt_jax as ce

from .. import contestants
from ..speed.fresh_process import least_cost
from .hlo import MARK

Solve = Callable[[jax.Array], Any]

BOX = ce.Box(contestants.LOWER, contestants.UPPER, shape=10)
BATCH = contestants.Shape(1024, 100, 10, 100)
rosenbrock = jax.named_scope(MARK)(contestants.rosenbrock)


def ball(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) - 4


def ours(fun: Any = rosenbrock, space: Any = BOX, **options: Any) -> Solve:
    return lambda key: ce.minimize(fun, space, key=key, **options).x


class Row(NamedTuple):
    """A solve, and the ceilings of its launches."""

    solve: Solve
    most_in_an_iteration: float
    most_in_a_step: float | None  # of the local solver
    most_in_a_round: float


MOST_HOST_READS, MOST_EAGER_HOST_READS = 1, 1.5  # in a round; an eager call also begins and ends
OURS = {
    # A round of `Classic` is twelve iterations.
    "Classic, 1,024 starts": Row(ours(method=ce.Classic(), num_starts=1024), 15, None, 12 * 15),
    "Default": Row(ours(), 26, 28, 600),
    "Default, width 4,096": Row(ours(width=4096), 31, 29, 650),
    "Default with a constraint": Row(ours(ineq=ball), 39, 96, 2700),
    "Default with a constraint, width 4,096": Row(ours(ineq=ball, width=4096), 41, 99, 3400),
}
EAGER = {name: row.solve for name, row in OURS.items() if "4,096" in name}
MOST_CPU_KERNELS = {"Default": 515, "Default with a constraint": 775}
MOST_FOR_FITS = {"launches": 5000, "host reads": 40}  # of a whole batch: see `fits_case`


def peers() -> dict[str, Solve]:
    def batch(solve: Solve) -> Solve:
        return lambda key: jax.vmap(solve)(
            jax.random.split(jax.random.wrap_key_data(key), BATCH.starts)
        )

    return {
        "Plain JAX, 1,024 starts": batch(contestants.plain_jax_solver(BATCH, rosenbrock)),
        "evosax SNES, 1,024 starts": batch(contestants.evosax_solver("SNES", BATCH, rosenbrock)),
        "evosax CMA-ES, 1,024 starts": batch(
            contestants.evosax_solver("CMA_ES", BATCH, rosenbrock)
        ),
    }


def first_calls() -> dict[str, Solve]:
    """The calls whose compiling `bench.speed` times for a CPU. The key stands for their data."""

    def calls(name: str) -> dict[str, Solve]:
        solve = partial(least_cost, getattr(ce, name)())
        batch, gradients = jax.vmap(solve), jax.vmap(jax.value_and_grad(solve, has_aux=True))
        return {
            f"{name}, one call": lambda key: solve(key[0] / 4),
            f"{name}, batch": lambda key: batch(key[0] / 4 + jnp.arange(8.0)),
            f"{name}, gradients": lambda key: gradients(key[0] / 4 + jnp.arange(8.0)),
        }

    peer = contestants.evosax_solver("CMA_ES", contestants.Shape(1, 8, 2, 1000))
    return calls("Adaptive") | calls("Local") | {"evosax CMA-ES": peer}


class Case(NamedTuple):
    """A solve that is also run."""

    solve: Solve
    solved: Callable[[list[np.ndarray]], float]  # the share, given the answer for each key
    keys: int
    is_float64: bool


def _cec_case(number: int) -> Case:
    from ..quality.suites import cec_task

    with jax.enable_x64(True):
        task = cec_task(number)

    def solved(answers: list[np.ndarray]) -> float:
        return float(np.mean([task.is_solved(*task.measure(jnp.asarray(x))) for x in answers]))

    fun, space = jax.named_scope(MARK)(task.fun), ce.Box(task.lower, task.upper)
    return Case(ours(fun, space, ineq=task.ineq, eq=task.eq), solved, 5, True)


def fits_case(fitter: str) -> Case:
    """A thousand fits of two peaks. Ours make one loop of rounds, which counts as "the rest"."""
    from ..least_squares.families import Batch
    from ..least_squares.fitters import FITTERS

    batch = Batch("two peaks", problems=1000, points=64)
    if fitter != "ours":
        batch.model = jax.named_scope(MARK)(batch.model)
    fit: Any = FITTERS[fitter](batch)

    def solve(key: jax.Array) -> jax.Array:
        first, second = lax.optimization_barrier(fit.args)  # so the data are no constants
        if fitter == "ours":  # whose slowest fit, and so whose count, differs from key to key
            second = jax.random.split(jax.random.wrap_key_data(key), len(second))
        return fit.func(first, second)[0]

    def solved(answers: list[np.ndarray]) -> float:
        return float(np.mean([batch.are_solved(x) for x in answers]))

    return Case(solve, solved, 5 if fitter == "ours" else 1, False)


def cases() -> dict[str, Case]:
    return {
        **{f"g{number:02}": _cec_case(number) for number in (6, 7, 13)},
        "1,000 fits of two peaks": fits_case("ours"),
        "The same, Optimistix from 16 starts": fits_case("Optimistix x16"),
    }


def _mixed(x: dict[str, Any], *_key: Any) -> ce.Evaluation:
    discrete = (x["whole"] + x["pick"]).astype(float)
    return ce.Evaluation(
        rosenbrock(x["real"]) * x["rate"] + discrete, ball(x["real"]), x["real"][0]
    )


def features() -> dict[str, Solve]:
    """Together these use every method and option that a compiled program can hold."""
    import optax

    mixed = {
        "real": ce.Box(-jnp.inf, 5, shape=3),
        "rate": ce.Box(1e-3, 1, log=True),
        "whole": ce.Integer(0, 9),
        "pick": ce.Choice([1, 2, 5]),
    }
    guess = {"real": jnp.full(3, 0.1), "rate": 0.1, "whole": 1, "pick": 2}
    short = {"stop": ce.Stop(max_iter=50), "history": True}
    planned = {"stop": ce.Stop(max_evals=128)}
    diagonal = ce.Adaptive(covariance="diagonal", restarts=False)

    def batch(key: jax.Array) -> Any:
        solve = ours(ineq=ball, method=ce.Classic(), penalty=ce.Penalty("log"))
        return jax.vmap(solve)(jax.random.split(jax.random.wrap_key_data(key), 8))

    def robust_fit(key: jax.Array) -> Any:
        def residuals(p: jax.Array) -> jax.Array:
            return p[0] * jnp.exp(-p[1] * jnp.arange(20.0)) - 1

        return ce.least_squares(residuals, ce.Box(0, 5, shape=2), loss="huber", key=key).stderr

    return {
        "robust fit": robust_fit,
        "mixed space, constraints, x0, history, trials, width": ours(
            _mixed, mixed, x0=guess, width=256, trials=True, **short
        ),
        "noise, starts, batch_size": ours(
            _mixed, mixed, stochastic=True, num_starts=3, batch_size=8
        ),
        "diagonal covariance, polish": ours(method=diagonal, ineq=ball, polish=True),
        "large full covariance": ours(
            space=ce.Box(-5, 5, shape=100), method=ce.Adaptive(2048), polish=False
        ),
        "model of a small budget, initial points": ours(
            _mixed, mixed, initial_points=[guess, {}], stop=ce.Stop(max_evals=100), polish=False
        ),
        "finite space": ours(lambda x: x.astype(float), ce.Integer(0, 9)),
        "planner": ours(
            space=ce.Box(-1, 1, shape=30), x0=jnp.zeros(30), method=ce.Planner(), **planned
        ),
        "Local, constraints": ours(method=ce.Local(), ineq=ball, x0=jnp.zeros(10)),
        "method of multipliers": ours(space=ce.Box(-5, 5, shape=300), ineq=ball),
        "Classic, optax": ours(method=ce.Classic(), polish=optax.adam(1e-3)),
        "Classic, log barrier, vmap": batch,
    }
