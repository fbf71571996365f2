"""The examples of the CEopt paper, with reference optima.

Examples:
    >>> from ceopt_jax import problems
    >>> problem = problems.get("himmelblau")
    >>> float(problem.fun(problem.x_optimum))
    0.0
"""

from ._catalogue import FUNCTIONS, get, names
from ._fourbar import fourbar
from ._problem import Problem

__all__ = ["FUNCTIONS", "Problem", "fourbar", "get", "names"]
