"""The parts of the speed benchmark. Each returns the rows of a table, as dictionaries."""

from collections.abc import Callable
from typing import Any

import jax

from . import edits, fresh_process, minima, portfolio

Rows = list[dict[str, Any]]


def _in_float64(measure: Callable[[], Rows]) -> Rows:
    if jax.default_backend() == "tpu":  # which has none
        return []
    jax.config.update("jax_enable_x64", True)
    try:
        return measure()
    finally:
        jax.config.update("jax_enable_x64", False)


def many_minima(repeats: int) -> Rows:
    """Default eager calls in float64, once compiled: the runs solved, and their median seconds."""
    return _in_float64(lambda: [minima.measure(problem) for problem in minima.problems()])


def first_call(repeats: int) -> Rows:
    """CPU seconds in a new process, compilation included."""
    times = fresh_process.first_calls(repeats)
    peer = times["evosax CMA-ES"]
    return [{"call": name, "seconds": time, "ratio": time / peer} for name, time in times.items()]


def after_an_edit(repeats: int) -> Rows:
    """Seconds after an edit of the objective: the median of five edits in one process."""
    return [edits.measure()]


def variables(repeats: int) -> Rows:
    """A portfolio in float64 with the defaults, compiling included, at ten times the variables."""
    return [portfolio.measure(size) for size in (300, 3000)]


SECTIONS = {
    section.__name__: section for section in (first_call, after_an_edit, many_minima, variables)
}
