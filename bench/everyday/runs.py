"""Runs of a solver on a job, and their storage: one file per solver and precision."""

import json
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from .job import Job
from .solvers import SOLVERS

_DIRECTORY = Path(__file__).parents[1] / "results" / "everyday"


@dataclass(frozen=True)
class Run:
    key: int
    solved: bool
    success: bool
    message: str
    value: float
    evaluations: int
    seconds: float  # after compiling
    first_seconds: float  # of the job's first call, whatever its key

    @property
    def is_doubted(self) -> bool:
        return " But " in self.message


def measure(solver: str, job: Job, keys: range) -> list[Run]:
    """The first key runs twice, so that every key has a time after compiling."""
    solve, runs, first_seconds = SOLVERS[solver](job), [], None
    for key in (keys[0], *keys):
        began = time.perf_counter()
        x, value, evaluations, success, message = solve(key)
        seconds = time.perf_counter() - began
        if first_seconds is None:
            first_seconds = seconds
            continue
        solved = job.is_solved(x)
        runs.append(Run(key, solved, success, message, value, evaluations, seconds, first_seconds))
    return runs


def load(name: str) -> dict[str, list[Run]]:
    """By job; none if nothing is stored under this name."""
    path = _DIRECTORY / f"{name}.json"
    stored = json.loads(path.read_text()) if path.exists() else {}
    return {job: [Run(**run) for run in runs] for job, runs in stored.items()}


def save(name: str, job: Job, runs: list[Run]) -> None:
    """These replace the job's earlier runs."""
    _DIRECTORY.mkdir(parents=True, exist_ok=True)
    content = load(name) | {job.name: runs}
    (_DIRECTORY / f"{name}.json").write_text(json.dumps(content, indent=1, default=asdict))
