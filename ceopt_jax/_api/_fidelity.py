"""`minimize` for a space with a `Fidelity`: brackets of successive halving, run from the host."""

import contextlib
import math
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._answer import _assembly, _trials
from .._answer._result import Result
from .._base import _checks, _limits
from .._base._status import Status
from .._constraints._lagrangian import Penalty
from .._kernels import _platform
from .._kernels._random import key_words
from .._methods._adaptive import Adaptive
from .._methods._surrogate import Surrogate
from .._objective import _deadline, _direct
from .._runtime._progress import Progress
from .._space import _fidelity, _spec
from .._space._read import read_space
from .._surrogate import _cube, _halving, _process, _records
from ._call import Call
from ._rungs import Record, TracedRungs

_METHOD = "Surrogate with successive halving"


def is_wanted(call: Call) -> bool:
    return _fidelity.find(call.space) is not None


def _refuse_unfit(call: Call) -> None:
    unfit = {
        "method": call.method not in (Adaptive(), Surrogate()),
        "num_starts": call.num_starts not in (None, 1),
        "num_optima": call.num_optima is not None,
        "penalty": call.penalty != Penalty(),
        "polish": bool(call.polish),
        "history": call.history,
        "stochastic": call.stochastic,
        "devices": call.devices is not None,
        "checkpoint": call.checkpoint is not None,
    } | {
        f"Stop {name}": getattr(call.stop, name) is not None
        for name in ("max_iter", "max_stall", "atol", "rtol", "ftol")
    }
    for name in filter(unfit.get, unfit):
        raise ValueError(
            f"{name} cannot be combined with a Fidelity, whose search is successive halving. "
            f"Leave it out, or put a constant in the place of the Fidelity"
        )
    if call.stop.max_evals in (None, math.inf):
        raise ValueError(
            "a space with a Fidelity needs Stop(max_evals=n): the effort of n evaluations at high"
        )


