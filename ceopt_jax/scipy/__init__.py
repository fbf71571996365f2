"""For SciPy's users: a `method=` for its `minimize`, and its constraints for ours."""

from ._constraints import constraints
from ._cross_entropy import cross_entropy

__all__ = ["constraints", "cross_entropy"]
