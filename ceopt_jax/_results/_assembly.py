"""Makes a `Result` from the outcomes of all starts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import _border
from .._base._status import Status, code, is_converged
from .._base._trees import each, present, select, take, vary, varying_axes
from .._base._types import PyTree
from .._constraints import _feasibility
from .._constraints._feasibility import Point
from .._objective._evaluation import Structure
from .._objective._problem import FitData
from .._search import _archive, _history
from .._search._archive import Entry
from .._search._history import History
from .._search._log import Evaluations, Log
from .._search._plan import Plan
from .._space._domain import Domain
from .._space._spec import SpaceSpec
from .._tolerances._setting import Setting
from . import _evidence, _outcome
from ._outcome import Outcome
from ._result import Optima, Result
from ._trials import Trials


class Signature(NamedTuple):
    """What a result needs to know of the user's functions."""

    ineq: Structure
    eq: Structure
    sign: int


class Answer(NamedTuple):
    result: Result
    best: Point  # with `result.x` as a flat point, and its value in the minimised sign
    allowed: Array  # as in `Outcome`
    multipliers: Array  # of the constraints, as one vector
    has_converged: Array
    trials: Evaluations | None
    fit: FitData | None = None  # the `FitData` of a fit that was searched in one program


def _points(domain: Domain, flat: Array) -> PyTree:
    return domain.layout.unflatten(flat.astype(domain.point_dtype), domain.options)


def _spreads(domain: Domain, flat: Array) -> PyTree:
    return domain.layout.unflatten(flat.astype(domain.point_dtype))


def _histories(plan: Plan, history: History, outcomes: Outcome, sign: int) -> History:
    """Put the records of all starts in the user's structure and sign."""
    records = each(_history.padded, history, outcomes.nit)
    if plan.solver is not None:
        records = each(_history.ending_at, records, outcomes.nit, outcomes.point)
    return records._replace(
        x_mean=_points(plan.domain, records.x_mean),
        x_median=_points(plan.domain, records.x_median),
        x_best=_points(plan.domain, records.x_best),
        fun_mean=sign * records.fun_mean,
        fun_median=sign * records.fun_median,
        fun_best=sign * records.fun_best,
        sigma=_spreads(plan.domain, records.sigma),
    )


def _optima(setting: Setting, by_start: Entry, num_optima: int, sign: int) -> Optima:
    """Return the best distinct optima of all starts."""
    domain, count = setting.domain, setting.num_constraints

    def merged(rows: Entry, more: Entry) -> tuple[Entry, None]:
        blank = _archive.repeated(_archive.blank(domain.first, count), len(more.hits))
        more = select(_archive.is_listed(more), more, blank)
        return _archive.merged(setting, rows, more, by_place=True)[0], None

    empty = _archive.empty(domain.first, count, num_optima).entries
    rows = lax.scan(merged, vary(empty, varying_axes(by_start)), by_start)[0]
    is_used = _archive.is_listed(rows)
    is_blank = ~is_used[:, None] & domain.layout.is_continuous[None]
    x = jnp.where(is_blank, jnp.nan, rows.point.x)
    fun = jnp.where(is_used, sign * rows.point.fun, jnp.nan)
    return Optima(
        _points(domain, x), fun, jnp.where(is_used, jnp.maximum(rows.hits, 1), 0).astype(int)
    )


def assemble(plan: Plan, outcomes: Outcome, log: Log, signature: Signature) -> Answer:
    """Assemble the result of all starts, in the user's structure and sign."""
    point, (ineq, eq, sign) = outcomes.point, signature
    status, success = _outcome.judge(plan, outcomes)
    counter = jnp.result_type(int)
    if plan.counts_past_int32 and counter == jnp.int32:
        counter = jnp.dtype(jnp.float32)
    has_converged = success & is_converged(status) & (not plan.repeats)

    def if_it_applies(evidence: _evidence.Evidence, applies: Array) -> _evidence.Evidence:
        return evidence._replace(runs=jnp.where(applies, evidence.runs, 0))

    starts = Result(
        x=_points(plan.domain, point.x),
        fun=sign * point.fun,
        success=success,
        status=status.astype(int),
        nit=outcomes.nit.astype(int),
        nfev=outcomes.nit.astype(counter) * plan.width + outcomes.extra_evals.astype(counter),
        maxcv=point.maxcv,
        multipliers={
            "ineq": ineq.unflatten(outcomes.multipliers[:, : ineq.size]),
            "eq": eq.unflatten(outcomes.multipliers[:, ineq.size :]),
        },
        mean=_points(plan.domain, outcomes.mean),
        sigma=_spreads(plan.domain, outcomes.sigma),
        history=log.history and _histories(plan, log.history, outcomes, sign),
        starts=None,  # type: ignore[arg-type]
        method=plan.method,
        _evidence=if_it_applies(outcomes.evidence, has_converged & plan.has_restarts),
    )
    winner: Array | int = (
        0 if plan.num_starts == 1 else _feasibility.best_index(outcomes.score, point.violation)
    )
    optima = outcomes.optima and _optima(plan.setting, outcomes.optima, plan.num_optima, sign)
    result = dataclasses.replace(take(starts, winner), starts=starts, optima=optima)
    if plan.num_starts > 1:
        is_running = (status == int(Status.RUNNING)).any()
        agrees = point.fun <= point.fun[winner] + outcomes.precision + outcomes.precision[winner]
        pooled = _evidence.pooled(outcomes.evidence, agrees & has_converged, winner)
        result = dataclasses.replace(
            result,
            status=code(is_running, Status.RUNNING, status[winner]).astype(int),
            nfev=starts.nfev.sum(),
            _evidence=if_it_applies(pooled, has_converged[winner]),
        )
    best = take((point, outcomes.allowed, outcomes.multipliers, has_converged), winner)
    return Answer(result, *best, log.trials)


