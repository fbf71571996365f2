"""`map`, the public call for a data set."""

import os
import time
from collections.abc import Callable, Sequence
from typing import Never

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._base import _checks
from .._base._types import PyTree
from .._results._result import Result
from .._runtime._data_sets._blocks import BlockSolver
from .._runtime._data_sets._checkpoint import MapCheckpoint
from .._runtime._data_sets._data_set import DataSet
from .._runtime._data_sets._driver import solve_all


def map(
    solve: Callable[..., Result],
    *problems: PyTree,
    where: ArrayLike | None = None,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_time: float | None = None,
    **unknown: Never,
) -> Result:
    """Solve every problem of a data set: `jax.vmap(solve)(*problems)`, a block at a time.

    It compiles once, and the devices hold only one block, however large the data set is. Ctrl-C
    returns what is done, with a warning.

    Args:
        solve: A function of one problem that returns a `Result`, and that JAX can trace.
        *problems: Its arguments for all problems: arrays or pytrees of arrays, with a row for each
            problem. A memory-mapped array is read a block at a time.
        where: A boolean for each problem. Those that it leaves out are not read or solved.
        batch_size: The problems in a block, over all devices. By default it follows from the work
            and the memory of one problem.
        devices: Devices or a `Mesh` that share each block. By default, every local device.
        progress: Force the progress bar on or off. By default it appears in interactive runs
            that last more than two seconds.
        checkpoint: A file to save the results in, and to resume from if it exists.
        max_time: Seconds after which no further block is begun. Compiling counts.

    Returns:
        One `Result` of NumPy arrays, with a row for each problem. A problem that was left out or
        never reached has NaN for its reals and no success. Its status is `SKIPPED`, `INTERRUPTED`
        or `OUT_OF_TIME`.

    Examples:
        >>> import numpy as np
        >>> def mean_of(y):
        ...     return ce.least_squares(lambda mean: mean - y, x0=0.0, method=ce.Local())
        >>> series = np.arange(12.0).reshape(4, 3)
        >>> results = ce.map(mean_of, series, where=series[:, 0] != 3)
        >>> len(results), results.x.round(2).tolist()
        (4, [1.0, nan, 7.0, 10.0])
    """
    deadline = time.monotonic() + (float("inf") if max_time is None else _seconds(max_time))
    _checks.no_keywords(map, unknown)
    if not callable(solve):
        raise TypeError(f"solve: expected a function, got {solve!r}")
    if _checks.is_traced((problems, where)) or _checks.is_staging():
        raise TypeError("ce.map needs the host, so it cannot run under jit, vmap or grad. Use vmap")
    if progress is not None:
        _checks.flag("progress", progress)
    if batch_size is not None:
        batch_size = _checks.count("batch_size", batch_size)
    data = DataSet(problems, where)
    saved = None if checkpoint is None else MapCheckpoint(checkpoint, data)
    return solve_all(BlockSolver(solve, data, batch_size, devices), data, saved, progress, deadline)


def _seconds(max_time: float) -> float:
    _checks.number("max_time", max_time, lambda seconds: seconds > 0, "a positive number")
    return float(max_time)
