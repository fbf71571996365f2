"""Everyday jobs with default settings, beside SciPy's differential evolution (de)."""

import argparse
import sys

import jax

from ..hardware import hardware
from . import runs
from .jobs import HALVES, jobs
from .report import report
from .solvers import SOLVERS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.everyday", description=__doc__)
    parser.add_argument("--half", choices=HALVES, default="reported")
    parser.add_argument("--keys", type=int, default=5, help="runs of each job")
    parser.add_argument("--first-key", type=int, default=0)
    parser.add_argument(
        "--solver",
        choices=[*SOLVERS, "none"],
        help="run only this one; by default ours runs, and the peer where it has no stored runs",
    )
    parser.add_argument("--job", action="append", help="part of a name; may be repeated")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    if options.keys < 1:
        parser.error("--keys must be at least 1")
    jax.config.update("jax_enable_x64", not options.float32)

    chosen = [
        job for job in jobs(options.half) if any(part in job.name for part in options.job or [""])
    ]
    if not chosen:
        parser.error(f"no job in --half {options.half} matches {options.job}")
    keys = range(options.first_key, options.first_key + options.keys)
    files = {solver: f"{solver}.float{32 if options.float32 else 64}" for solver in SOLVERS}
    for job in chosen:
        for solver, file in files.items():
            is_due = solver == "ours" or job.name not in runs.load(file)
            if solver == options.solver or (options.solver is None and is_due):
                print(f"{job.name}: {solver}", file=sys.stderr, flush=True)
                runs.save(file, job, runs.measure(solver, job, keys))
    stored = {solver: runs.load(file) for solver, file in files.items()}
    print(report([job.name for job in chosen], stored), hardware(), sep="\n")


if __name__ == "__main__":
    main()
