"""The objective and the constraints on a grid over the free variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ceopt_jax as ce

from .._base._types import PyTree, UserFunction
from . import _records

_BATCH_SIZE = 1024  # bounds the memory that a large objective takes


class PlotAxis(NamedTuple):
    """One free variable."""

    column: int
    name: str
    log: bool
    ticks: np.ndarray


class Landscape(NamedTuple):
    """Values on the grid, NaN where not finite. Constraints lie along a leading axis."""

    fun: np.ndarray
    ineq: np.ndarray
    eq: np.ndarray


def _is_variable(node: object) -> bool:
    return isinstance(node, ce.Box | ce.Integer | ce.Choice)


def _ranges(space: PyTree) -> list[ce.Box | ce.Integer]:
    if hasattr(space, "lb") and hasattr(space, "ub"):
        return [ce.Box(space.lb, space.ub)]
    leaves = jax.tree.leaves(space, is_leaf=_is_variable)
    if any(isinstance(leaf, ce.Choice) for leaf in leaves):
        raise ValueError("space: expected Box or Integer, got a Choice, which has no order to draw")
    if leaves and all(map(_is_variable, leaves)):
        return leaves
    try:
        lower = [-np.inf if low is None else low for low, _ in space]
        upper = [np.inf if high is None else high for _, high in space]
    except (TypeError, ValueError):
        raise TypeError(f"space: expected the space of the search, got {space!r}") from None
    return [ce.Box(lower, upper)]


def free_axes(space: PyTree, history: ce.History, resolution: int) -> list[PlotAxis]:
    """Return the one or two variables whose bounds differ."""
    ranges, leaves = _ranges(space), jax.tree.leaves(history.x_mean)
    try:
        bounds = [
            (variable, float(low), float(high))
            for variable, leaf in zip(ranges, leaves, strict=True)
            for low, high in zip(
                np.broadcast_to(variable.lower, leaf.shape[1:]).flat,
                np.broadcast_to(variable.upper, leaf.shape[1:]).flat,
                strict=True,
            )
        ]
    except ValueError:
        shapes = [leaf.shape[1:] for leaf in leaves]
        raise ValueError(f"space: expected the shapes of result.x, {shapes}, got {space}") from None
    free = [column for column, (_, low, high) in enumerate(bounds) if low < high]
    if len(free) not in (1, 2):
        raise ValueError(
            f"space: expected 1 or 2 free variables, got {len(free)}. Use plot.convergence"
        )
    names = _records.column_names(history.x_mean)
    visited = np.vstack([_records.table(history.x_mean), _records.table(history.x_best)])
    return [
        PlotAxis(i, names[i], bounds[i][0].log, _ticks(*bounds[i], visited[:, i], resolution))
        for i in free
    ]


def _ticks(
    variable: ce.Box | ce.Integer, low: float, high: float, visited: np.ndarray, count: int
) -> np.ndarray:
    # An open side ends a little beyond where the search went.
    least, most = float(np.nanmin(visited)), float(np.nanmax(visited))
    margin = (most - least) / 4 or 1
    low = low if np.isfinite(low) else min(least, high) - margin
    high = high if np.isfinite(high) else max(most, low) + margin
    ticks = (np.geomspace if variable.log else np.linspace)(low, high, count)
    return np.unique(ticks.round()) if isinstance(variable, ce.Integer) else ticks


def _as_jax(leaf: PyTree) -> PyTree:
    """Convert data to JAX arrays, as they reach the functions in the search."""
    is_array = hasattr(leaf, "__array__") and not isinstance(leaf, type | jax.Array)
    if is_array and np.asarray(leaf).dtype.kind in "biufc":
        return jnp.asarray(np.asarray(leaf))
    return jnp.asarray(leaf) if isinstance(leaf, float) else leaf


def evaluate(
    axes: list[PlotAxis],
    x: PyTree,
    fun: UserFunction,
    ineq: UserFunction | None,
    eq: UserFunction | None,
    args: PyTree,
) -> Landscape:
    """Return the landscape, indexed like `np.meshgrid`.

    `x` lends its structure and fixed variables.
    """
    args = jax.tree.map(_as_jax, args if type(args) is tuple else (args,))

    def at(point: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        value = fun(point, *args)
        value = value if isinstance(value, ce.Evaluation) else ce.Evaluation(value)
        return (
            value.fun,
            (value.ineq, ineq(point, *args) if ineq else None),
            (value.eq, eq(point, *args) if eq else None),
        )

    mesh = np.meshgrid(*(axis.ticks for axis in axes))
    leaves, tree = jax.tree.flatten(jax.device_get(x))
    rows = np.tile(_records.flat(x), (mesh[0].size, 1))
    for axis, coordinates in zip(axes, mesh, strict=True):
        rows[:, axis.column] = coordinates.ravel()
    blocks = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    points = [
        block.reshape(len(rows), *leaf.shape).astype(leaf.dtype)
        for block, leaf in zip(blocks, leaves, strict=True)
    ]
    over_grid = jax.jit(lambda points: jax.lax.map(at, points, batch_size=_BATCH_SIZE))

    def on_grid(values: Array) -> np.ndarray:
        columns = _records.table([np.empty((len(rows), 0)), jax.device_get(values)])
        return np.where(np.isfinite(columns), columns, np.nan).T.reshape(-1, *mesh[0].shape)

    values, inequalities, equalities = map(on_grid, over_grid(jax.tree.unflatten(tree, points)))
    if len(values) != 1:
        raise ValueError(f"fun must return a real scalar, got {len(values)} values")
    return Landscape(values[0], inequalities, equalities)
