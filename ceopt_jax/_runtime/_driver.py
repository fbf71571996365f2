"""Runs an eager call in slices, between which the host can look, save and stop."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._answer import _polish, _result
from .._answer._outcome import Outcome
from .._answer._result import Result
from .._base import _limits
from .._base._status import Status
from .._objective._deadline import OutOfTime
from .._search._loop import Search
from .._search._plan import Plan
from .._space._spec import SpaceSpec
from . import _frame
from ._checkpoints._checkpoint import Checkpoint
from ._direct_task import DirectTask
from ._engines import Fused, Stepped, engine_for
from ._progress import Forecast, Progress
from ._tasks import CompiledTask, Task
from ._team import Team

_SLICE_SECONDS = 0.25
_DRAWS_IN_CACHE, _LONGEST_STRETCH = 2**21, 8
_FASTEST_GROWTH = 16
_LONGEST_GUESS = 2000  # iterations in a first slice, which rests on an earlier call's timing

_merge, _largest = jax.jit(_polish.merge), jax.jit(jnp.max)


@dataclass(frozen=True)
class Supervision:
    """What the host does between slices."""

    started: float
    max_time: float | None
    progress: bool | None
    callback: Callable[[Result], Any] | None
    checkpoint: Checkpoint | None
    team: Team
    spec: SpaceSpec


@contextlib.contextmanager
def _deferring_interrupt() -> Iterator[threading.Event]:
    """Note a first Ctrl-C for the end of the slice. A second one raises as usual."""
    pressed = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return

    def note(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


class _Pace:
    """Chooses the iterations of each slice so that it takes about `_SLICE_SECONDS`."""

    def __init__(self, known_seconds: float | None, draws: int = 0) -> None:
        # Each slice maps its working memory anew, which for a huge population costs an iteration.
        self._seconds = _SLICE_SECONDS * min(max(draws / _DRAWS_IN_CACHE, 1), _LONGEST_STRETCH)
        guess = 1 if known_seconds is None else int(self._seconds / known_seconds)
        self.iterations = min(max(guess, 1), _LONGEST_GUESS)

    def record(self, seconds: float, seconds_left: float) -> float:
        """Take in a slice that ran all of its iterations, and return the seconds for each."""
        each = max(seconds, 1e-6) / self.iterations
        wanted = int(min(self._seconds, seconds_left) / each)
        self.iterations = min(max(wanted, 1), _FASTEST_GROWTH * self.iterations)
        return each


def run(task: Task, plan: Plan, supervision: Supervision) -> Result:
    last_iteration = int(plan.rules.last_iteration)
    wanted = supervision.progress if supervision.team.is_leader else False
    budget = last_iteration * plan.width * plan.num_starts
    progress = Progress(wanted, budget if last_iteration < _limits.MAX_ITERATIONS else None)
    forecast = Forecast(None if plan.has_given_limit or supervision.max_time else budget)
    with contextlib.closing(progress), task.supervised(), _deferring_interrupt() as pressed:
        driver = _Driver(task, plan, supervision, progress, forecast, pressed)
        search, refined, reason = driver.solve()
        result = driver.result(search, refined)
    if reason is None:
        return result
    if pressed.is_set():
        warnings.warn("The search was interrupted; this is the best result so far.", stacklevel=5)
    elif reason == Status.OUT_OF_TIME:
        warnings.warn("max_time has passed; this is the best result so far.", stacklevel=5)
    return _result.cut_short(result, reason, driver.has_given_up.is_set())


@dataclass(frozen=True)
class _Driver:
    task: Task
    plan: Plan
    supervision: Supervision
    progress: Progress
    forecast: Forecast
    pressed: threading.Event
    has_given_up: threading.Event = field(default_factory=threading.Event)

    @property
    def _deadline(self) -> float:
        return self.supervision.started + (self.supervision.max_time or np.inf)

    def solve(self) -> tuple[Search, Outcome | None, Status | None]:
        """The search where it ended, what refining it gave, and why it was stopped, if it was."""
        task, plan, checkpoint = self.task, self.plan, self.supervision.checkpoint
        with task.computing():
            search, nit = _frame.compiled(_frame.begin, task.placement)(plan), 0
        if checkpoint:
            search, nit = checkpoint.resume(task, plan, self.supervision.team, search)
        first = replace(self, plan=_polish.leaving(plan, plan.polish_evals))
        search, nit, reason = first._search(search, nit)
        # A noisy result is not true until it is re-evaluated, so that is done even after a stop.
        if plan.repeats:
            try:
                settled, log = task.settle(plan, search, first._outcomes(search))
            except OutOfTime:
                self.has_given_up.set()
                return search, None, Status.OUT_OF_TIME
            return search._replace(log=log), settled, reason
        if reason is not None or plan.polish_evals == 0:
            return search, None, reason
        polished, reason = self._polish(_polish.after(plan, nit), first._outcomes(search))
        # What follows is not saved, so that a resumed call polishes the same point.
        rest = _polish.leaving(plan, int(_largest(polished.extra_evals)))
        second = replace(self, plan=rest, supervision=replace(self.supervision, checkpoint=None))
        if reason is not None or rest.rules.last_iteration <= first.plan.rules.last_iteration:
            return search, polished, reason
        search, _, reason = second._search(search, nit)
        return search, _merge(polished, second._outcomes(search)), reason

    def _search(self, search: Search, nit: int) -> tuple[Search, int, Status | None]:
        reason: Status | None = Status.RUNNING
        for end in (self.task.fused_from, _limits.MAX_ITERATIONS + 1):
            if nit < end and reason == Status.RUNNING:
                search, nit, reason = self._slices(search, nit, end)
        return search, nit, reason

    def _slices(self, search: Search, nit: int, end: int) -> tuple[Search, int, Status | None]:
        """Go on with one engine. The status is RUNNING if the search outlasts iteration `end`."""
        plan, supervision, checkpoint = self.plan, self.supervision, self.supervision.checkpoint
        engine, last = engine_for(self.task, plan, search, nit), int(plan.rules.last_iteration)
        # A watched search is seen from its first iteration.
        is_watched = supervision.callback is not None or supervision.max_time is not None
        pace = _Pace(
            None if is_watched else engine.seconds_per_iteration.get(plan.draws), plan.draws
        )
        # Every process must take the same steps, so each decision is shared before it is acted on.
        agreed = supervision.team.largest
        (shortest,) = agreed([-pace.iterations])
        while True:
            pace.iterations, began = -shortest, time.monotonic()
            try:
                running = engine.advance(min(engine.nit + pace.iterations, end))
            except KeyboardInterrupt:
                if not self.task.is_fragile or not supervision.team.is_alone:
                    raise
                self.pressed.set()
                running = 1
            except OutOfTime:
                return self._give_up(engine), engine.nit, Status.OUT_OF_TIME
            except Exception as error:
                if self.task.is_fragile and supervision.team.is_alone:
                    self._rescue(engine, error)
                raise
            now = time.monotonic()
            if running:
                each = pace.record(now - began, self._deadline - now)
                self.forecast.note(self.task.seconds_per_point(), each / (plan.width * running))
                if running == plan.num_starts:  # as the next call will begin
                    engine.seconds_per_iteration[plan.draws] = each

            shows = self.progress.is_due(is_last=not running)
            looks = shows or supervision.callback is not None
            saves = checkpoint is not None and checkpoint.is_due()
            must_look, must_save, shortest = agreed([looks, saves, -pace.iterations])
            reason = self._reason(bool(must_look) and self._look(engine.so_far(), running, shows))
            is_last = reason is not None or not running
            if checkpoint and (must_save or is_last):
                checkpoint.save(self.task, plan, engine.search(), is_last)
            if is_last:
                return engine.so_far(), max(nit, min(engine.nit, last)), reason if running else None
            if engine.nit >= end:
                return engine.search(), engine.nit, Status.RUNNING

    def _reason(self, is_called_off: bool) -> Status | None:
        """Why all processes must stop now, if they must."""
        own = [is_called_off or self.pressed.is_set(), time.monotonic() >= self._deadline]
        is_stopped, is_late = self.supervision.team.largest(own)
        return Status.INTERRUPTED if is_stopped else Status.OUT_OF_TIME if is_late else None

    def _give_up(self, engine: Stepped | Fused) -> Search:
        """Save the search from before the batch that hangs, and then take in what it did answer."""
        self.has_given_up.set()
        if self.supervision.checkpoint:
            self.supervision.checkpoint.save(self.task, self.plan, engine.search(), is_last=True)
        if self.task.memory is not None:
            with self.task.memory.closed(2 + self.plan.lagrangian.size):
                engine.advance(engine.nit + 1)
        return engine.so_far()

    def _rescue(self, engine: Stepped | Fused, error: Exception) -> None:
        if self.supervision.checkpoint:
            self.supervision.checkpoint.save(self.task, self.plan, engine.search(), is_last=True)
        if self.plan.trials_length:
            so_far = _result.cut_short(self.result(engine.so_far()), Status.INTERRUPTED)
            vars(error)["partial_result"] = so_far
            error.add_note(
                "The search so far, with its trials, is this exception's partial_result."
            )

    def _polish(self, plan: Plan, found: Outcome) -> tuple[Outcome, Status | None]:
        assert isinstance(self.task, CompiledTask)
        program, pace, until = self.task.program, _Pace(None), 0
        descents = program.begin_polish(plan, found)
        while True:
            (shortest,) = self.supervision.team.largest([-pace.iterations])
            pace.iterations, until, began = -shortest, until - shortest, time.monotonic()
            descents, polished, is_running = program.polish(
                plan, self.task.data, found, descents, np.int32(until)
            )
            if not np.asarray(is_running).any():
                return polished, None
            now = time.monotonic()
            pace.record(now - began, self._deadline - now)
            if (reason := self._reason(is_called_off=False)) is not None:
                return polished, reason

    def _outcomes(self, search: Search) -> Outcome:
        with self.task.computing():
            return _frame.compiled(_frame.outcomes, self.task.placement)(self.plan, search.states)

    def result(self, search: Search, refined: Outcome | None = None) -> Result:
        task = self.task
        with task.computing():
            report = _frame.compiled(_frame.report, task.placement, task.form)
            answer = report(self.plan, search, refined)
            result = task.complete(answer._replace(result=_result.trimmed(answer.result)))
        if isinstance(task, DirectTask):
            result = _result.for_default_precision(result)
        return _result.combined(result, self.supervision.spec)

    def _look(self, search: Search, running: int, shows: bool) -> bool:
        """Show the result so far, and return whether the callback wants to stop."""
        so_far, callback = self.result(search), self.supervision.callback
        if shows:
            self.progress.show(so_far, running)
        return callback is not None and _calls_off(callback, so_far, self.pressed)


def _calls_off(callback: Callable[[Result], Any], result: Result, pressed: threading.Event) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:  # SciPy's way
        return True
    except KeyboardInterrupt:
        pressed.set()
        return True
