"""The table of each job and of all together."""

from statistics import fmean, geometric_mean
from typing import Any

from ..tables import markdown
from .runs import Run


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)}/{len(flags)} ({fmean(flags):.0%})" if flags else "-"


def _row(job: str, solver: str, runs: list[Run]) -> dict[str, Any]:
    return {
        "Job": job,
        "Solver": solver,
        "Solved": _share([run.solved for run in runs]),
        "False successes": sum(run.success and not run.solved for run in runs),
        "Right, doubted": _share([run.is_doubted for run in runs if run.solved]),
        "Wrong, doubted": _share([run.is_doubted for run in runs if not run.solved]),
        "Evaluations": f"{geometric_mean(run.evaluations for run in runs):,.0f}",
        "First call, s": geometric_mean(run.first_seconds for run in runs),
        "Compiled, s": geometric_mean(run.seconds for run in runs),
    }


def report(names: list[str], stored: dict[str, dict[str, list[Run]]]) -> str:
    """`stored` is by solver, then by job. The totals cover the jobs that every solver has run."""
    stored = {solver: by_job for solver, by_job in stored.items() if by_job.keys() & names}
    rows = [
        _row(name, solver, by_job[name])
        for name in names
        for solver, by_job in stored.items()
        if name in by_job
    ]
    if not rows:
        return "No runs are stored."
    shared = [name for name in names if all(name in by_job for by_job in stored.values())]
    for solver, by_job in stored.items() if shared else ():
        rows.append(
            _row(f"All {len(shared)}", solver, [r for name in shared for r in by_job[name]])
        )
    text = f"{markdown(rows)}\n\nEvaluations and times are geometric means."
    if shared and len(stored) == 2:
        ratios = {
            name: fmean(run.seconds for run in stored["ours"][name])
            / fmean(run.seconds for run in stored["de"][name])
            for name in shared
        }
        worst = max(ratios, key=ratios.__getitem__)
        text += f" Our time over the peer's is {ratios[worst]:.2g} on the worst job, {worst}."
    return text
