"""Runs an eager call in slices, between which the host can look, save and stop."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from .._answer import _assembly, _reevaluation
from .._answer._outcome import Outcome
from .._answer._result import Result
from .._base import _limits
from .._base._status import Status
from .._objective._deadline import OutOfTime
from .._search._plan import Plan
from .._search._state import Search
from .._space._spec import SpaceSpec
from . import _finalise
from ._checkpoints._checkpoint import Checkpoint
from ._devices import Placement
from ._direct_task import DirectTask
from ._engines import Fused, Stepped
from ._progress import Forecast, Progress
from ._tasks import CompiledTask, Task
from ._team import Team

_SLICE_SECONDS = 0.25
_DRAWS_IN_CACHE, _LONGEST_STRETCH = 2**21, 8
_FASTEST_GROWTH = 16
_LONGEST_GUESS = 2000  # steps in a first slice, which rests on an earlier call's timing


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
    has_given_limit: bool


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
    """Chooses the steps of each slice so that it takes about `_SLICE_SECONDS`."""

    def __init__(self, known_seconds: float | None, draws: int) -> None:
        # Each slice maps its working memory anew, which for a huge population costs an iteration.
        self.seconds = _SLICE_SECONDS * min(max(draws / _DRAWS_IN_CACHE, 1), _LONGEST_STRETCH)
        guess = 1 if known_seconds is None else int(self.seconds / known_seconds)
        self.steps = min(max(guess, 1), _LONGEST_GUESS)
        self._slowest = 0.0

    def record(self, seconds: float, steps: int, seconds_left: float) -> float:
        """Take in a slice, and return the seconds for each of its steps."""
        each = max(seconds, 1e-6) / max(steps, 1)
        # A step of a local search may take far longer than an iteration, and another will come.
        self._slowest = max(each, self._slowest / 2) if steps > 1 else each
        wanted = int(min(self.seconds, seconds_left) / self._slowest)
        self.steps = min(max(wanted, 1), _FASTEST_GROWTH * self.steps)
        return each


def run(task: Task, plan: Plan, supervision: Supervision) -> Result:
    last_iteration = int(plan.limits.last_iteration)
    wanted = supervision.progress if supervision.team.is_leader else False
    budget = last_iteration * plan.width * plan.num_starts
    progress = Progress(wanted, budget if last_iteration < _limits.MAX_ITERATIONS else None)
    forecast = Forecast(None if supervision.has_given_limit or supervision.max_time else budget)
    with contextlib.closing(progress), task.supervised(), _deferring_interrupt() as pressed:
        driver = _Driver(task, plan, supervision, progress, forecast, pressed)
        search, settled, reason = driver.solve()
        result = driver.result(search, settled)
    if reason is None:
        return result
    if pressed.is_set():
        warnings.warn("The search was interrupted; this is the best result so far.", stacklevel=5)
    elif reason == Status.OUT_OF_TIME:
        warnings.warn("max_time has passed; this is the best result so far.", stacklevel=5)
    return _assembly.cut_short(result, reason, driver.has_given_up.is_set())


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
        """The search where it ended, what re-evaluating gave, and why it was stopped, if it was."""
        task, plan, checkpoint = self.task, self.plan, self.supervision.checkpoint
        with task.computing():
            search = _finalise.with_descent(plan, _finalise.on_host(_finalise.init, (), plan))
        if checkpoint:
            search = checkpoint.resume(task, plan, self.supervision.team, search)
        reason: Status | None = Status.RUNNING
        if task.fused_from > 0:
            search, reason = self._slices(Stepped(task, plan, search))
        if reason == Status.RUNNING:
            assert isinstance(task, CompiledTask)
            search, reason = self._slices(Fused(task, plan, search))
        if not plan.repeats:
            return search, None, reason
        # A noisy result is not true until it is re-evaluated, so that is done even after a stop.
        try:
            return search, self._settle(search), reason
        except OutOfTime:
            self.has_given_up.set()
            return search, None, Status.OUT_OF_TIME

    def _slices(self, engine: Stepped | Fused) -> tuple[Search, Status | None]:
        """Go on with one engine. The status is RUNNING if it hands over to the next."""
        plan, supervision, checkpoint = self.plan, self.supervision, self.supervision.checkpoint
        # A watched search is seen from its first iteration.
        is_watched = supervision.callback is not None or supervision.max_time is not None
        pace = _Pace(None if is_watched else engine.seconds_per_step.get(plan.draws), plan.draws)
        # Every process must take the same steps, so each decision is shared before it is acted on.
        agreed, is_alone = supervision.team.largest, supervision.team.is_alone
        (shortest,), began = agreed([-pace.steps]), time.monotonic()

        def must_return() -> bool:
            if not is_alone:  # whose clocks differ
                return self.task.is_fragile
            end = min(began + 2 * pace.seconds, self._deadline)
            return self.pressed.is_set() or time.monotonic() >= end

        while True:
            pace.steps, began = -shortest, time.monotonic()
            try:
                steps, running, hands_over = engine.advance(pace.steps, must_return)
            except KeyboardInterrupt:
                if not self.task.is_fragile or not is_alone:
                    raise
                self.pressed.set()
                steps, running, hands_over = 1, 1, False
            except OutOfTime:
                return self._give_up(engine), Status.OUT_OF_TIME
            except Exception as error:
                if self.task.is_fragile and is_alone:
                    self._rescue(engine, error)
                raise
            now = time.monotonic()
            if running:
                each = pace.record(now - began, steps, self._deadline - now)
                self.forecast.note(self.task.seconds_per_point(), each / (plan.width * running))
                if running == plan.num_starts:  # as the next call will begin
                    engine.seconds_per_step[plan.draws] = each

            shows = self.progress.is_due(is_last=not running)
            looks = shows or supervision.callback is not None
            saves = checkpoint is not None and checkpoint.is_due()
            must_look, must_save, shortest = agreed([looks, saves, -pace.steps])
            reason = self._reason(bool(must_look) and self._look(engine.search(), running, shows))
            is_last = reason is not None or not running
            if checkpoint and (must_save or is_last):
                checkpoint.save(self.task, plan, engine.search(), is_last)
            if is_last or hands_over:
                return engine.search(), (reason or Status.RUNNING) if running else None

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
            with self.task.memory.closed(2 + self.plan.setting.num_constraints):
                engine.advance(1, bool)
        return engine.search()

    def _rescue(self, engine: Stepped | Fused, error: Exception) -> None:
        if self.supervision.checkpoint:
            self.supervision.checkpoint.save(self.task, self.plan, engine.search(), is_last=True)
        if self.task.recorder is not None:
            so_far = _assembly.cut_short(self.result(engine.search()), Status.INTERRUPTED)
            vars(error)["partial_result"] = so_far
            error.add_note(
                "The search so far, with its trials, is this exception's partial_result."
            )

    def _settle(self, search: Search) -> Outcome:
        task, plan, everyone = self.task, self.plan, np.ones(self.plan.num_starts, bool)
        search = _finalise.collected(task.placement, search)

        def repeat(points: Any, keys: Any) -> Any:
            tables = []
            for key in np.asarray(keys):
                tables.append(task.evaluate(points, np.tile(key, (len(everyone), 1)), everyone))
                if task.recorder is not None:
                    task.recorder.add(points, tables[-1], everyone, np.asarray(search.state.nit))
            return np.stack(jax.device_get(tables), axis=1)

        with task.computing():
            found = _finalise.on_host(_finalise.outcomes, (Placement.of(None, plan),), plan, search)
        return _reevaluation.settle(plan, repeat, search.state, found, task.computing)

    def result(self, search: Search, settled: Outcome | None = None) -> Result:
        task, statics = self.task, (self.task.placement, self.task.signature)
        operands = self.plan, search, jax.device_get(settled)
        with task.computing():
            if task.placement.mesh is None:
                answer = jax.device_put(_finalise.on_host(_finalise.report, statics, *operands))
            else:
                answer = _finalise.compiled(_finalise.report, *statics)(*operands)
            result = task.complete(answer._replace(result=_assembly.trimmed(answer.result)))
        if isinstance(task, DirectTask):
            result = _assembly.for_default_precision(result)
        return _assembly.combined(result, self.supervision.spec)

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
