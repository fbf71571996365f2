"""Markdown tables of stored results."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import median

from .plan import SOLVERS, SUITES
from .results import Results, Run
from .suites import MAX_VIOLATION


def markdown(results: Results) -> str:
    sections = [_summary(results)]
    for suite, by_solver in results.items():
        sections += [f"### {SUITES[suite].title}", _details(by_solver)]
    sections.append(
        "A peer's run, and any run on bbob, ends as soon as it has solved its problem. "
        "Elsewhere, our runs count as solved only when they end."
    )
    return "\n\n".join(sections)


def score(runs: list[Run]) -> str:
    """The share solved, and how many runs claimed a success that they did not have."""
    solved = _share([run.solved for run in runs])
    if all(run.claimed_success is None for run in runs):
        return solved
    return f"{solved}, {sum(run.is_false_success for run in runs)} false"


def _summary(results: Results) -> str:
    rows = [
        [solver, *(score(by_solver.get(solver, [])) for by_solver in results.values())]
        for solver in SOLVERS
    ]
    return _table(
        ["Solved, and false successes", *(SUITES[suite].title for suite in results)], rows
    )


def _details(by_solver: dict[str, list[Run]]) -> str:
    header = [
        "Solver",
        "Solved, and false successes",
        "Feasible",
        "Median evaluations to solve",
        "Median evaluations used",
        "Unsolved (runs)",
    ]
    rows = [
        [
            solver,
            score(runs),
            _share([run.violation <= MAX_VIOLATION for run in runs]),
            _median_to_solve(runs),
            f"{median(run.evaluations for run in runs):,.0f}",
            _unsolved(runs),
        ]
        for solver, runs in by_solver.items()
    ]
    return _table(header, rows)


def _unsolved(runs: list[Run]) -> str:
    misses = _by_problem(run for run in runs if not run.solved)
    return ", ".join(f"{problem} ({len(missed)})" for problem, missed in misses.items()) or "none"


def _by_problem(runs: Iterable[Run]) -> dict[str, list[Run]]:
    grouped = defaultdict(list)
    for run in runs:
        grouped[run.problem].append(run)
    return grouped


def _median_to_solve(runs: list[Run]) -> str:
    costs = [run.solved_at for run in runs if run.solved]
    return f"{median(costs):,.0f}" if costs else "-"


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)}/{len(flags)} ({sum(flags) / len(flags):.1%})" if flags else "-"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
