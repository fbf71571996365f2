"""The solves behind a front: a batch in slots, or one after another where Python is needed."""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._api._minimize import minimize
from .._base._status import Status
from .._base._trees import take
from .._base._types import PyTree
from .._kernels._random import key_words
from .._methods._adaptive import Adaptive
from .._objective._host._function import HostFunction
from .._objective._host._shared import SharedFunction
from .._planning._call import Call
from .._planning._stop import Stop
from .._results import _trials
from .._results._result import Result
from .._space import _parse
from . import _aims
from ._aims import Aim

SURVEYED = 16  # random points, which show the objectives' number and their rough scales
_LEADS = 8  # the best known points for an aim, which its solve evaluates first
_STOPPED = Status.INTERRUPTED, Status.OUT_OF_TIME


class Answer(NamedTuple):
    """One solve. The `fun` of its result holds the objectives."""

    result: Result
    reference: np.ndarray | None  # at which it was aimed, unless that was an end


def _is_feasible(result: Result) -> bool:
    """Say whether an answer is known to be feasible, which a stopped search does not tell."""
    is_refused = result.status in (Status.INFEASIBLE, Status.NO_FINITE_VALUE)
    return not (is_refused or result.status in _STOPPED) and bool(np.isfinite(result.fun).all())


class Solves:
    """Solves the problem of a `call` for any aims, and keeps the `answers`."""

    def __init__(self, call: Call) -> None:
        self._call, self._spec = call, _parse.read(call.space, call.x0)
        self._functions = {
            name: SharedFunction(one) if isinstance(one, HostFunction) else one
            for name, one in (("fun", call.fun), ("ineq", call.ineq), ("eq", call.eq))
        }
        self._shared = [one for one in self._functions.values() if isinstance(one, SharedFunction)]
        self._objectives = _aims.Objectives(np if isinstance(call.fun, HostFunction) else jnp)
        self._deadline = call.stop.max_time and time.monotonic() + call.stop.max_time
        self._key = jax.random.wrap_key_data(key_words(call.key), impl="threefry2x32")
        self._first: PyTree = None  # a point to begin from, while there are no answers
        self._evals = 0
        self.answers: list[Answer] = []
        self.feasible: list[Answer] = []  # those of them that are
        self.is_stopped = False  # by Ctrl-C or by `max_time`

    @property
    def evals(self) -> int:
        """The evaluations so far. A host function's shared answers count once."""
        return max((len(one.answers) for one in self._shared), default=self._evals)

    def close(self) -> None:
        for one in self._shared:
            one.release()

    def _minimize(self, aim: Aim | None, **options: object) -> Result:
        call, (fun, ineq, eq) = self._call, self._functions.values()
        assert fun is not None
        if isinstance(fun, SharedFunction):
            fun.convert = functools.partial(self._objectives.scalarised, aim)
        else:
            fun = self._objectives.traced(fun, aim)
        solve: Callable[..., Result] = minimize
        problem = {"args": call.args, "ineq": ineq, "eq": eq, "x0": call.x0, "key": call.key}
        return solve(fun, call.space, progress=False, **problem | options)

    def survey(self) -> np.ndarray:
        """Return the objectives at some random points, a row each."""
        method, stop = Adaptive(SURVEYED, restarts=False), Stop(max_iter=1)
        result = self._minimize(None, method=method, stop=stop, trials=True)
        assert result.trials is not None
        if result.trials.aux is None:
            raise ValueError(f"fun failed at each of {SURVEYED} random points. Give an x0")
        self._first, self._evals = result.x, int(result.nfev)
        return np.asarray(result.trials.aux)

    def solve(self, aims: list[Aim], batch_size: int, stop: Stop) -> None:
        """Add an answer for each of the `aims`, of which there are at most `batch_size`."""
        # The padding of a batch would eat into a budget.
        needs_python = self._shared or self._deadline or stop.max_evals
        needs_python = needs_python or self._spec.has_statics or self._spec.has_constants
        results = (
            self._in_turn(aims, stop) if needs_python else self._at_once(aims, batch_size, stop)
        )
        for aim, result in zip(aims, results, strict=False):
            failed: PyTree = np.full(len(aim.scales), np.nan), None  # a host function's lack of aux
            objectives, aux = result.aux or failed
            self._evals += int(result.nfev)
            result = dataclasses.replace(result, fun=objectives, aux=aux, starts=None)  # type: ignore[arg-type]
            self.answers.append(Answer(result, np.asarray(aim.reference) if aim.level else None))
            if _is_feasible(result):
                self.feasible.append(self.answers[-1])

    def _leads(self, aim: Aim) -> list[PyTree]:
        """Return the known points that come nearest to this aim's optimum."""
        known = [answer.result for answer in self.feasible]
        values = _aims.value(aim, np.reshape([one.fun for one in known], (-1, len(aim.scales))))
        best = [known[index].x for index in np.argsort(values)[:_LEADS]]
        return best + [self._first] * (_LEADS - len(best))

    def _in_turn(self, aims: list[Aim], stop: Stop) -> Iterator[Result]:
        """Solve for one aim after another, until the time runs out or Ctrl-C is pressed.

        All take one key, so that a host function has answered their random draws before.
        """
        for aim in aims:
            if self._deadline:
                left = max(self._deadline - time.monotonic(), np.finfo(float).tiny)
                stop = dataclasses.replace(stop, max_time=left)
            result = self._minimize(aim, stop=stop, initial_points=self._leads(aim))
            self.is_stopped = result.status in _STOPPED
            yield jax.device_get(result)
            if self.is_stopped:
                return

    def _at_once(self, aims: list[Aim], batch_size: int, stop: Stop) -> Iterator[Result]:
        """Solve for all the aims as one batch.

        Every batch has one size, and so one program. Its padding meets a target at once.
        """

        def solve_one(aim: Aim, leads: list[PyTree], key: jax.Array, target: PyTree) -> Result:
            limits = dataclasses.replace(stop, target=target)
            return self._minimize(aim, stop=limits, initial_points=leads, key=key)

        rows = [(aim, self._leads(aim)) for aim in aims]
        rows += rows[:1] * (batch_size - len(aims))
        targets = np.where(np.arange(batch_size) < len(aims), -np.inf, np.inf)
        keys = jax.random.split(jax.random.fold_in(self._key, len(self.answers)), batch_size)
        aim_rows, lead_rows = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
        results = jax.device_get(jax.vmap(solve_one)(aim_rows, lead_rows, keys, targets))
        self._evals += int(results.nfev[len(aims) :].sum())
        return (take(results, row) for row in range(len(aims)))

    def stacked(self, results: list[Result]) -> Result:
        """Return some of the results as one batch. An option that is no array stays an object."""

        def points(name: str) -> PyTree:
            tree = self._spec.tree
            parts = zip(*(tree.flatten_up_to(getattr(one, name)) for one in results), strict=True)
            return jax.tree.unflatten(tree, [_trials.column(*part) for part in parts])

        bare = (dataclasses.replace(one, x=None, mean=None, aux=None) for one in results)
        return dataclasses.replace(
            jax.tree.map(lambda *leaves: np.stack(leaves), *bare),
            x=points("x"),
            mean=points("mean"),
            aux=_trials.stacked([one.aux for one in results]),
            nfev=np.full(len(results), self.evals),
        )
