"""The table of all evaluations."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from .._base import _checks
from .._base._trees import STATIC
from .._base._types import EitherArray, PyTree
from .._constraints._feasibility import Point, violations
from .._search._log import Evaluations
from .._tolerances._setting import Setting
from . import _study, _tables

_FORMER_TOLERANCE = 1e-4
if TYPE_CHECKING:
    import optuna
    import pandas


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Trials:
    """Every evaluation of a search, in order, along the first axis of each field.

    Under `jit` or `vmap` there is a row for every evaluation that the limits allow. Those that
    were not made come last, with an `iteration` of 0.

    Attributes:
        x: The points, with the structure of the space. Constants are left out.
        fun: Your objective at each; NaN where the evaluation failed.
        maxcv: The largest violation of a constraint.
        aux: What the objective returned as `aux`, or `None`.
        start: The start that made the evaluation, from 0.
        iteration: Its iteration, from 1.
    """

    x: PyTree
    fun: Array
    maxcv: Array
    aux: PyTree
    start: Array
    iteration: Array
    # For plots: what each leaf of `x` is, and whether `fun` was minimised.
    _kinds: tuple[str, ...] = field(default=(), metadata=STATIC)
    _sign: int = field(default=1, metadata=STATIC)
    _is_feasible: Array | None = None  # by the search's tolerances; release 0.3.0 did not keep it

    @property
    def _feasible(self) -> np.ndarray:
        if self._is_feasible is None:
            return np.asarray(self.maxcv) <= _FORMER_TOLERANCE
        return np.asarray(self._is_feasible)

    @property
    def _fidelity(self) -> np.ndarray | None:
        """The fidelity of each trial, if the space has a `Fidelity`."""
        if "fidelity" not in self._kinds:
            return None
        return np.asarray(jax.tree.leaves(self.x)[self._kinds.index("fidelity")], int)

    def __len__(self) -> int:
        return int(np.shape(self.fun)[-1])

    def __repr__(self) -> str:
        return f"Trials with {len(self):,} rows; see to_pandas()"

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a `DataFrame` with a row for each evaluation, and a column for each name."""
        batch = np.shape(self.fun)
        columns = {name: getattr(self, name) for name in ("fun", "maxcv", "start", "iteration")}
        if len(batch) > 1:
            columns["problem"] = np.arange(np.prod(batch)) // batch[-1]
        table = _tables.frame(columns, self.x, self.aux, batch)
        return table[np.ravel(self.iteration) > 0].reset_index(drop=True)

    def to_optuna(self) -> "optuna.Study":
        """Return an Optuna study of these trials, for its importances and plots."""
        rows = self.x, self.fun, self.maxcv, self.aux, self.iteration
        return _study.of(
            _study.Table(*rows, self._kinds, self._sign, self._feasible, self._fidelity)
        )


def in_order(log: Evaluations) -> tuple[Array, Array, Array, Array]:
    """Return the points, values, starts and iterations of all starts, a row each."""
    xp = _checks.namespace(log)
    log = jax.device_get(log) if xp is np else log
    starts = xp.repeat(xp.arange(len(log.points), dtype=np.int32), log.iterations.shape[1])
    points, values = (field.reshape(-1, field.shape[2]) for field in log[:2])
    iterations = log.iterations.ravel()
    order = xp.argsort(xp.where(iterations > 0, iterations, np.iinfo(np.int32).max), stable=True)
    if xp is np:
        order = order[: np.count_nonzero(iterations)]
    return points[order], values[order], starts[order], iterations[order]


def of(
    setting: Setting,
    rows: tuple[EitherArray, ...],
    best: Point,
    allowed: EitherArray,
    sign: int,
    read_aux: Callable[[EitherArray], PyTree],
    is_noisy: bool,
) -> Trials:
    """Return the trials from `rows` of points, values, starts and iterations.

    `best` is the search's answer, and `allowed` the violations that it tolerated. `read_aux` takes
    the columns of the values that follow the constraints.
    """
    domain, (points, values, starts, iterations) = setting.domain, rows
    xp = _checks.namespace(rows)
    best, allowed = jax.device_get((best, allowed)) if xp is np else (best, allowed)
    fun, constraints, aux = xp.split(values, [1, 1 + setting.num_constraints], axis=1)
    amounts = violations(constraints.T, setting.num_ineq)
    maxcv = xp.max(amounts, axis=0, initial=0)
    # A local search sets its tolerances by the Jacobian, so the answer has the last word.
    is_refused = (fun[:, 0] < best.fun) & (maxcv > 0) & (not is_noisy)
    is_feasible = (amounts <= allowed[:, None]).all(axis=0) & ~is_refused
    is_feasible = xp.where((points == best.x[None]).all(axis=1), best.violation == 0, is_feasible)
    options = domain.options if xp is not np else jax.device_get(domain.options)
    return Trials(
        x=domain.layout.unflatten(points.astype(domain.point_dtype), options),
        fun=xp.where(iterations > 0, sign * fun[:, 0], np.nan),
        maxcv=maxcv,
        aux=read_aux(aux),
        start=starts,  # type: ignore[arg-type]
        iteration=iterations,  # type: ignore[arg-type]
        _kinds=tuple("log" if leaf.log else leaf.kind for leaf in domain.layout.leaves),
        _sign=sign,
        _is_feasible=is_feasible,
    )


def column(*leaves: object) -> np.ndarray:
    """Return the leaves as one array, with NaN for `None`.

    Unless they are like numbers, of objects.
    """
    arrays = [np.asarray(leaf) for leaf in leaves if isinstance(leaf, _NUMBERS)]
    is_numeric = len(arrays) == sum(leaf is not None for leaf in leaves)
    if not is_numeric or len({array.shape for array in arrays}) != 1:
        return np.fromiter(leaves, object)
    missing = np.full(arrays[0].shape, np.nan)
    return np.stack([missing if leaf is None else np.asarray(leaf) for leaf in leaves])


def stacked(auxes: list[PyTree]) -> PyTree:
    """Return one pytree of columns if all have the same structure, else an array of the objects."""
    structures = {jax.tree.structure(aux) for aux in auxes if aux is not None}
    if len(structures) != 1:
        return np.fromiter(auxes, object) if structures else None
    tree: PyTreeDef = structures.pop()
    rows = [[None] * tree.num_leaves if aux is None else jax.tree.leaves(aux) for aux in auxes]
    return jax.tree.unflatten(tree, map(column, *rows))


_NUMBERS = int | float | np.number | np.bool_ | np.ndarray | jax.Array
