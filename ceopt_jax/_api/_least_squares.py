"""`least_squares`, the public call for fits."""

import os
from collections.abc import Callable, Sequence
from typing import Never

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._base._types import Key, OptaxOptimizer, PyTree, UserFunction
from .._constraints._lagrangian import Penalty
from .._methods._adaptive import Adaptive
from .._methods._method import Method
from .._planning._call import Call
from .._planning._stop import Stop
from .._results._result import Result
from ._solve import solve


def least_squares(
    residuals: UserFunction,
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
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    absolute_sigma: bool = False,
    **unknown: Never,
) -> Result:
    """Find the parameters with the least sum of squared residuals, and their standard errors.

    Sampling finds the basins, and Levenberg-Marquardt descends into each. It takes the arguments
    of `minimize`, except `stochastic=True`, and works under `jit`, `vmap` and `grad`.

    Args:
        residuals: `residuals(x, *args)`, written for one point. Returns an array such as
            `model - y`, or a pytree of arrays, or an `Evaluation` whose `fun` is one of those.
            Divide by each observation's standard deviation to weight it. A residual that is
            always zero is masked, and does not count as an observation. So is one that a NumPy
            masked array hides.
        loss: `"linear"`, or one of SciPy's robust losses, which give outliers less weight:
            `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`.
        f_scale: The size of a residual from which a robust loss treats it as an outlier.
        absolute_sigma: Whether the residuals are already in standard deviations, as in SciPy's
            `curve_fit`. Otherwise their variance is estimated from them, and scales the errors.

    Returns:
        A `Result` whose `fun` is the sum of squares, or twice SciPy's `cost` for a robust loss.
        It has `residuals`, `covariance`, `stderr` and `dof`. The errors are those within `eq`, and
        take no account of `ineq`.

    Examples:
        >>> import jax.numpy as jnp
        >>> t, y = jnp.arange(1.0, 5.0), jnp.array([1.2, 0.75, 0.4, 0.27])
        >>> result = ce.least_squares(lambda rate: 2 * jnp.exp(-rate * t) - y, ce.Box(0, 10))
        >>> round(float(result.x), 2), round(float(result.stderr), 4)
        (0.51, 0.0103)
    """
    return solve(Call.of(least_squares, locals(), is_fit=True))
