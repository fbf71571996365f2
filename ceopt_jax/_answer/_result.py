"""The `Result`, and its assembly from the outcomes of all starts."""

import dataclasses
import html
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _border, _checks
from .._base._status import MESSAGES, Status
from .._base._trees import each, take
from .._constraints import _feasibility
from .._objective._evaluation import Structure
from .._search import _history, _run, _stopping
from .._search._history import History
from .._search._log import Evaluations, Log
from .._search._plan import Plan
from .._search._stopping import code
from .._space._spec import SpaceSpec
from . import _doubts, _outcome, _tables
from ._outcome import Outcome
from ._trials import Trials

_SHOWN = ("message", "success", "status", "fun", "x", "maxcv", "nit", "nfev")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a search: a pytree of arrays, so it passes through `jit` and `vmap`.

    Attributes:
        x: The best point evaluated, with the structure of the space. A feasible point comes
            before any infeasible one, then the better `fun`; among infeasible ones, the least
            violation.
        fun: Your objective at `x`, never a penalised value.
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
    """

    x: Any
    fun: Array
    success: Array
    status: Array
    nit: Array
    nfev: Array
    maxcv: Array
    multipliers: dict[str, Any]
    mean: Any
    sigma: Any
    history: History | None
    starts: Any
    _doubts: Any = None  # which `message` puts in words
    aux: Any = None
    trials: Trials | None = None

    @property
    def message(self) -> Any:
        """The status in words, with what to do about it; for a batch, an array of strings."""
        if _checks.is_traced(self.status):
            return "The status is traced; read the message outside jit and vmap."

        def words(status: int, doubts: int) -> str:
            added = _doubts.words(doubts, self.sigma, np.ndim(self.status))
            return MESSAGES[Status(status)] + added

        doubts = np.asarray(0 if self._doubts is None else self._doubts, int)
        return np.vectorize(words, otypes=[object])(np.asarray(self.status), doubts)[()]

    def to_dict(self) -> dict[str, Any]:
        """The main fields as plain values that `json.dumps` takes. A function goes by its name."""
        names = (*_SHOWN, "multipliers", "aux")
        return {name: _tables.plain(getattr(self, name)) for name in names}

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each problem of a batch, or else for each start."""
        is_whole = np.ndim(self.status) > 0 or self.starts is None
        rows = self if is_whole else self.starts
        own = {name: getattr(rows, name) for name in (*_SHOWN[3:], *_SHOWN[2::-1]) if name != "x"}
        return _tables.frame(own, rows.x, rows.aux, np.shape(rows.status))

    def _rows(self) -> list[tuple[str, str]]:
        if not isinstance(self.status, jax.Array | np.ndarray) or _checks.is_traced(self):
            return [(name, repr(getattr(self, name))) for name in _SHOWN[1:]]
        with np.printoptions(threshold=20, edgeitems=3, linewidth=88):
            rows = {name: _text(getattr(self, name)) for name in _SHOWN[1:]}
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


def _text(tree: Any) -> str:
    def shown(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic):
            return _Verbatim(leaf)
        return _Verbatim(leaf.__name__) if hasattr(leaf, "__name__") else leaf

    return repr(jax.tree.map(shown, tree))


class Answer(NamedTuple):
    result: Result
    point: Array  # `result.x`, flat
    trials: Evaluations | None


