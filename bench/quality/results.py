"""The outcome of a run, and its storage: one file per suite and solver."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from .plan import SUITES

DIRECTORY = Path(__file__).parents[1] / "results" / "quality"


@dataclass(frozen=True)
class Run:
    problem: str
    key: int
    solved_at: int | None  # evaluations until the problem was first solved
    evaluations: int
    value: float
    is_feasible: bool
    claimed_success: bool | None = None  # a peer that is restarted until it succeeds claims nothing
    is_doubted: bool = False  # its message says that there may be a better point

    @property
    def is_false_success(self) -> bool:
        return bool(self.claimed_success) and not self.solved

    @property
    def solved(self) -> bool:
        return self.solved_at is not None


Results = dict[str, dict[str, list[Run]]]  # by suite, then by solver


def save(suite: str, solver: str, runs: list[Run], seconds: float) -> None:
    DIRECTORY.mkdir(parents=True, exist_ok=True)
    content = {"seconds": seconds, "runs": [asdict(run) for run in runs]}
    _path(suite, solver).write_text(json.dumps(content, indent=1))


def load(suite: str, solver: str) -> list[Run]:
    """The stored runs; none if this pair has not been run."""
    path = _path(suite, solver)
    return [Run(**run) for run in json.loads(path.read_text())["runs"]] if path.exists() else []


def load_all() -> Results:
    by_suite = {
        name: {solver: runs for solver in suite.solvers if (runs := load(name, solver))}
        for name, suite in SUITES.items()
    }
    return {name: by_solver for name, by_solver in by_suite.items() if by_solver}


def _path(suite: str, solver: str) -> Path:
    return DIRECTORY / f"{suite}.{solver}.json"