class _Search:
    def __init__(self, call: Call, path: str, rungs: list[int]) -> None:
        self.call, self.rungs = call, rungs
        self.spec = _spec.read(_fidelity.as_choice(call.space), call.x0)
        domain, _ = read_space(
            self.spec, call.x0, call.sigma0, call.initial_points, call.is_for_host
        )
        if (
            _checks.is_traced((domain, call.args, call.key, vars(call.stop)))
            or _checks.is_staging()
        ):
            raise TypeError("a space with a Fidelity cannot be searched under jit, vmap or grad")
        self.entry = domain.layout.size + domain.layout.choice_names.index(path)
        functions, self.budget = call.functions(self.spec), int(call.stop.max_evals or 0)
        self.width = self._width(_direct.num_workers(functions))
        self.sizes = _halving.sizes(rungs, self.width)
        self.domain = domain = self._at_first_rung(jax.device_get(domain))

        part = _direct.traceable_part(functions)
        traced = part and TracedRungs(
            part, call.args, domain, self.entry, self.sizes, call.batch_size
        )
        self.problem = _direct.DirectProblem(functions, call.args, domain, traced or None)
        usual = 1e-4 if domain.point_dtype == np.float32 else 1e-6
        self.record = Record(
            self.problem, domain, usual if call.stop.ctol is None else float(call.stop.ctol)
        )
        # The probes are where a host function has been called already, to see what it returns.
        first = domain.first, np.ones_like(domain.placed)
        self.given = [first, *zip(*domain.given or (), strict=True), *self.problem.probes]
        self.key, self.nit, self.fitted, self.spread = key_words(call.key), 0, None, domain.spread

    def _width(self, workers: int) -> int:
        """Points side by side at the highest rung."""
        widest = _halving.LARGEST_BATCH // _halving.sizes(self.rungs, 1)[0]
        if self.call.width is None:
            # As few as keep the workers busy at the rung below, and leave room for some brackets.
            busy = -(-workers // _fidelity.REDUCTION)
            return max(min(busy, self.budget // len(self.rungs) ** 2, widest), 1)
        width = _checks.count("width", self.call.width)
        remedy = "It counts the points at high. Lower it, or raise the Fidelity's low"
        _limits.at_most("width", width, widest, remedy)
        return width

    def _at_first_rung(self, domain: Any) -> Any:
        rung = next(_halving.brackets(self.rungs, self.width, self.budget))[0][0]
        is_rung = np.arange(domain.layout.point_size) == self.entry

        def moved(points: np.ndarray) -> np.ndarray:
            return np.where(is_rung, rung, points).astype(points.dtype)

        given = domain.given and (moved(domain.given[0]), domain.given[1] | is_rung)
        return replace(domain, first=moved(domain.first), given=given)

    def _picks(self, progress: float) -> np.ndarray:
        """As rows, with the most promising first."""
        domain, record = self.domain, self.record
        gaps = _halving.aligned(record.values[:, 0], record.points[:, self.entry])
        values = np.column_stack([_records.rescaled(gaps), record.values[:, 1:]])
        blank = np.repeat(domain.first[:, None], self.sizes[0], axis=1)
        with _platform.running_on(_platform.device_beside_python(), domain.dtype == np.float64):
            fitted = self.fitted or _process.prior_mean(_cube.of(domain))
            seen, spread = _halving.propose(
                domain,
                _records.observations(record.points, values, record.violation, fitted, blank),
                self.key,
                np.int32(self.nit),
                domain.dtype.type(progress),
                entry=self.entry,
                num_ineq=record.num_ineq,
            )
            picks, self.fitted, self.spread = jax.device_get(
                (seen.picks, seen.hyperparameters, spread)
            )
        return picks.T.copy()

    def bracket(self, batches: list[_halving.Batch], progress: float) -> None:
        self.nit += 1
        points = self._picks(progress)[: batches[0][1]]
        for row, (point, is_given) in enumerate(self.given[: len(points)]):
            points[row] = np.where(is_given, point, points[row])
        del self.given[: len(points)]
        points = np.asarray(self.domain.canonical(points.T)).T
        for rung, size in batches:
            points = points[:size].copy()
            points[:, self.entry] = rung
            rows = self.record.evaluate(points, self.nit)
            points = self.record.points[rows]

    def best(self) -> int | None:
        """The row of the best evaluation at the highest rung."""
        rows = np.flatnonzero(self.record.points[:, self.entry] == len(self.rungs) - 1)
        return int(self.record.ranked(rows)[0]) if len(rows) else None

    def has_met_target(self) -> bool:
        best, target = self.best(), self.call.stop.target
        if best is None or target is None or self.record.violation[best] > 0:
            return False
        return bool(self.record.values[best, 0] <= self.call.sign * float(target))


def _trials_of(search: _Search, dtype: np.dtype) -> _trials.Trials:
    record, sign = search.record, search.call.sign
    return _trials.Trials(
        x=search.domain.layout.unflatten(record.points, search.domain.options),
        fun=(sign * record.values[:, 0]).astype(dtype),
        maxcv=record.maxcv.astype(dtype),
        aux=_trials.stacked(record.auxes),
        start=np.zeros(len(record.points), np.int32),
        iteration=np.array(record.iterations, np.int32),
        _sign=sign,
    )


def _report(search: _Search, status: Status) -> Result:
    """Before any evaluation at `high`, the result has the first point and no value."""
    domain, record, sign, best = search.domain, search.record, search.call.sign, search.best()
    point, fun, maxcv, aux = domain.first.copy(), np.nan, np.inf, None
    point[search.entry] = len(search.rungs) - 1
    if best is not None:
        point, fun = record.points[best], record.values[best, 0]
        maxcv, aux = record.maxcv[best], record.auxes[best]
        if status == Status.MAX_EVALS and record.violation[best] > 0:
            status = Status.INFEASIBLE if np.isfinite(fun) else Status.NO_FINITE_VALUE
    layout, unknown = domain.layout, np.full(record.values.shape[1] - 1, np.nan)
    dtype = np.dtype(float) if search.problem.hosts else domain.dtype
    units = np.where(layout.is_log, point[: layout.size], 1)
    sigma = np.where(domain.low < domain.high, search.spread, 0) * units
    sigma = np.append(sigma, np.full(len(layout.option_counts), np.nan)).astype(point.dtype)
    ineq, eq = np.split(unknown.astype(dtype), [record.num_ineq])
    fields: dict[str, Any] = {
        "x": layout.unflatten(point, domain.options),
        "fun": dtype.type(sign * fun),
        "success": np.bool_(status == Status.TARGET_REACHED),
        "status": np.int32(status),
        "nit": np.int32(search.nit),
        "nfev": np.int32(len(record.points)),
        "maxcv": dtype.type(maxcv),
        "multipliers": {
            "ineq": search.problem.ineq.unflatten(ineq),
            "eq": search.problem.eq.unflatten(eq),
        },
        "mean": layout.unflatten(point, domain.options),
        "sigma": layout.unflatten(sigma),
        "history": None,
    }
    starts = Result(
        **jax.tree.map(lambda leaf: np.asarray(leaf)[None], fields), starts=None, method=_METHOD
    )
    trials = _trials_of(search, dtype) if search.call.trials else None
    result = Result(**fields, starts=starts, aux=aux, trials=trials, method=_METHOD)
    return _assembly.combined(_assembly.for_default_precision(result), search.spec)


def _calls_off(callback: Any, result: Result) -> bool:
    with contextlib.suppress(StopIteration):  # SciPy's way
        return bool(callback(result))
    return True


def _run(search: _Search, deadline: float) -> Status:
    call, total = search.call, search.budget * search.rungs[-1]
    with contextlib.closing(Progress(call.progress, None)) as progress:
        spent = 0
        for batches in _halving.brackets(search.rungs, search.width, search.budget):
            if spent and time.monotonic() >= deadline:
                return Status.OUT_OF_TIME
            search.bracket(batches, spent / total)
            spent += sum(search.rungs[rung] * size for rung, size in batches)
            if progress.is_due(is_last=False):
                progress.show(_report(search, Status.RUNNING), running=1)
            if search.has_met_target():
                return Status.TARGET_REACHED
            if call.callback and _calls_off(call.callback, _report(search, Status.RUNNING)):
                return Status.INTERRUPTED
    return Status.MAX_EVALS


def solve(call: Call) -> Result:
    found, deadline = _fidelity.find(call.space), call.deadline(time.monotonic())
    assert found is not None
    _refuse_unfit(call)
    with _deadline.until(deadline):
        search = _Search(call, found[0], _fidelity.rungs(found[1]))
        with contextlib.closing(search.problem):
            try:
                status = _run(search, deadline)
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
            except _deadline.OutOfTime:
                status = Status.OUT_OF_TIME
            except Exception as error:
                if call.trials:
                    vars(error)["partial_result"] = _report(search, Status.INTERRUPTED)
                    error.add_note("The search so far is this exception's partial_result.")
                raise
    return _report(search, status)
