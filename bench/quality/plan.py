"""Which solvers run on which suite, and with how many keys."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from . import fits, large, suites

ADAPTIVE = ("adaptive", "adaptive_no_polish")
OURS = (*ADAPTIVE, "classic")
SCIPY = ("differential_evolution", "dual_annealing")
USUAL = (*OURS, *SCIPY, "pycma")
# Called once, as a user would, and so with a claim of success of their own.
FITTERS = ("differential_evolution_once", "curve_fit")
CONSTRAINED = ("differential_evolution", "pycma", "slsqp")
SOLVERS = (*USUAL, "slsqp", *FITTERS)
DEFAULT_KEYS = 10

# What our solvers are told: nothing, the task's budget, or its target.
StopRule = Literal["default", "budget", "target"]


@dataclass(frozen=True)
class Suite:
    title: str
    tasks: Callable[[], list[suites.Task]] | None  # None for COCO's, which JAX cannot trace
    solvers: tuple[str, ...] = USUAL
    stop_rule: StopRule = "budget"
    float64: bool = True
    # Without this, our runs keep no history, and count as solved only when they end.
    has_course: bool = True
    # A peer takes 0.1 to 0.4 ms an evaluation, and a run that fails spends the whole budget.
    fewer_keys: dict[str, int] = field(default_factory=dict)


SUITES = {
    "functions": Suite(
        "24 functions", suites.functions, stop_rule="default", fewer_keys=dict.fromkeys(SCIPY, 3)
    ),
    "functions32": Suite(
        "24 functions, float32", suites.functions32, OURS, stop_rule="default", float64=False
    ),
    "functions10k": Suite(
        "24 functions, 10,000 evaluations",
        suites.functions10k,
        fewer_keys=dict.fromkeys((*SCIPY, "pycma"), 3),
    ),
    "cec2006": Suite(
        "CEC 2006",
        suites.cec2006,
        (*OURS, *CONSTRAINED),
        has_course=False,
        fewer_keys=dict.fromkeys((*CONSTRAINED, "classic", "adaptive_no_polish"), 1)
        | {"adaptive": 3},
    ),
    "cec2006default": Suite(
        "CEC 2006, default budget",
        suites.cec2006,
        ADAPTIVE,
        stop_rule="default",
        has_course=False,
        fewer_keys=dict.fromkeys(ADAPTIVE, 1),
    ),
    "large": Suite(
        "50 to 200 variables",
        large.tasks,
        (*ADAPTIVE, *CONSTRAINED),
        has_course=False,
        fewer_keys=dict.fromkeys(SOLVERS, 1),
    ),
    "large32": Suite(
        "50 to 200 variables, float32",
        large.tasks32,
        ("adaptive",),
        float64=False,
        has_course=False,
        fewer_keys={"adaptive": 1},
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
    "fits": Suite(
        "Curve fits",
        fits.tasks,
        ("adaptive", *FITTERS),
        stop_rule="default",
        fewer_keys=dict.fromkeys(SOLVERS, 2),
    ),
    "fits32": Suite(
        "Curve fits, float32",
        fits.tasks,
        ("adaptive",),
        stop_rule="default",
        float64=False,
        fewer_keys={"adaptive": 2},
    ),
    "scaling": Suite(
        "Ellipsoid 40-D, sphere 1,000-D",
        suites.scaling,
        (*OURS, "pycma"),
        stop_rule="target",
        has_course=False,
        fewer_keys={"pycma": 3},
    ),
}
