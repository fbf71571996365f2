"""The `Result` that every call returns."""

import html
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base import _checks
from .._base._status import (
    LOCAL_MESSAGES,
    MESSAGES,
    NOT_REACHED,
    OBSTACLE_MESSAGES,
    Obstacle,
    Status,
)
from .._base._trees import STATIC, take
from .._base._types import PyTree
from .._search._history import History
from . import _diagnosis, _evidence, _tables
from ._diagnosis import Diagnosis
from ._evidence import Evidence
from ._trials import Trials

_SHOWN = ("message", "success", "status", "fun", "x", "maxcv", "nit", "nfev")
if TYPE_CHECKING:
    import pandas


class Optima(NamedTuple):
    """Distinct local optima, best first, along the first axis of each field.

    Attributes:
        x: The points, with the structure of the space. Constants are left out.
        fun: Your objective at each; NaN in a row that is not used.
        count: The independent runs that ended at each; 0 in a row that is not used.
    """

    x: PyTree
    fun: Array
    count: Array  # type: ignore[assignment]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a search: a pytree of arrays, so it passes through `jit` and `vmap`.

    Of a batch, `results[i]` is one member, and `results[mask]` or `results[a:b]` are some.
    `len(results)` is their number.

    Attributes:
        x: The best point evaluated, with the structure of the space. A feasible point comes
            before any infeasible one, then the better `fun`; among infeasible ones, the least
            violation. Of points that differ only within the tolerances, it may be the one that a
            solver has converged to.
        fun: Your objective at `x`, never a penalised value. From `pareto`, all of them.
        success: `x` is feasible and finite, and the run that found it converged or met `target`.
        status: A `Status` code; `message` puts it in words.
        nit: Iterations of the start that found `x`.
        nfev: Evaluations over all starts. Without x64, a float if the limits allow 2**31 or more.
        maxcv: The largest constraint violation at `x`.
        multipliers: `{"ineq": ..., "eq": ...}`, each with the structure of those constraints,
            or `None`. They make the gradient of `f + sum(multiplier * constraint)` vanish, where
            `f` is the objective as minimised: `-fun` for `maximize`.
        mean: The last mean of the run that found `x`. It is a valid `x0`.
        sigma: That run's last spread. For a `Choice`, the chance of any but the likeliest option.
        history: A `History` if it was asked for, else `None`.
        starts: The same fields for every start, along a leading axis.
        aux: What the objective returned as `aux` at `x`, or `None`.
        trials: The `Trials` if they were asked for, else `None`.
        method: What ran: `"Adaptive"`, `"Local"`, `"Classic"`, `"Planner"`, `"Surrogate"` or
            `"Grid"`; with a `Fidelity`, `"Surrogate with successive halving"`.
        optima: With `num_optima`, the distinct optima as `.x`, `.fun` and `.count`; else `None`.
        residuals: From `least_squares`, what your function returned at `x`; else `None`.
        covariance: From `least_squares`, that of the entries of `x` in the order of its leaves,
            as SciPy's `curve_fit` has it; else `None`.
        stderr: From `least_squares`, the standard errors, with the structure of `x`; else `None`.
            They are infinite for a parameter that the data do not determine or that rests on a
            bound, and NaN for a discrete one.
    """

    x: PyTree
    fun: Array
    success: Array
    status: Array
    nit: Array
    nfev: Array
    maxcv: Array
    multipliers: dict[str, PyTree]
    mean: PyTree
    sigma: PyTree
    history: History | None
    starts: "Result"  # `None` in the starts themselves, and in the members of a front
    _doubts: Array | None = None  # only in a result that an earlier release has pickled
    aux: PyTree = None
    trials: Trials | None = None
    method: str = field(default="", metadata=STATIC)
    optima: Optima | None = None
    _evidence: Evidence | None = None  # which `message` puts in words
    residuals: PyTree = None
    covariance: Array | None = None
    stderr: PyTree = None
    _diagnosis: Diagnosis | None = None

    @property
    def message(self) -> PyTree:
        """The status in words, with what to do about it; for a batch, an array of strings."""
        if _checks.is_traced(self.status):
            return "The status is traced; read the message outside jit and vmap."

        listed = self.optima and np.count_nonzero(self.optima.count, axis=-1)
        numbers, tree = jax.tree.flatten((self.status, self._evidence, self._doubts, listed))
        texts = np.vectorize(
            lambda *one: self._words(*jax.tree.unflatten(tree, one)), otypes=[object]
        )(*(np.asarray(number, int) for number in numbers))
        if self._diagnosis is not None:
            fields = (getattr(self, name) for name in _diagnosis.Fit._fields[1:])
            fits = jax.tree.map(np.asarray, _diagnosis.Fit(self._diagnosis, *fields))
            for index in np.ndindex(texts.shape):
                texts[index] = _diagnosis.words(texts[index], take(fits, index), self.method)
        # What `map` left unsolved has nothing but its status.
        status = np.asarray(self.status)
        has_no_value = np.isnan(self.fun).all(axis=tuple(range(status.ndim, np.ndim(self.fun))))
        is_blank = has_no_value & ~(np.asarray(self.nfev) > 0)
        texts[is_blank & np.isin(status, (Status.INTERRUPTED, Status.OUT_OF_TIME))] = NOT_REACHED
        texts[status == Status.SKIPPED] = MESSAGES[Status.SKIPPED]
        return texts[()]

    def _words(
        self, status: int, evidence: Evidence | None, doubts: int | None, listed: int | None
    ) -> str:
        """Return the message of one member of a batch, which has `listed` so many optima."""
        names, batch_axes = self.sigma, np.ndim(self.status)
        text = (LOCAL_MESSAGES if self.method == "Local" else MESSAGES)[Status(status)]
        if evidence is None:
            return text + _evidence.former_words(doubts or 0, names, batch_axes)
        if status == Status.STALLED and evidence.obstacle is not None:
            text = OBSTACLE_MESSAGES[Obstacle(int(evidence.obstacle))]
        if status == Status.EXHAUSTED:
            text = _evidence.exhaustion_words(evidence)
        text = _evidence.words(text, evidence, names, batch_axes)
        if self.optima is not None and listed:
            text += _evidence.optima_words(listed, np.shape(self.optima.count)[-1], evidence)
        return text + _evidence.failure_words(evidence)

    @property
    def dof(self) -> Array | None:
        """From `least_squares`, the observations less the free parameters; else `None`.

        A masked residual is no observation, and each independent equality takes away a parameter.
        """
        return None if self._diagnosis is None else self._diagnosis.degrees_of_freedom

    @property
    def on_bound(self) -> PyTree:
        """From `least_squares`, whether each parameter rests on a bound, shaped like `stderr`.

        Any other parameter with an infinite `stderr` is one that the fit has not determined. It is
        `None` wherever `stderr` is.
        """
        if self._diagnosis is None:
            return None
        (leaves, tree), flags = jax.tree.flatten(self.stderr), self._diagnosis.is_on_bound
        ends = np.cumsum([math.prod(np.shape(leaf)[np.ndim(self.status) :]) for leaf in leaves])
        parts = (flags[..., start:end] for start, end in zip([0, *ends], ends, strict=False))
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(tree, [part.reshape(np.shape(leaf)) for part, leaf in pairs])

    def __len__(self) -> int:
        """Return the number of members of a batch."""
        if not np.ndim(self.status):
            raise TypeError("this Result is not a batch, so it has no len()")
        return len(self.status)

    def __bool__(self) -> bool:
        """Return true, as for any object. Whether the search succeeded is in `success`."""
        return True

    def __getitem__(self, index: PyTree) -> "Result":
        """Return one member of a batch, such as `vmap` returns, or a slice of it."""
        if not np.ndim(self.status):
            raise TypeError("this Result is not a batch, so it cannot be indexed. Use result.x")
        if not _checks.is_traced(index):
            np.broadcast_to(0, np.shape(self.status))[index]  # JAX would take any index in silence
        index = np.array(index) if isinstance(index, list) else index
        # The fields have further axes, so an ellipsis must not reach beyond those of the batch.
        parts = index if isinstance(index, tuple) else (index,)
        if any(part is Ellipsis for part in parts):
            at = [part is Ellipsis for part in parts].index(True)
            taken = sum(part is not None for part in parts) - 1
            index = (*parts[:at], *[slice(None)] * (np.ndim(self.status) - taken), *parts[at + 1 :])
        return take(self, index)

    def to_dict(self) -> dict[str, PyTree]:
        """Return the main fields as plain values that `json.dumps` takes.

        A function goes by its name.
        """
        names: tuple[str, ...] = (*_SHOWN, "method", "multipliers", "aux")
        if self.stderr is not None:
            names += ("stderr", "covariance")
        return {name: _tables.plain(getattr(self, name)) for name in names}

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a `DataFrame` with a row for each problem of a batch, or else for each start.

        A fit's standard errors are in the columns that begin with `stderr`. Of several starts, only
        the best has them.
        """
        is_whole = np.ndim(self.status) > 0 or self.starts is None
        rows = self if is_whole else self.starts
        columns = _tables.columns(rows.fun, "fun", np.shape(rows.status))
        columns |= {name: getattr(rows, name) for name in (*_SHOWN[5:], *_SHOWN[2::-1])}
        stderr = self.stderr
        if not is_whole and stderr is not None:
            is_best = np.arange(len(rows)) == np.argmax(
                np.asarray(rows.fun) == np.asarray(self.fun)
            )
            stderr = jax.tree.map(
                lambda errors: np.stack([errors if flag else errors * np.nan for flag in is_best]),
                stderr,
            )
        return _tables.frame(columns, rows.x, rows.aux, np.shape(rows.status), stderr)

    def _rows(self) -> list[tuple[str, str]]:
        is_array = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        if not is_array or _checks.is_traced(self):
            return [(name, repr(getattr(self, name))) for name in _SHOWN[1:]]
        with np.printoptions(threshold=20, edgeitems=3, linewidth=88):
            names = _SHOWN[1:] if self.stderr is None else (*_SHOWN[1:5], "stderr", *_SHOWN[5:])
            rows = {name: _text(getattr(self, name)) for name in names}
        rows |= {"method": self.method} if self.method else {}
        if self.status.ndim:
            solved = f"{np.count_nonzero(self.success)} of {self.status.size} succeeded"
            return [("batch", solved), *rows.items()]
        rows["status"] += f" ({Status(int(self.status)).name})"
        return [("message", self.message), *rows.items()]

    def __repr__(self) -> str:
        indent = "\n" + " " * 9
        return "\n".join(f"{name:>7}: " + text.replace("\n", indent) for name, text in self._rows())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left;white-space:pre-wrap">'
        rows = (
            f"<tr><th>{name}</th>{cell}{html.escape(text)}</td></tr>" for name, text in self._rows()
        )
        return f"<table>{''.join(rows)}</table>"


class _Verbatim(str):
    def __repr__(self) -> str:
        return str(self)


def _text(tree: PyTree) -> str:
    def shown(leaf: object) -> object:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return _Verbatim(leaf)
        return _Verbatim(leaf.__name__) if hasattr(leaf, "__name__") else leaf

    return repr(jax.tree.map(shown, tree))