def of_one_start(plan: Plan, outcome: Outcome, signature: Signature) -> Answer:
    """Return the result of a search that has one start, and keeps no log."""
    by_start = jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), outcome)
    return assemble(plan, by_start, Log(None, None), signature)


def for_default_precision(result: Result) -> Result:
    """Convert a result in float64, for a caller whose JAX may have no such arrays."""

    def usable(part: Result) -> Result:
        counts = {name: np.asarray(getattr(part, name)) for name in ("status", "nit", "nfev")}
        whole = jax.tree.map(_border.outgoing, dataclasses.replace(part, aux=None, trials=None))
        return dataclasses.replace(
            whole, aux=part.aux, trials=part.trials, **jax.device_put(counts)
        )

    rest = usable(dataclasses.replace(result, starts=None))  # type: ignore[arg-type]
    return dataclasses.replace(rest, starts=usable(result.starts))


def _with_starts(result: Result, count: int) -> Result:
    """Repeat the one start of a grid `count` times. The first made all the evaluations."""
    starts = take(result.starts, np.zeros(count, np.int32))
    nfev = jnp.where(np.arange(count) == 0, starts.nfev, 0)
    return dataclasses.replace(result, starts=dataclasses.replace(starts, nfev=nfev))


def combined(result: Result, spec: SpaceSpec, num_starts: int | None) -> Result:
    """Complete the result for the user: with every start, and the space's constants and statics.

    Rows of points omit the constants.
    """
    if num_starts and len(result.starts.nit) < num_starts:
        result = _with_starts(result, num_starts)
    if not (spec.has_statics or spec.has_constants):
        return result

    def with_rows(part: Result | Optima | History | Trials, *names: str) -> dict[str, PyTree]:
        return {name: spec.combine_rows(getattr(part, name)) for name in names}

    def history(records: History | None) -> History | None:
        return records and records._replace(**with_rows(records, "x_mean", "x_median", "x_best"))

    starts, trials = result.starts, result.trials
    return dataclasses.replace(
        result,
        x=spec.combine(result.x),
        mean=spec.combine(result.mean),
        history=history(result.history),
        starts=dataclasses.replace(
            starts, history=history(starts.history), **with_rows(starts, "x", "mean")
        ),
        optima=result.optima and result.optima._replace(**with_rows(result.optima, "x")),
        trials=None
        if trials is None
        else dataclasses.replace(trials, _kinds=spec.kinds, **with_rows(trials, "x")),
    )


def trimmed(result: Result) -> Result:
    """Return a concrete result without the history rows that no start reached."""
    if result.history is None:
        return result
    nit, longest = int(result.nit), int(np.max(result.starts.nit))

    def cut(history: History, index: slice | tuple[slice, slice]) -> History:
        # Slicing on the host, since every new length would compile on the device.
        return jax.tree.map(lambda records: jax.device_put(np.asarray(records)[index]), history)

    starts = dataclasses.replace(
        result.starts, history=cut(present(result.starts.history), np.s_[:, :longest])
    )
    return dataclasses.replace(result, history=cut(result.history, np.s_[:nit]), starts=starts)


def cut_short(result: Result, status: Status, is_incomplete: bool = False) -> Result:
    """Set `status` where the search still ran, or everywhere if points are missing."""

    def mark(part: Result) -> Result:
        codes = np.array(part.status)
        codes[(codes == Status.RUNNING) | is_incomplete] = status
        success = np.asarray(part.success) & (not is_incomplete)
        return dataclasses.replace(
            part, status=jax.device_put(codes), success=jax.device_put(success)
        )

    return dataclasses.replace(mark(result), starts=mark(result.starts))
