"""Ways to fit a batch. Each returns a call that gives the answers and their evaluations.

Each imports its own library, so that a peer can run where the others are not installed.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .families import Batch

Fit = Callable[[], tuple[Any, Any]]
_LOOPED = 50  # problems that a Python loop takes; its time is scaled up to the batch
# Optimistix's default of 256 steps makes the whole batch wait for its hopeless starts.
_MOST_STEPS, _TOLERANCE = 50, 1e-4


def ours(batch: Batch) -> Fit:
    import ceopt_jax as ce

    def fit(y: Any, key: Any) -> Any:
        space = ce.Box(batch.lower, batch.upper)
        result = ce.least_squares(
            lambda x, y: batch.residuals(x, y, jnp), space, args=(y,), key=key
        )
        return result.x, result.nfev

    keys = jax.random.split(jax.random.key(0), len(batch.y))
    return partial(jax.jit(jax.vmap(fit)), jnp.asarray(batch.y), keys)


def local(batch: Batch) -> Fit:
    import ceopt_jax as ce

    def fit(x0: Any, y: Any) -> Any:
        space = ce.Box(batch.lower, batch.upper)
        result = ce.least_squares(
            lambda x, y: batch.residuals(x, y, jnp), space, args=(y,), x0=x0, method=ce.Local()
        )
        return result.x, result.nfev

    return partial(jax.jit(jax.vmap(fit)), jnp.asarray(batch.guesses()), jnp.asarray(batch.y))


def optimistix(batch: Batch, starts: int | None) -> Fit:
    """From the guess, or from random `starts`. It has no bounds, and an answer outside counts."""
    import optimistix as optx

    def descend(start: Any, y: Any) -> Any:
        found = optx.least_squares(
            lambda x, y: batch.residuals(x, y, jnp),
            optx.LevenbergMarquardt(rtol=_TOLERANCE, atol=_TOLERANCE),
            start,
            y,
            max_steps=_MOST_STEPS,
            throw=False,
        )
        squares = jnp.sum(batch.residuals(found.value, y, jnp) ** 2)
        return found.value, squares, found.stats["num_steps"]

    def fit(starts: Any, y: Any) -> Any:
        x, squares, steps = jax.vmap(descend, (0, None))(starts, y)
        return x[jnp.nanargmin(squares)], jnp.sum(steps)

    points = batch.guesses()[:, None] if starts is None else batch.starts(starts)
    return partial(jax.jit(jax.vmap(fit)), jnp.asarray(points), jnp.asarray(batch.y))


def _looped(batch: Batch, starts: int, descend: Callable[..., Any]) -> Fit:
    """`descend` takes a start and the data, and returns a result like SciPy's."""

    def fit() -> Any:
        answers, evaluations = [], []
        for points, y in zip(batch.starts(starts)[:_LOOPED], batch.y, strict=False):
            ends = []
            for start in points:
                with suppress(RuntimeError):  # a start that fails is one start fewer
                    ends.append(descend(start.astype(float), y))
            answers.append(min(ends, key=lambda end: end.cost).x if ends else points[0])
            evaluations.append(sum(end.nfev for end in ends))
        return np.array(answers), np.array(evaluations)

    return fit


def scipy(batch: Batch, starts: int) -> Fit:
    from scipy.optimize import least_squares

    solve = partial(least_squares, batch.residuals, bounds=(batch.lower, batch.upper))
    return _looped(batch, starts, lambda start, y: solve(start, args=(y,)))


def nlsq(batch: Batch, starts: int) -> Fit:
    """It needs Python 3.12, and turns float64 on."""
    from nlsq import LeastSquares

    logging.disable(logging.WARNING)  # it would spend time on several lines for each fit

    def model(t: Any, *x: Any) -> Any:
        return batch.model(jnp, t, *x)

    t, bounds = batch.t.astype(float), (batch.lower.astype(float), batch.upper.astype(float))
    solve = partial(LeastSquares().least_squares, model, xdata=t, bounds=bounds)
    return _looped(batch, starts, lambda start, y: solve(start, ydata=y.astype(float)))


FROM_A_GUESS: dict[str, Callable[[Batch], Fit]] = {
    "Local": local,
    "Optimistix from the guess": partial(optimistix, starts=None),
}
FITTERS: dict[str, Callable[[Batch], Fit]] = {
    "ours": ours,
    **{f"Optimistix x{count}": partial(optimistix, starts=count) for count in (1, 4, 16)},
    **{f"SciPy x{count}": partial(scipy, starts=count) for count in (1, 4)},
    "NLSQ x1": partial(nlsq, starts=1),
    **FROM_A_GUESS,
}
