"""The progress bar, and the warning of a default budget that would take long."""

import sys
import time
import warnings
from typing import TYPE_CHECKING

from .._base import _checks, _limits
from .._results._result import Result
from .._search._plan import Plan

_QUIET_SECONDS = 2.0
_LONG_SECONDS = 600
_SLICES_TO_JUDGE = 8  # since the first few compile
if TYPE_CHECKING:
    from tqdm import tqdm


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def expected_evals(plan: Plan) -> int | None:
    """Return the evaluations of a search that will run to its limit.

    Any other may end long before.
    """
    runs_to_limit = plan.method in ("Grid", "Surrogate") or (plan.has_restarts and plan.repeats)
    is_finite = plan.limits.last_iteration < _limits.MAX_ITERATIONS
    return plan.most_evals if runs_to_limit and is_finite else None


class Progress:
    """A progress bar that counts `unit` up to a `total`, if that is known.

    `wanted=None` shows the bar only to someone who is watching a run that takes a while.
    """

    def __init__(self, wanted: bool | None, total: int | None, unit: str) -> None:
        self._is_enabled = _is_interactive() if wanted is None else wanted
        self._delay = _QUIET_SECONDS if wanted is None else 0.0
        self._total, self._unit = total, unit
        self._due: float | None = None
        self._bar: tqdm | None = None

    def is_due(self, is_last: bool) -> bool:
        """Say whether the bar is to be shown now.

        Asked after each slice. The wait begins after the first, which is mostly compilation.
        """
        if self._due is None:
            self._due = time.monotonic() + self._delay
        if self._bar is not None:
            return True
        return self._is_enabled and time.monotonic() >= self._due and not (is_last and self._delay)

    def show(self, count: int, note: str = "") -> None:
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets a text bar
                from tqdm.auto import tqdm
            self._bar = tqdm(
                initial=count,
                desc="ceopt",
                unit=f" {self._unit}",
                dynamic_ncols=True,
                total=self._total,
            )
        self._bar.n, self._bar.total = count, self._total
        self._bar.set_postfix_str(note)

    def show_search(self, result: Result, running: int) -> None:
        """Show the evaluations and the best point so far. A search that has ended fills the bar."""
        self._total = self._total if running else int(result.nfev)
        best = f"best={float(result.fun):.6g}, violation={float(result.maxcv):.2g}"
        self.show(int(result.nfev), f"{best}, running={running}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Forecast:
    """Warns early if the default budget would take very long.

    `budget` is the default one, or `None` if the user has set a limit.
    """

    def __init__(self, budget: int | None) -> None:
        self._budget = budget
        self._seconds: list[float] = []

    def note(self, known_seconds: float | None, slice_seconds: float) -> None:
        """Take in the seconds for one point, as the evaluator knows them and by the last slice."""
        if self._budget is None:
            return
        self._seconds.append(slice_seconds)
        if known_seconds is None and len(self._seconds) < _SLICES_TO_JUDGE:
            return
        each = min(self._seconds) if known_seconds is None else known_seconds
        budget, self._budget = self._budget, None
        if (total := each * budget) > _LONG_SECONDS:
            wait = f"{total / 3600:,.1f} hours" if total > 7200 else f"{total / 60:.0f} minutes"
            _checks.warn(
                f"An evaluation takes {each:.2g} s, so the default budget of {budget:,} may take "
                f"{wait}. To choose, pass stop=ce.Stop(max_evals=...) or ce.Stop(max_time=...)."
            )
