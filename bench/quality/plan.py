"""Which solvers run on which suite, and with how many keys."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from . import suites
from .jobs import everyday, held_out, mixed

ADAPTIVE = ("adaptive", "adaptive_no_polish")
OURS = (*ADAPTIVE, "classic")
SCIPY = ("differential_evolution", "dual_annealing")
USUAL = (*OURS, *SCIPY, "pycma")
CONSTRAINED = ("differential_evolution", "pycma", "slsqp")
SOLVERS = (*USUAL, "slsqp")
DEFAULT_KEYS = 10

# What our solvers are told: nothing, or the task's budget.
StopRule = Literal["default", "budget"]


@dataclass(frozen=True)
class Suite:
    title: str
    tasks: Callable[[], list[suites.Task]] | None  # None for COCO's, which JAX cannot trace
    solvers: tuple[str, ...] = USUAL
    stop_rule: StopRule = "budget"
    in_float32: bool = False  # for our solvers; the peers always get float64
    # A peer takes 0.1 to 0.4 ms an evaluation, and a run that fails spends the whole budget.
    fewer_keys: dict[str, int] = field(default_factory=dict)


def _of_jobs(title: str, tasks: Callable[[], list[suites.Task]], in_float32: bool = False) -> Suite:
    solvers, peers_keys = ("adaptive", *CONSTRAINED), dict.fromkeys(CONSTRAINED, 3)
    return Suite(title, tasks, solvers, "default", in_float32, peers_keys)


SUITES = {
    "held-out": _of_jobs("Held out, float32", held_out.tasks, in_float32=True),
    "everyday": _of_jobs("Everyday jobs", everyday.for_checking),
    "everyday-tuning": _of_jobs("Everyday jobs for tuning", everyday.for_tuning),
    "mixed": _of_jobs("Mixed-integer designs", mixed.jobs),
    "functions": Suite(
        "24 functions", suites.functions, stop_rule="default", fewer_keys=dict.fromkeys(SCIPY, 3)
    ),
    "cec2006": Suite(
        "CEC 2006",
        suites.cec2006,
        (*OURS, *CONSTRAINED),
        fewer_keys=dict.fromkeys((*CONSTRAINED, "classic", "adaptive_no_polish"), 1)
        | {"adaptive": 3},
    ),
    "cec2006default": Suite(
        "CEC 2006, default budget",
        suites.cec2006,
        ADAPTIVE,
        stop_rule="default",
        fewer_keys=dict.fromkeys(ADAPTIVE, 1),
    ),
    # Key k runs instance k + 1.
    "bbob": Suite(
        "COCO bbob, 10-D", None, fewer_keys=dict.fromkeys(USUAL, 3) | dict.fromkeys(SCIPY, 1)
    ),
    "bbob-constrained": Suite(
        "COCO bbob-constrained, 5-D",
        None,
        (*ADAPTIVE, *CONSTRAINED),
        fewer_keys=dict.fromkeys(SOLVERS, 1) | {"adaptive": 3},
    ),
}
