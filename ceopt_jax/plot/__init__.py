"""Pictures of a search. They need matplotlib, which the `plot` extra installs.

Each function draws on the axes that it is given, or on a new figure, and returns them.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("ceopt_jax.plot needs matplotlib. Run `pip install matplotlib`") from error

from ._convergence import convergence
from ._fit import fit
from ._front import front
from ._path import path
from ._starts import starts
from ._trials import trials

__all__ = ["convergence", "fit", "front", "path", "starts", "trials"]
