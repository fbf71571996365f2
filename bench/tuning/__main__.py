"""Tuning at 50 and 200 evaluations, beside Optuna's default sampler, CatCMAwM and random search."""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..quality.runner import processes
from ..tables import markdown
from ..timing import hardware
from . import tasks
from .tuners import BUDGETS, TUNERS, run

FOLDER = Path(__file__).parents[1] / "results" / "tuning"
Job = tuple[str, int, int]  # a group of runs, a function of bbob-mixint, and a key


def jobs(is_for_tuning: bool) -> list[Job]:
    """On bbob-mixint, the key is the instance too."""
    instances, keys = ((11,), 4) if is_for_tuning else ((1, 2), 8)
    synthetic = [
        (f"bbob-mixint, {size}-D", function, instance)
        for size in (5, 10)
        for function in range(1, 25)
        for instance in instances
    ]
    real = tasks.FOR_TUNING if is_for_tuning else tasks.REPORTED
    return synthetic + [(name, 0, key) for name in real for key in range(keys)]


def report(all_jobs: list[Job], scores: dict[str, np.ndarray]) -> str:
    """Each array of `scores` is jobs x budgets x (loss, seconds)."""
    names = np.array([job[0] for job in all_jobs])
    groups = {name: names == name for name in dict.fromkeys(names)}
    groups["all real tasks"] = np.array([job[1] == 0 for job in all_jobs])
    rows = []
    for group, own in groups.items():
        for index, budget in enumerate(BUDGETS):
            row: dict[str, Any] = {"Task": group, "Evaluations": budget, "Runs": int(own.sum())}
            ours = scores["ours"][own, index, 0]
            for peer in list(scores)[1:]:
                theirs = scores[peer][own, index, 0]
                lower, tied = np.mean(ours < theirs), np.mean(ours == theirs)
                row[f"Lower than {peer} (tied)"] = f"{lower:.0%} ({tied:.0%})"
            seconds = (f"{np.median(table[own, index, 1]):.2f}" for table in scores.values())
            rows.append(row | {f"Median seconds: {', '.join(scores)}": ", ".join(seconds)})
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.tuning", description=__doc__)
    parser.add_argument("--tuner", nargs="*", choices=TUNERS, default=list(TUNERS))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--for-tuning", action="store_true", help="the tasks that are not reported")
    options = parser.parse_args()
    all_jobs, folder = jobs(options.for_tuning), FOLDER / ("tuning" if options.for_tuning else "")
    folder.mkdir(parents=True, exist_ok=True)
    for tuner in options.tuner:
        with processes(options.workers, float64=False) as pool:
            scores = list(pool.map(partial(run, tuner), all_jobs, chunksize=4))
        (folder / f"{tuner}.json").write_text(json.dumps(scores))
    paths = {tuner: folder / f"{tuner}.json" for tuner in TUNERS}
    stored = {name: np.array(json.loads(p.read_text())) for name, p in paths.items() if p.exists()}
    if "ours" in stored:
        print(f"{report(all_jobs, stored)}\n\n{hardware()}")


if __name__ == "__main__":
    main()
