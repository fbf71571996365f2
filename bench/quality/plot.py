"""The share of runs solved against evaluations, a panel per suite."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from .plan import OURS, SOLVERS, SUITES
from .results import Results

PATH = Path(__file__).parents[1] / "results" / "quality.png"

_COLOURS = {solver: f"C{index}" for index, solver in enumerate(SOLVERS)}


def draw(results: Results, path: Path = PATH) -> None:
    results = {suite: runs for suite, runs in results.items() if SUITES[suite].has_course}
    if not results:
        return
    columns = min(3, len(results))
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(max(8, 4 * columns), 3.2 * rows + 0.4), layout="constrained")
    lines = {}
    for panel, (suite, by_solver) in enumerate(results.items(), start=1):
        axes = figure.add_subplot(rows, columns, panel)
        last = max(run.evaluations for runs in by_solver.values() for run in runs)
        for solver, runs in by_solver.items():
            costs = sorted(run.solved_at for run in runs if run.solved)
            shares = np.arange(len(costs) + 1) / len(runs)
            (lines[solver],) = axes.step(
                [1, *costs, last],
                [*shares, shares[-1]],
                where="post",
                color=_COLOURS[solver],
                linewidth=2.2 if solver in OURS else 1.4,
            )
        axes.set(title=SUITES[suite].title, xlabel="Evaluations", ylabel="Runs solved")
        axes.set(xscale="log", xlim=(last / 2000, last * 1.1), ylim=(-0.02, 1.02))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(alpha=0.3)
    shown = [solver for solver in SOLVERS if solver in lines]
    handles = [lines[solver] for solver in shown]
    figure.legend(handles, shown, loc="outside lower center", ncols=len(shown), frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
