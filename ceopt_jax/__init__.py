"""The Cross-Entropy method for non-convex, constrained optimisation, in JAX."""

import importlib
from types import ModuleType

from ._api import _pickles
from ._api._least_squares import least_squares
from ._api._map import map as map
from ._api._minimize import maximize, minimize
from ._api._optimizer import Optimizer
from ._base._status import Status
from ._constraints._lagrangian import Penalty
from ._fronts._pareto import pareto
from ._methods._adaptive import Adaptive
from ._methods._classic import Classic
from ._methods._grid import Grid
from ._methods._local import Local
from ._methods._planner import Planner
from ._methods._surrogate._screening import Surrogate
from ._objective._evaluation import Evaluation
from ._objective._host._function import on_host
from ._planning._stop import Stop
from ._results._result import Result
from ._results._trials import Trials
from ._search._history import History
from ._space._fidelity import Fidelity
from ._space._variables import Box, Choice, Integer

__version__ = "0.5.0"

# `map` is left out, so that `import *` does not hide Python's own.
__all__ = [
    "Adaptive",
    "Box",
    "Choice",
    "Classic",
    "Evaluation",
    "Fidelity",
    "Grid",
    "History",
    "Integer",
    "Local",
    "Optimizer",
    "Penalty",
    "Planner",
    "Result",
    "Status",
    "Stop",
    "Surrogate",
    "Trials",
    "least_squares",
    "maximize",
    "minimize",
    "on_host",
    "pareto",
]

_pickles.keep_loading(__name__, [globals()[name] for name in __all__])


def __getattr__(name: str) -> ModuleType:
    """Load `ce.plot` and the like when they are first used, since some need other packages."""
    if name in ("compat", "optuna", "plot", "problems", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
