"""Checks and times the library on the device that JAX finds, beside Optimistix.

It runs from a bare checkout, given JAX, optax, chex, SciPy and Optimistix. Each row is printed as
soon as it is measured, and a row that would not end in time is left out.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

from .hardware import hardware
from .least_squares import fitters
from .least_squares.families import Batch
from .tables import markdown

_FAMILY, _POINTS = "peak", 64
_JUDGED = 200  # fits of a batch, spread evenly over it
_LEAST_SOLVED = 0.99
_PEERS_BLOCK = 100_000  # problems; Optimistix holds all runs of a batch in memory at once
_GUESSED_COMPILING = 30.0  # seconds, for a call that has not been made at any size


class Case(NamedTuple):
    name: str
    count: int  # of problems
    # From nothing to a call, and to the share of its answers that is right.
    prepare: Callable[[], tuple[Callable[[], np.ndarray], Callable[[np.ndarray], float]]]
    is_ours: bool = True


def _ripples(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2 - 3 * jnp.cos(3 * x))


def _eager_solve() -> tuple[Callable, Callable]:
    def solve() -> np.ndarray:
        box = ce.Box(-5, 5, shape=2)
        return ce.minimize(_ripples, box, ineq=lambda x: 0.3 - x.sum(), progress=False).x

    return solve, lambda x: float(np.allclose(x, 0.15, atol=1e-3))


def _gradients(count: int) -> tuple[Callable, Callable]:
    """The optimum is half the demand in each variable, which gives its price in closed form."""

    def least_cost(demand: jax.Array) -> jax.Array:
        return ce.minimize(_ripples, ce.Box(-5, 5, shape=2), ineq=lambda x: demand - x.sum()).fun

    demands = np.linspace(0.1, 0.5, count, dtype=np.float32)
    prices = demands + 9 * np.sin(1.5 * demands)
    solve = partial(jax.jit(jax.vmap(jax.grad(least_cost))), demands)
    return solve, lambda found: float(np.isclose(found, prices, rtol=0.01).mean())


def _by_vmap(fitter: str, block: int, batch: Batch) -> Callable[[], np.ndarray]:
    fit = fitters.FITTERS[fitter](batch)
    starts = range(0, len(batch.y), block)
    blocks = [[array[start : start + block] for array in fit.args] for start in starts]
    return lambda: np.concatenate([fit.func(*arrays)[0] for arrays in blocks])


def _by_map(batch: Batch) -> Callable[[], np.ndarray]:
    def fit(y: jax.Array) -> ce.Result:
        space = ce.Box(batch.lower, batch.upper)
        return ce.least_squares(lambda x: batch.residuals(x, y, jnp), space)

    return lambda: ce.map(fit, batch.y, progress=False).x


def _fits(count: int, fitter: Callable[[Batch], Callable]) -> tuple[Callable, Callable]:
    batch = Batch(_FAMILY, count, _POINTS)
    judged = np.unique(np.linspace(0, count - 1, _JUDGED).astype(int))
    return fitter(batch), lambda x: float(batch.are_solved(x[judged], judged).mean())


def _cases(sizes: list[int]) -> Iterator[Case]:
    yield Case("One eager solve, with a constraint", 1, _eager_solve)
    yield Case("Gradients of that solve", min(sizes), partial(_gradients, min(sizes)))
    for count in sorted(sizes):
        for name, fitter in {
            "Fits from a guess": partial(_by_vmap, "Local", count),
            "Optimistix from the guess": partial(
                _by_vmap, "Optimistix from the guess", _PEERS_BLOCK
            ),
            "Global fits": partial(_by_vmap, "ours", count),
            "Optimistix from 16 starts": partial(_by_vmap, "Optimistix x16", _PEERS_BLOCK),
        }.items():
            yield Case(name, count, partial(_fits, count, fitter), "Optimistix" not in name)
    yield Case("Global fits by ce.map, with error bars", count, partial(_fits, count, _by_map))


def _measure(case: Case) -> tuple[float, float, float]:
    """The seconds of the first call and of a second one, and the share that is solved."""
    solve, share_solved = case.prepare()
    times = [time.perf_counter()]
    for _ in range(2):
        answers = np.asarray(solve())
        times.append(time.perf_counter())
    return times[1] - times[0], times[2] - times[1], share_solved(answers)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6])
    parser.add_argument("--seconds", type=float, default=420, help="after which no row ends")
    options = parser.parse_args()
    deadline = time.monotonic() + options.seconds
    jax.config.update("jax_enable_compilation_cache", False)
    print(hardware(), end="\n\n", flush=True)

    faults, last = [], {}
    for number, case in enumerate(_cases(options.sizes)):
        compiling, each = last.get(case.name.partition(" by ")[0], (_GUESSED_COMPILING, 0))
        cells = ["left out for lack of time", "", "", ""]
        if time.monotonic() + compiling + 2 * each * case.count < deadline:
            try:
                first, again, solved = _measure(case)
            except jax.errors.JaxRuntimeError as error:  # such as a lack of memory
                cells[0], solved = f"failed: {str(error).splitlines()[0][:60]}", 0.0
            else:
                last[case.name] = first - again, again / case.count
                cells = [first, again, f"{case.count / again:,.0f}", f"{solved:.1%}"]
            if case.is_ours and solved < _LEAST_SOLVED:
                faults.append(f"{case.name}: {solved:.1%} of {case.count:,} are right")
        labels = "Call", "Problems", "First call, s", "Again, s", "Problems a second", "Solved"
        row = dict(zip(labels, [case.name, f"{case.count:,}", *cells], strict=True))
        print(*markdown([row]).splitlines()[2 * (number > 0) :], sep="\n", flush=True)
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
