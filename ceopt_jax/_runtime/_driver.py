"""The one host driver: it runs an eager call in slices, between which it looks, saves and stops."""

import contextlib
import threading
import time

import jax
import numpy as np
from jax import Array

from .._base import _checks
from .._base._status import Status
from .._objective._host._deadline import OutOfTime
from .._planning._call import Call
from .._results import _assembly, _reevaluation
from .._results._outcome import Outcome
from .._results._result import Result
from .._search._log import Search
from .._space._spec import SpaceSpec
from . import _finalise, _retries
from ._checkpoints._checkpoint import Checkpoint
from ._devices import Placement
from ._engines import Engine, Fused, Stepped
from ._evaluator import Evaluator
from ._host_fit import ChangingMask
from ._interrupts import deferring_interrupt
from ._processes import Processes
from ._progress import Forecast, Progress, expected_evals

_SLICE_SECONDS = 0.25
_DRAWS_IN_CACHE, _LONGEST_STRETCH = 2**21, 8
_FASTEST_GROWTH = 16
_LONGEST_GUESS = 2000  # steps in a first slice, which rests on an earlier call's timing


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


class Driver:
    """Carries one search from its beginning, or from its checkpoint, to a `Result`.

    With several `processes`, each decision is shared before it is acted on, so that all of them
    take the same steps. `started` is when the call began, by `time.monotonic`.
    """

    def __init__(
        self,
        call: Call,
        spec: SpaceSpec,
        evaluator: Evaluator,
        checkpoint: Checkpoint | None,
        processes: Processes,
        started: float,
    ) -> None:
        self._call, self._spec, self._evaluator = call, spec, evaluator
        self._plan, self._checkpoint, self._processes = evaluator.plan, checkpoint, processes
        self._deadline = started + float(call.stop.max_time or np.inf)
        shows_progress = call.progress if processes.is_leader else False
        self._progress = Progress(shows_progress, expected_evals(self._plan), "evals")
        is_open_ended = not (call.has_limit or call.stop.max_time or call.is_stepwise)
        self._forecast = Forecast(self._plan.most_evals if is_open_ended else None)
        self._pressed = threading.Event()  # Ctrl-C
        self._has_given_up = False  # on a batch whose workers hang

    def run(self) -> Result:
        """Run the search. One that is cut short gives the best so far, with a warning."""
        evaluator = self._evaluator
        with contextlib.closing(self._progress), evaluator.supervised():
            with deferring_interrupt(self._pressed):
                search, reason = self._search()
                result, reason = self._last_result(search, reason)
                if reason is not None:
                    result = self._cut_short(result, reason)
                result = self._fitted(result)
            if reason is not None:
                self._warn(reason)
            elif self._call.is_fit and result.stderr is None and self._must_stop():
                _checks.warn("The fit has ended, but was stopped before it had standard errors.")
            return result

    def _must_stop(self) -> bool:
        return self._reason(is_called_off=False) is not None

    def _fitted(self, result: Result) -> Result:
        """Return the result with the errors of a fit.

        If those are cut short, the fit itself is kept.
        """
        try:
            return self._evaluator.fitted(result, self._must_stop)
        except OutOfTime:
            return result
        except KeyboardInterrupt:
            self._pressed.set()
            return result
        except ChangingMask:
            raise
        except Exception as error:
            vars(error)["partial_result"] = result
            error.add_note("The fit, without standard errors, is this exception's partial_result.")
            raise

    def _search(self) -> tuple[Search, Status | None]:
        """Return the search where it ended, and why it was stopped, if it was."""
        evaluator, plan = self._evaluator, self._plan
        with evaluator.computing():
            search = _finalise.on_host(_finalise.init, (), plan)
        if self._checkpoint:
            search = self._checkpoint.resume(evaluator, self._processes, search)
        timed_out = _retries.wanted(evaluator)
        reason: Status | None = Status.RUNNING
        if evaluator.fused_from > 0:
            search, reason = self._slices(self._stepped(search))
        if reason == Status.RUNNING:
            search, reason = self._slices(Fused(evaluator, search))
        return self._retry(search, timed_out) if timed_out and reason is None else (search, reason)

    def _retry(self, search: Search, points: list[np.ndarray]) -> tuple[Search, Status | None]:
        """Evaluate `points` again, and go on if one of them gives the search more to do."""
        try:
            search = _retries.retried(self._evaluator, search, points)
        except OutOfTime:
            return search, Status.OUT_OF_TIME
        except KeyboardInterrupt:
            self._pressed.set()
            return search, Status.INTERRUPTED
        return self._slices(self._stepped(search))

    def _stepped(self, search: Search) -> Stepped:
        return Stepped(self._evaluator, search, is_followed=self._call.callback is not None)

    def _slices(self, engine: Engine) -> tuple[Search, Status | None]:
        """Go on with one engine. The status is RUNNING if it hands over to the next."""
        plan, call, checkpoint = self._plan, self._call, self._checkpoint
        agreed, is_alone = self._processes.largest, self._processes.is_alone
        # A watched search is seen from its first iteration.
        is_watched = call.callback is not None or call.stop.max_time is not None
        pace = _Pace(None if is_watched else engine.seconds_per_step.get(plan.draws), plan.draws)
        (shortest,), began, shown_nit = agreed([-pace.steps]), time.monotonic(), 0

        def must_return() -> bool:
            if not is_alone:  # whose clocks differ
                return self._evaluator.may_raise
            end = min(began + 2 * pace.seconds, self._deadline)
            return self._pressed.is_set() or time.monotonic() >= end

        while True:
            pace.steps = 1 if call.is_stepwise and call.callback else -shortest
            began = time.monotonic()
            try:
                steps, running, hands_over = engine.advance(pace.steps, must_return)
            except KeyboardInterrupt:
                if not self._evaluator.may_raise or not is_alone:
                    raise
                self._pressed.set()
                steps, running, hands_over = 1, 1, False
            except OutOfTime:
                return self._give_up(engine), Status.OUT_OF_TIME
            except (Exception, SystemExit) as error:
                if self._evaluator.may_raise and is_alone:
                    self._rescue(engine, error)
                raise
            if running:
                now = time.monotonic()
                each = pace.record(now - began, steps, self._deadline - now)
                known = self._evaluator.seconds_per_point()
                self._forecast.note(known, each / (plan.width * running))
                if running == plan.num_starts:  # as the next call will begin
                    engine.seconds_per_step[plan.draws] = each

            shows = self._progress.is_due(is_last=not running)
            calls_back = call.callback is not None
            if calls_back and call.is_stepwise:
                assert isinstance(engine, Stepped)
                calls_back, shown_nit = engine.nit > shown_nit, engine.nit
            saves = checkpoint is not None and checkpoint.is_due()
            must_look, must_save, shortest = agreed([shows or calls_back, saves, -pace.steps])
            is_called_off = False
            if must_look:
                so_far = self._result(engine.search())
                if shows:
                    self._progress.show_search(so_far, running)
                is_called_off = calls_back and self._calls_off(engine, so_far)
            reason = self._reason(is_called_off)
            is_last = reason is not None or not running
            if checkpoint and (must_save or is_last):
                checkpoint.save(self._evaluator, engine.search(), is_last)
            if is_last or hands_over:
                return engine.search(), (reason or Status.RUNNING) if running else None

    def _calls_off(self, engine: Engine, so_far: Result) -> bool:
        """Call the user's callback, and return whether it wants the search to stop."""
        assert self._call.callback is not None
        try:
            return bool(self._call.callback(so_far))
        except StopIteration:  # SciPy's way
            return True
        except KeyboardInterrupt:
            self._pressed.set()
            return True
        except (Exception, SystemExit) as error:
            if self._processes.is_alone:
                self._rescue(engine, error)
            raise

    def _reason(self, is_called_off: bool) -> Status | None:
        """Say why all processes must stop now, if they must."""
        here = [is_called_off or self._pressed.is_set(), time.monotonic() >= self._deadline]
        is_stopped, is_late = self._processes.largest(here)
        return Status.INTERRUPTED if is_stopped else Status.OUT_OF_TIME if is_late else None

    def _give_up(self, engine: Engine) -> Search:
        """Save the search from before the batch that hangs, and then take in what it did answer."""
        self._has_given_up = True
        if self._checkpoint:
            self._checkpoint.save(self._evaluator, engine.search(), is_last=True)
        if (memory := self._evaluator.memory) is not None:
            with memory.closed(2 + self._plan.setting.num_constraints):
                engine.advance(1, bool)
        return engine.search()

    def _rescue(self, engine: Engine, error: BaseException) -> None:
        """Keep the search from before the user's code raised `error`."""
        if self._checkpoint:
            self._checkpoint.save(self._evaluator, engine.search(), is_last=True)
        if self._evaluator.recorder is not None:
            so_far = self._cut_short(self._result(engine.search()), Status.INTERRUPTED)
            vars(error)["partial_result"] = so_far
            error.add_note(
                "The search so far, with its trials, is this exception's partial_result."
            )

    def _last_result(self, search: Search, reason: Status | None) -> tuple[Result, Status | None]:
        """Return the result at the end. A noisy one is re-evaluated first, even after a stop."""
        try:
            settled = self._settle(search) if self._plan.repeats else None
        except OutOfTime:
            self._has_given_up, settled, reason = True, None, Status.OUT_OF_TIME
        return self._result(search, settled), reason

    def _settle(self, search: Search) -> Outcome:
        """Choose the answer of a noisy search by fresh evaluations."""
        evaluator, plan = self._evaluator, self._plan
        search = _finalise.collected(evaluator.placement, search)
        everyone, nit = np.ones(plan.num_starts, bool), np.asarray(search.state.nit)

        def repeat(points: Array, keys: Array) -> Array:
            tables = []
            for key in np.asarray(keys):
                by_start = np.tile(key, (plan.num_starts, 1))
                tables.append(evaluator.evaluate(points, by_start, everyone))
                if evaluator.recorder is not None:
                    evaluator.recorder.add(points, tables[-1], everyone, nit)
            return np.stack(jax.device_get(tables), axis=1)  # type: ignore[return-value]

        with evaluator.computing():
            found = _finalise.on_host(
                _finalise.outcomes, (Placement(None, plan.num_starts),), plan, search
            )
        return _reevaluation.settle(plan, repeat, search.state, found, evaluator.computing)

    def _result(self, search: Search, settled: Outcome | None = None) -> Result:
        """Make the `Result` of a search as it stands."""
        evaluator = self._evaluator
        statics = evaluator.placement, evaluator.signature
        operands = self._plan, search, jax.device_get(settled)
        with evaluator.computing():
            if evaluator.placement.mesh is None:
                answer = jax.device_put(_finalise.on_host(_finalise.report, statics, *operands))
            else:
                answer = _finalise.compiled(_finalise.report, *statics)(*operands)
            answer = answer._replace(result=_assembly.trimmed(answer.result))
        with evaluator.placing():
            return _assembly.combined(evaluator.complete(answer), self._spec, self._call.num_starts)

    def _cut_short(self, result: Result, reason: Status) -> Result:
        with self._evaluator.placing():
            return _assembly.cut_short(result, reason, self._has_given_up)

    def _warn(self, reason: Status) -> None:
        if self._call.is_stepwise:
            return
        if self._pressed.is_set():
            _checks.warn("The search was interrupted; this is the best result so far.")
        elif reason == Status.OUT_OF_TIME:
            _checks.warn("max_time has passed; this is the best result so far.")
