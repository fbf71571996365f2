"""Markdown tables of stored results."""

from collections import defaultdict
from collections.abc import Iterable
from statistics import median

from .. import tables
from .plan import SOLVERS, SUITES
from .results import Results, Run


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
    def row(solver: str) -> dict[str, str]:
        scores = {
            SUITES[suite].title: score(runs.get(solver, [])) for suite, runs in results.items()
        }
        return {"Solved, and false successes": solver, **scores}

    return tables.markdown(list(map(row, SOLVERS)))


def _details(by_solver: dict[str, list[Run]]) -> str:
    rows = [
        {
            "Solver": solver,
            "Solved, and false successes": score(runs),
            "Feasible": _share([run.is_feasible for run in runs]),
            "Right, doubted": _share([run.is_doubted for run in runs if run.solved]),
            "False, doubted": _share([run.is_doubted for run in runs if run.is_false_success]),
            "Median evaluations to solve": _median_to_solve(runs),
            "Median evaluations used": f"{median(run.evaluations for run in runs):,.0f}",
            "Unsolved (runs)": _unsolved(runs),
        }
        for solver, runs in by_solver.items()
    ]
    return tables.markdown(rows)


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
