"""Runs the compiled loop in slices, between which the host can look, save and stop."""

import contextlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._answer import _result
from .._answer._result import Result
from .._base import _limits
from .._base._status import Status
from .._objective._problem import Data
from .._search._loop import Search
from .._search._plan import Plan
from ._checkpoint import Checkpoint
from ._program import Program
from ._progress import Progress

_SLICE_SECONDS = 0.25
_FASTEST_GROWTH = 16
_LONGEST_GUESS = 2000  # iterations in a first slice, which rests on an earlier call's timing


@dataclass(frozen=True)
class Supervision:
    """What the host does between slices."""

    started: float
    max_time: float | None
    progress: bool | None
    callback: Callable[[Result], Any] | None
    checkpoint: Checkpoint | None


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

    def __init__(self, program: Program, plan: Plan, supervision: Supervision) -> None:
        self._program, self._plan = program, plan
        known = program.seconds_per_iteration.get(plan.draws)
        # A watched search is seen from its first iteration. A host function's cost may change.
        is_watched = supervision.callback is not None or supervision.max_time is not None
        if known is None or is_watched or program.problem.has_callbacks:
            self.iterations = 1
        else:
            self.iterations = min(max(int(_SLICE_SECONDS / known), 1), _LONGEST_GUESS)

    def record(self, seconds: float, seconds_left: float, running: int) -> None:
        """Take in a slice that ran all of its iterations."""
        each = max(seconds, 1e-6) / self.iterations
        if running == self._plan.num_starts:  # as the next call will begin
            self._program.seconds_per_iteration[self._plan.draws] = each
        wanted = int(min(_SLICE_SECONDS, seconds_left) / each)
        self.iterations = min(max(wanted, 1), _FASTEST_GROWTH * self.iterations)


def run(program: Program, plan: Plan, data: Data, supervision: Supervision) -> Result:
    last_iteration = int(plan.rules.last_iteration)
    wanted = supervision.progress if program.placement.is_leader else False
    progress = Progress(wanted, last_iteration if last_iteration < _limits.MAX_ITERATIONS else None)
    with contextlib.ExitStack() as stack:
        stack.callback(progress.close)
        for host in program.problem.hosts:
            stack.enter_context(host.supervised())
        pressed = stack.enter_context(_deferring_interrupt())
        driver = _Driver(program, plan, data, supervision, progress, pressed)
        search, reason = driver.slices()
        # Polishing would delay a stop, but a noisy result is not true until it is re-evaluated.
        polishes = reason is None and int(plan.polish_evals) > 0
        result = driver.result(search, is_final=polishes or plan.repeats > 0)
    if reason is None:
        return result
    if pressed.is_set():
        warnings.warn("The search was interrupted; this is the best result so far.", stacklevel=4)
    elif reason == Status.OUT_OF_TIME:
        warnings.warn("max_time has passed; this is the best result so far.", stacklevel=4)
    return _result.cut_short(result, reason)


@dataclass(frozen=True)
class _Driver:
    program: Program
    plan: Plan
    data: Data
    supervision: Supervision
    progress: Progress
    pressed: threading.Event

    def slices(self) -> tuple[Search, Status | None]:
        """The search at its end, or where it was stopped and why."""
        program, plan, checkpoint = self.program, self.plan, self.supervision.checkpoint
        deadline = self.supervision.started + (self.supervision.max_time or np.inf)
        saved = checkpoint.resume(program, plan, self.data) if checkpoint else None
        search, until = saved or (program.begin(plan), 0)
        pace = _Pace(program, plan, self.supervision)
        # Every process must take the same steps, so each decision is shared before it is acted on.
        agreed = program.placement.largest
        (shortest,) = agreed([-pace.iterations])
        while True:
            pace.iterations = -shortest
            until = min(until + pace.iterations, int(plan.rules.last_iteration))
            began = time.monotonic()
            search, running = self._advance(search, until)
            now = time.monotonic()
            if running:
                pace.record(now - began, deadline - now, running)

            shows = self.progress.is_due(is_last=not running)
            looks = shows or self.supervision.callback is not None
            saves = checkpoint is not None and checkpoint.is_due()
            must_look, must_save, shortest = agreed([looks, saves, -pace.iterations])
            is_called_off = bool(must_look) and self._look(search, running, shows)
            is_stopped, is_late = agreed([is_called_off or self.pressed.is_set(), now >= deadline])
            if checkpoint and (must_save or is_stopped or is_late or not running):
                checkpoint.save(program, search)
            if not running:
                return search, None
            if is_stopped or is_late:
                return search, Status.INTERRUPTED if is_stopped else Status.OUT_OF_TIME

    def result(self, search: Search, is_final: bool) -> Result:
        answer = self.program.finish(self.plan, self.data, search, is_final=is_final)
        jax.block_until_ready(answer)
        self._raise_host_error()
        return _result.trimmed(answer.result)

    def _advance(self, search: Search, until: int) -> tuple[Search, int]:
        """The search after one slice, and how many starts are still running."""
        advanced, is_running = self.program.advance(self.plan, self.data, search, np.int32(until))
        running = int(np.count_nonzero(is_running))
        # A slice in which a host function failed holds made-up values. The one before is sound.
        try:
            self._raise_host_error()
        except KeyboardInterrupt:
            self.pressed.set()
            return search, 1
        except Exception:
            checkpoint = self.supervision.checkpoint
            if checkpoint and not self.program.placement.spans_processes:
                checkpoint.save(self.program, search)
            raise
        return advanced, running

    def _raise_host_error(self) -> None:
        for host in self.program.problem.hosts:
            host.raise_error()

    def _look(self, search: Search, running: int, shows: bool) -> bool:
        """Show the result so far, and return whether the callback wants to stop."""
        so_far, callback = self.result(search, is_final=False), self.supervision.callback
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
