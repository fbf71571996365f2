"""The progress bar."""

import sys
import time
import warnings
from typing import Any

import numpy as np

from .._answer._result import Result

_QUIET_SECONDS = 2.0


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """`wanted=None` shows the bar only to someone who is watching a run that takes a while."""

    def __init__(self, wanted: bool | None, total: int | None) -> None:
        self._is_enabled = _is_interactive() if wanted is None else wanted
        self._delay = _QUIET_SECONDS if wanted is None else 0.0
        self._total = total
        self._due: float | None = None
        self._bar: Any = None

    def is_due(self, is_last: bool) -> bool:
        """Asked after each slice. The wait begins after the first, which is mostly compilation."""
        if self._due is None:
            self._due = time.monotonic() + self._delay
        if self._bar is not None:
            return True
        return self._is_enabled and time.monotonic() >= self._due and not (is_last and self._delay)

    def show(self, result: Result, running: int) -> None:
        nit = int(np.max(result.starts.nit))
        if self._bar is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets a text bar
                from tqdm.auto import tqdm
            self._bar = tqdm(total=self._total, initial=nit, desc="ceopt", dynamic_ncols=True)
        if not running:
            self._bar.total = nit
        self._bar.n = nit
        self._bar.set_postfix_str(
            f"best={float(result.fun):.6g}, violation={float(result.maxcv):.2g}, running={running}"
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
