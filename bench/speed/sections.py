"""The parts of the speed benchmark. Each returns the rows of a table, as dictionaries."""

from collections.abc import Callable
from typing import Any

import jax

from ..timing import interleaved
from . import contestants, edits, fresh_process, many_problems, minima, portfolio
from .contestants import Run, Shape

Rows = list[dict[str, Any]]

BATCH = Shape(1024, 100, 10, 15)


def rates(shape: Shape, runs: dict[str, Run], repeats: int) -> dict[str, float]:
    """Millions of evaluations a second."""
    return {
        name: shape.evaluations / 1e6 / time for name, time in interleaved(runs, repeats).items()
    }


def _race(
    label: str, shape: Shape, ours: Run, peers: dict[str, Run], repeats: int, **others: Run
) -> dict[str, Any]:
    measured = rates(shape, {"ours": ours, **peers, **others}, repeats)
    ours_rate = measured.pop("ours")
    return {
        "method": label,
        "starts x samples x variables": str(shape),
        "ours": ours_rate,
        "ratio to best peer": ours_rate / max(measured[name] for name in peers),
        "others": ", ".join(f"{name} {rate:.3g}" for name, rate in measured.items()),
    }


def throughput(repeats: int) -> Rows:
    """Millions of evaluations a second on Rosenbrock."""

    def classic(label: str, shape: Shape, **others: Run) -> dict[str, Any]:
        return _race(
            label, shape, contestants.classic(shape), contestants.peers(shape), repeats, **others
        )

    limits = {
        "objective alone": contestants.objective_alone(BATCH),
    }
    cma_es = {"evosax CMA_ES": contestants.evosax("CMA_ES", BATCH)}
    first = classic("Classic", BATCH, **limits)
    few = BATCH._replace(
        starts=64, iterations=3
    )  # mutax would take minutes for as many as the others
    first["others"] += f", mutax {rates(few, {'mutax': contestants.mutax(few)}, 1)['mutax']:.2g}"
    return [
        first,
        classic("Classic", Shape(1, 100, 10, 2000)),
        classic("Classic", Shape(1, 16384, 100, 15)),
        _race("Adaptive, full", BATCH, contestants.adaptive(BATCH), cma_es, repeats),
        *_in_float64(lambda: classic("Classic, float64", BATCH)),
    ]


def _in_float64(measure: Callable[[], Rows]) -> Rows:
    if jax.default_backend() == "tpu":  # which has none
        return []
    jax.config.update("jax_enable_x64", True)
    try:
        return measure()
    finally:
        jax.config.update("jax_enable_x64", False)


def problems(repeats: int) -> Rows:
    """1,000 shifted copies of g06 in one vmap, against a loop of SciPy's differential_evolution."""
    rows = [many_problems.measure(repeats, polish) for polish in (None, False)]
    return [*rows, *_in_float64(lambda: [many_problems.measure(repeats, None)])]


def many_minima(repeats: int) -> Rows:
    """Default eager calls in float64, once compiled: the runs solved, and their median seconds."""
    return _in_float64(lambda: [minima.measure(problem) for problem in minima.problems()])


def first_call(repeats: int) -> Rows:
    """CPU seconds in a new process, compilation included."""
    times = fresh_process.first_calls(repeats)
    peer = times["evosax CMA-ES"]
    return [{"call": name, "seconds": own, "ratio": own / peer} for name, own in times.items()]


def after_an_edit(repeats: int) -> Rows:
    """Seconds after an edit of the objective: the median of five edits in one process."""
    return [edits.measure()]


def variables(repeats: int) -> Rows:
    """A portfolio in float64 with the defaults, compiling included, at ten times the variables."""
    return [portfolio.measure(size) for size in (300, 3000)]


SECTIONS = {
    section.__name__: section
    for section in (
        first_call,
        after_an_edit,
        many_minima,
        throughput,
        problems,
        variables,
    )
}
