"""Tuning at 50 and 200 evaluations, beside Optuna's samplers, CatCMAwM and random search.

The wide tuners are for four rounds of 64: `--tuner ours-wide tpe-wide --budget 256`.

Runs are stored, and a later call makes only those that are missing. Delete a tuner's file to make
its runs again.
"""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..hardware import hardware
from ..quality.runner import processes
from ..tables import markdown
from . import tasks
from .pairs import lower
from .tuners import TUNERS, run

FOLDER = Path(__file__).parents[1] / "results" / "tuning"
BUDGETS, OURS = (50, 200, 256), ("ours", "sampler", "ours-wide")
Job = tuple[str, int, int]  # a group of runs, a function of bbob-mixint, and a key
Stored = dict[str, list[float]]  # by job and budget, the loss and the seconds


def jobs(suite: str, keys: int) -> list[Job]:
    """On bbob-mixint, the key is the instance too."""
    if suite == "mixint":
        groups = [f"bbob-mixint, {size}-D" for size in (5, 10)]
        return [(name, i, key + 1) for name in groups for i in range(1, 25) for key in range(keys)]
    real = tasks.FOR_TUNING if suite == "for-tuning" else tasks.REPORTED
    return [(name, 0, key) for name in real for key in range(keys)]


def stored(tuner: str) -> Stored:
    path = FOLDER / f"{tuner}.runs.json"
    return json.loads(path.read_text()) if path.exists() else {}


def complete(tuner: str, all_jobs: list[Job], budgets: list[int], workers: int) -> None:
    runs = stored(tuner)
    missing = [job for job in all_jobs if any(str((job, evals)) not in runs for evals in budgets)]
    FOLDER.mkdir(parents=True, exist_ok=True)
    with processes(workers, float64=False) as pool:
        for job, scores in zip(
            missing, pool.map(partial(run, tuner, budgets), missing), strict=True
        ):
            runs |= {str((job, evals)): score for evals, score in zip(budgets, scores, strict=True)}
            (FOLDER / f"{tuner}.runs.json").write_text(json.dumps(runs))


def report(ours: str, all_jobs: list[Job]) -> str:
    """Each comparison takes the pairs that both tuners have run."""
    our_runs = stored(ours)
    peers = {name: runs for name in TUNERS if name not in OURS and (runs := stored(name))}
    groups = {name: [job for job in all_jobs if job[0] == name] for name, *_ in all_jobs}
    rows = []
    for group, members in (groups | {"all": all_jobs}).items():
        for budget in BUDGETS:
            row: dict[str, Any] = {"Task": group, "Evaluations": budget}
            for peer, theirs in peers.items():
                names = [
                    name
                    for job in members
                    if (name := str((job, budget))) in our_runs.keys() & theirs
                ]
                row[f"Lower than {peer}"] = row[f"Median CPU seconds: {ours}, {peer}"] = ""
                if names:
                    a, b = (np.array([runs[name] for name in names]) for runs in (our_runs, theirs))
                    row[f"Lower than {peer}"] = f"{lower(a[:, 0], b[:, 0])} of {len(names)}"
                    seconds = f"{np.median(a[:, 2]):.2f}, {np.median(b[:, 2]):.2f}"
                    row[f"Median CPU seconds: {ours}, {peer}"] = seconds
            if any(row[f"Lower than {peer}"] for peer in peers):
                rows.append(row)
    return markdown(rows)


def first_runs(tuners: list[str], task: str, budget: int) -> str:
    """Each in a new process, so that compiling counts. Unset JAX_COMPILATION_CACHE_DIR for this."""
    rows = []
    for tuner in tuners:
        with processes(1, float64=False) as pool:
            _, wall, cpu = pool.submit(run, tuner, [budget], (task, 0, 0)).result()[0]
        rows.append({"Tuner": tuner, "Seconds": f"{wall:.1f}", "CPU seconds": f"{cpu:.1f}"})
    return markdown(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.tuning", description=__doc__)
    parser.add_argument("--tuner", nargs="*", choices=TUNERS, default=["ours", "tpe"])
    parser.add_argument("--suite", choices=["real", "for-tuning", "mixint"], default="real")
    parser.add_argument("--keys", type=int, default=27)
    parser.add_argument("--budget", type=int, nargs="+", choices=BUDGETS, default=[50, 200])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--first-run", choices=tasks.REPORTED, help="time a first run on this task")
    options = parser.parse_args()
    if options.first_run:
        print(first_runs(options.tuner, options.first_run, options.budget[0]))
    else:
        all_jobs = jobs(options.suite, options.keys)
        for tuner in options.tuner:
            complete(tuner, all_jobs, options.budget, options.workers)
        for ours in filter(stored, OURS):
            print(f"{ours}\n\n{report(ours, all_jobs)}\n")
    print(hardware())


if __name__ == "__main__":
    main()
