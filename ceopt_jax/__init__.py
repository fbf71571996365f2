"""The Cross-Entropy method for non-convex, constrained optimisation, in JAX."""

from ._adaptive import Adaptive
from ._classic import Classic
from ._evaluation import Evaluation
from ._history import History
from ._host import on_host
from ._lagrangian import Penalty
from ._minimize import maximize, minimize
from ._optimizer import Optimizer
from ._result import Result
from ._status import Status
from ._stopping import Stop
from ._variables import Box, Choice, Integer

__version__ = "0.1.0"

__all__ = [
    "Adaptive",
    "Box",
    "Choice",
    "Classic",
    "Evaluation",
    "History",
    "Integer",
    "Optimizer",
    "Penalty",
    "Result",
    "Status",
    "Stop",
    "maximize",
    "minimize",
    "on_host",
]
