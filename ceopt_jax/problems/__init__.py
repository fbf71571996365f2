"""The examples of the CEopt paper, with reference optima.

Besides the 24 `FUNCTIONS` of two variables there are these:

| Name | A point | `details` |
|---|---|---|
| `wells`, `peaks`, `nonsmooth` | 1, 2 and 2 coordinates | |
| `oscillator` | frequency, damping ratio, y(0), y'(0) | `data_time`, `data`, `time`, `model` |
| `fourbar` | two lengths, three angles in degrees | `curve`, `target` |
| `truss` | ten areas in m^2 | `frequencies_hz`, `nodes`, `bars` (pairs of rows of `nodes`) |
| `pid` | three gains, two orders | `max_cart_travel`, `time`, `angle`, `cart_position`, `force` |
| `sindy` | 10 x 3 coefficients, flattened by columns | see below |

The details of `sindy` are `coefficients` (thresholded), `thresholds` and the names of their rows,
`terms`; the measured `states` and `derivatives`; and the derivatives that the `model` predicts.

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
