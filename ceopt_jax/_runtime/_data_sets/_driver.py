"""Runs `ce.map` a block at a time. Between blocks it reports, saves and stops."""

import contextlib
import threading
import time
from collections.abc import Iterator

import numpy as np

from ..._base import _checks
from ..._base._status import Status
from ..._results._result import Result
from .._interrupts import deferring_interrupt
from .._progress import Progress
from ._blocks import BlockSolver
from ._checkpoint import MapCheckpoint
from ._data_set import DataSet
from ._results import Results


def solve_all(
    solver: BlockSolver,
    data: DataSet,
    checkpoint: MapCheckpoint | None,
    shows_progress: bool | None,
    deadline: float,
) -> Result:
    """Solve all problems, or those that are done by Ctrl-C or by the `deadline`."""
    results, total = Results(solver.kinds, data.count, data.wanted), len(data.wanted)
    pressed, progress = threading.Event(), Progress(shows_progress, total, "problems")
    try:
        with contextlib.closing(progress), deferring_interrupt(pressed):
            for _ in _blocks(solver, data, results, checkpoint):
                is_last = results.done == total or pressed.is_set() or time.monotonic() >= deadline
                if progress.is_due(is_last):
                    progress.show(results.done)
                if checkpoint:
                    checkpoint.save_if_due(results, is_last)
                if is_last:
                    break
    except BaseException as error:  # a second Ctrl-C, or data that cannot be read
        if results.done:
            if checkpoint:
                checkpoint.save_if_due(results, is_last=True)
            vars(error)["partial_result"] = results.result(Status.INTERRUPTED)
            error.add_note("The results so far are this exception's partial_result.")
        raise
    if results.done < total:
        cause = "The map was interrupted" if pressed.is_set() else "max_time has passed"
        _checks.warn(f"{cause}; {results.done:,} of {total:,} problems are done.")
    return results.result(Status.INTERRUPTED if pressed.is_set() else Status.OUT_OF_TIME)


def _blocks(
    solver: BlockSolver, data: DataSet, results: Results, checkpoint: MapCheckpoint | None
) -> Iterator[None]:
    """Add one block after another to the `results`, and pause after each."""

    def rows_from(start: int) -> np.ndarray:
        return data.wanted[start : start + solver.size]

    while len(rows := rows_from(results.done)):
        solved = results.by_name(solver.begin(data.read(rows, solver.size)), len(rows))
        saved = checkpoint.resume(solved) if checkpoint and not results.done else None
        results.add(saved or solved)
        # A resumed map solves one more block in any case, so that a short `max_time` gets on.
        if not saved or results.done == len(data.wanted):
            yield
