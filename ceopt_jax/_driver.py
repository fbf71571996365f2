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

from . import _limits, _result
from ._checkpoint import Checkpoint
from ._loop import Search
from ._plan import Plan
from ._problem import Data
from ._program import Program
from ._progress import Progress
from ._result import Result
from ._status import Status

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

    def __init__(self, program: Program, supervision: Supervision) -> None:
        self._program = program
        known = program.seconds_per_iteration
        # A watched search is seen from its first iteration. A host function's cost may change.
        is_watched = supervision.callback is not None or supervision.max_time is not None
        if known is None or is_watched or program.problem.has_callbacks:
            self.iterations = 1
        else:
            self.iterations = min(max(int(_SLICE_SECONDS / known), 1), _LONGEST_GUESS)

    def record(self, seconds: float, seconds_left: float) -> None:
        """Take in a slice that ran all of its iterations."""
        each = max(seconds, 1e-6) / self.iterations
        self._program.seconds_per_iteration = each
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
        search, reason = _slices(program, plan, data, supervision, progress, pressed)
        # Polishing would delay a stop, but a noisy result is not true until it is re-evaluated.
        is_final = reason is None or plan.repeats > 0
        result = _finish(program, plan, data, search, is_final)
    if reason is None:
        return result
    if pressed.is_set():
        warnings.warn("The search was interrupted; this is the best result so far.", stacklevel=4)
    elif reason == Status.OUT_OF_TIME:
        warnings.warn("max_time has passed; this is the best result so far.", stacklevel=4)
    return _result.cut_short(result, reason)


def _finish(program: Program, plan: Plan, data: Data, search: Search, is_final: bool) -> Result:
    is_final = is_final and (plan.repeats > 0 or int(plan.polish_evals) > 0)
    result = jax.block_until_ready(program.finish(plan, data, search, is_final=is_final).result)
    for host in program.problem.hosts:
        host.raise_error()
    return _result.trimmed(result)


def _slices(
    program: Program,
    plan: Plan,
    data: Data,
    supervision: Supervision,
    progress: Progress,
    pressed: threading.Event,
) -> tuple[Search, Status | None]:
    """The search at its end, or where it was stopped and why."""
    checkpoint, callback = supervision.checkpoint, supervision.callback
    last_iteration, max_time = int(plan.rules.last_iteration), supervision.max_time or np.inf
    search, until = (checkpoint and checkpoint.resume(program, plan, data)) or (
        program.begin(plan),
        0,
    )
    pace = _Pace(program, supervision)
    while True:
        until = min(until + pace.iterations, last_iteration)
        began = time.monotonic()
        advanced, is_running = program.advance(plan, data, search, np.int32(until))
        running = int(np.count_nonzero(is_running))
        seconds, elapsed = time.monotonic() - began, time.monotonic() - supervision.started
        try:
            for host in program.problem.hosts:
                host.raise_error()
        except BaseException as error:
            # The slice that failed holds made-up values; the one before it is sound.
            if not isinstance(error, KeyboardInterrupt):
                if checkpoint and not program.placement.spans_processes:
                    checkpoint.save(program, search)
                raise
            for host in program.problem.hosts:
                host.forget_error()
            pressed.set()
            advanced, running = search, 1
        search = advanced
        if running:
            pace.record(seconds, max_time - elapsed)

        # Every process must take the same steps, so each decision is shared before it is acted on.
        shows = progress.is_due(is_last=not running)
        looks, saves, shortest = program.placement.largest(
            [
                shows or callback is not None,
                checkpoint is not None and checkpoint.is_due(),
                -pace.iterations,
            ]
        )
        pace.iterations = -shortest
        is_called_off = False
        if looks:
            so_far = _finish(program, plan, data, search, is_final=False)
            if shows:
                progress.show(so_far, running)
            is_called_off = callback is not None and _calls_off(callback, so_far, pressed)
        is_stopped, is_late = program.placement.largest(
            [is_called_off or pressed.is_set(), elapsed >= max_time]
        )
        if checkpoint and (saves or is_stopped or is_late or not running):
            checkpoint.save(program, search)
        if not running:
            return search, None
        if is_stopped or is_late:
            return search, Status.INTERRUPTED if is_stopped else Status.OUT_OF_TIME


def _calls_off(callback: Callable[[Result], Any], result: Result, pressed: threading.Event) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:  # SciPy's way
        return True
    except KeyboardInterrupt:
        pressed.set()
        return True