def assemble(
    plan: Plan, outcomes: Outcome, log: Log, forms: tuple[Structure, Structure], sign: int
) -> Answer:
    """The result in the user's structure and sign."""
    domain, point, history = plan.domain, outcomes.point, log.history
    status, success = _outcome.judge(plan, outcomes)
    counter = jnp.result_type(int)
    if plan.counts_past_int32 and counter == jnp.int32:
        counter = jnp.dtype(jnp.float32)

    def points(flat: Array) -> Any:
        return domain.layout.unflatten(flat.astype(domain.point_dtype), domain.options)

    def spreads(flat: Array) -> Any:
        return domain.layout.unflatten(flat.astype(domain.point_dtype))

    def doubts(evidence: _doubts.Evidence, applies: Array) -> Array:
        # A result has no mark of which leaves are choices, so count past theirs here.
        inert = domain.layout.position_among_leaves(evidence.inert - 1) + 1
        evidence = evidence._replace(inert=jnp.where(evidence.inert > 0, inert, 0))
        return _doubts.encode(evidence, applies & (not plan.repeats))

    has_converged = success & _stopping.is_converged(status)
    if history is not None:
        records = each(_history.padded, history, outcomes.nit)
        if plan.descends:
            records = each(_history.ending_at, records, outcomes.nit, point)
        history = records._replace(
            x_mean=points(records.x_mean),
            x_median=points(records.x_median),
            x_best=points(records.x_best),
            fun_mean=sign * records.fun_mean,
            fun_median=sign * records.fun_median,
            fun_best=sign * records.fun_best,
            sigma=spreads(records.sigma),
        )
    weights, num_ineq = outcomes.summary.weights, forms[0].size
    multipliers = point.x[:, :0] if weights is None else weights.multipliers
    starts = Result(
        x=points(point.x),
        fun=sign * point.fun,
        success=success,
        status=status.astype(int),
        nit=outcomes.nit.astype(int),
        nfev=outcomes.nit.astype(counter) * plan.width
        + (outcomes.descent_evals + outcomes.extra_evals).astype(counter),
        maxcv=point.maxcv,
        multipliers={
            "ineq": forms[0].unflatten(multipliers[:, :num_ineq]),
            "eq": forms[1].unflatten(multipliers[:, num_ineq:]),
        },
        mean=points(each(lambda summary: _run.mean_point(plan, summary), outcomes.summary)),
        sigma=spreads(each(lambda summary: _run.sigma_point(plan, summary), outcomes.summary)),
        history=history,
        starts=None,
        _doubts=doubts(outcomes.evidence, has_converged & plan.method.wants_restarts),
    )
    if plan.num_starts == 1:
        return Answer(dataclasses.replace(take(starts, 0), starts=starts), point.x[0], log.trials)
    winner = _feasibility.best_index(outcomes.score, point.excess)
    is_running = (status == int(Status.RUNNING)).any()
    overall = code(is_running, Status.RUNNING, status[winner]).astype(int)
    result = take(starts, winner)
    pooled = _doubts.pooled(outcomes.evidence, point.fun, has_converged, winner)
    result = dataclasses.replace(
        result,
        status=overall,
        nfev=starts.nfev.sum(),
        starts=starts,
        _doubts=doubts(pooled, has_converged[winner]),
    )
    return Answer(result, point.x[winner], log.trials)


def for_default_precision(result: Result) -> Result:
    """A result that was computed in float64, for a caller whose JAX may have no such arrays."""

    def usable(part: Result) -> Result:
        counts = {name: np.asarray(getattr(part, name)) for name in ("status", "nit", "nfev")}
        whole = jax.tree.map(_border.outgoing, dataclasses.replace(part, aux=None, trials=None))
        return dataclasses.replace(
            whole, aux=part.aux, trials=part.trials, **jax.device_put(counts)
        )

    rest = usable(dataclasses.replace(result, starts=None))
    return dataclasses.replace(rest, starts=usable(result.starts))


def combined(result: Result, spec: SpaceSpec) -> Result:
    """With the constants and the static values of the space. Rows of points omit the constants."""
    if not (spec.has_statics or spec.has_constants):
        return result

    def with_rows(part: Any, *names: str) -> Any:
        return {name: spec.combine_rows(getattr(part, name)) for name in names}

    def history(own: Any) -> Any:
        return own and own._replace(**with_rows(own, "x_mean", "x_median", "x_best"))

    starts, trials = result.starts, result.trials
    return dataclasses.replace(
        result,
        x=spec.combine(result.x),
        mean=spec.combine(result.mean),
        history=history(result.history),
        starts=dataclasses.replace(
            starts, history=history(starts.history), **with_rows(starts, "x", "mean")
        ),
        trials=None
        if trials is None
        else dataclasses.replace(trials, _kinds=spec.kinds, **with_rows(trials, "x")),
    )


def trimmed(result: Result) -> Result:
    """A concrete result without the history rows that no start reached."""
    if result.history is None:
        return result
    own, longest = int(result.nit), int(np.max(result.starts.nit))

    def cut(history: History, index: Any) -> History:
        # Slicing on the host, since every new length would compile on the device.
        return jax.tree.map(lambda records: jax.device_put(np.asarray(records)[index]), history)

    starts = dataclasses.replace(
        result.starts, history=cut(result.starts.history, np.s_[:, :longest])
    )
    return dataclasses.replace(result, history=cut(result.history, np.s_[:own]), starts=starts)


def cut_short(result: Result, status: Status, is_incomplete: bool = False) -> Result:
    """With `status` wherever the search was still running, or everywhere if points are missing."""

    def mark(part: Result) -> Result:
        codes = np.array(part.status)
        codes[(codes == Status.RUNNING) | is_incomplete] = status
        success = np.asarray(part.success) & (not is_incomplete)
        return dataclasses.replace(
            part, status=jax.device_put(codes), success=jax.device_put(success)
        )

    return dataclasses.replace(mark(result), starts=mark(result.starts))
