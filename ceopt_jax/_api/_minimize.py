"""`minimize` and `maximize`, the public calls."""

import os
from collections.abc import Callable, Sequence
from typing import Never

import jax
from jax.sharding import Mesh

from .._base._types import Key, OptaxOptimizer, PyTree, UserFunction
from .._constraints._lagrangian import Penalty
from .._methods._adaptive import Adaptive
from .._methods._method import Method
from .._planning._call import Call
from .._planning._stop import Stop
from .._results._result import Result
from ._solve import solve


def minimize(
    fun: UserFunction,
    space: PyTree = None,
    *,
    args: PyTree = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    x0: PyTree = None,
    initial_points: Sequence[PyTree] | None = None,
    sigma0: PyTree = None,
    key: Key = 0,
    num_starts: int | None = None,
    num_optima: int | None = None,
    width: int | None = None,
    method: Method = Adaptive(),
    stop: Stop = Stop(),
    penalty: Penalty = Penalty(),
    history: bool = False,
    trials: bool = False,
    devices: Sequence[jax.Device] | Mesh | None = None,
    batch_size: int | None = None,
    stochastic: bool = False,
    polish: bool | OptaxOptimizer | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **unknown: Never,
) -> Result:
    """Find the global minimum of `fun` over `space`, subject to `ineq <= 0` and `eq == 0`.

    The call works under `jit`, `vmap` and `grad`. `progress`, `callback`, `checkpoint` and
    `Stop(max_time=...)` need the host, so they are for calls outside them.

    Args:
        fun: `fun(x, *args)`, written for one point. Returns a scalar or an `Evaluation`.
        space: A `Box`, `Integer` or `Choice`, or any pytree of them, whose structure `x` takes.
            Or SciPy's `Bounds`, or its list of `(min, max)` pairs with `None` for no bound. Any
            other entry of a dict is a constant. `None`: unbounded reals shaped like `x0`, which
            may be any pytree, such as an Equinox or Flax model.
        args: Further arguments. Arrays and numbers are traced, so new values never recompile;
            anything else, such as a string, a bool or a function, is static.
        ineq: `ineq(x, *args)`: a scalar, an array, or a list or dict of them, each to be <= 0.
        eq: `eq(x, *args)`, in the same forms, each to be 0.
        x0: The initial mean, shaped like `x`. It is evaluated first. By default the first start
            begins at the centre and the others at random. It may leave out entries of a dict.
        initial_points: A list of points to evaluate first, after any `x0`. They too may leave out
            entries.
        sigma0: The initial spread in your units: a number, or shaped like `x`. By default that
            of a uniform draw, or where a side is open the size of `x0` (1 if that is 0).
        key: An int, or a JAX key of either style.
        num_starts: Independent searches that run side by side. `None` chooses from the method,
            the dimension and the budget.
        num_optima: Look for this many distinct local optima, and report them as `Result.optima`.
            Those of one value that lie within 0.2% of the box of each other count as one.
        width: How many points to evaluate side by side in one iteration, over all starts.
            `Adaptive` also makes one local search for every 16 of them, side by side. `None`:
            `Adaptive` takes up to 512 for a cheap traced function, and 4,096 for each accelerator
            in an eager call. A host function or a small budget gets the method's few samples.
            With a `width`, a budget of up to 16 batches goes to `Surrogate`, all of whose batches
            then have exactly that size.
        method: `Adaptive`, `Local`, `Classic`, `Planner`, `Surrogate` or `Grid`. `Adaptive()`
            picks one of the last three for a small budget or space.
        stop: Limits and tolerances.
        penalty: Settings of the augmented Lagrangian.
        history: Whether to keep a `History` of every iteration.
        trials: Whether to keep every evaluation, as `Result.trials`.
        devices: Devices or a `Mesh` to spread the starts over, or the samples of a lone start.
            By default an eager call uses every local accelerator.
        batch_size: The most points that a device evaluates at once. It bounds the memory that
            `fun` takes, and does not change the search.
        stochastic: Call `fun(x, key, *args)`, with one key for all samples of an iteration. The
            reported point and value then come from fresh evaluations.
        polish: `None`: `Adaptive` uses derivatives where they exist and pay, or else differences.
            `False`: it never takes one. `True` demands them, and refines each start's best
            point at the end for any method; an optax optimiser does that in our solver's place.
            A point and its derivatives count as one evaluation.
        progress: Force the progress bar on or off. By default it appears in interactive runs
            that last more than two seconds.
        callback: Called with the `Result` so far, a few times a second. A true return value
            stops the search.
        checkpoint: A file to save the search in, and to resume it from if it exists.

    Returns:
        The best point found, and whether it can be trusted.

    Examples:
        >>> result = ce.minimize(lambda x: x[0] + x[1], ce.Box(-2, 2, shape=2),
        ...                      ineq=lambda x: x[0] ** 2 + x[1] ** 2 - 1)
        >>> bool(result.success), round(float(result.fun), 3)
        (True, -1.414)
    """
    return solve(Call.of(minimize, locals()))


def maximize(
    fun: UserFunction,
    space: PyTree = None,
    *,
    args: PyTree = (),
    ineq: UserFunction | None = None,
    eq: UserFunction | None = None,
    x0: PyTree = None,
    initial_points: Sequence[PyTree] | None = None,
    sigma0: PyTree = None,
    key: Key = 0,
    num_starts: int | None = None,
    num_optima: int | None = None,
    width: int | None = None,
    method: Method = Adaptive(),
    stop: Stop = Stop(),
    penalty: Penalty = Penalty(),
    history: bool = False,
    trials: bool = False,
    devices: Sequence[jax.Device] | Mesh | None = None,
    batch_size: int | None = None,
    stochastic: bool = False,
    polish: bool | OptaxOptimizer | None = None,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **unknown: Never,
) -> Result:
    """Find the global maximum. Takes the arguments of `minimize`.

    `Result.fun`, the history and `Stop(target=...)` are in the sign of `fun`.

    Examples:
        >>> result = ce.maximize(lambda x: 3 - (x - 1) ** 2, ce.Box(-5, 5))
        >>> round(float(result.fun), 4)
        3.0
    """
    return solve(Call.of(maximize, locals(), sign=-1))
