"""What every part of a search knows of the problem."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import STATIC
from .._constraints import _tolerance
from .._constraints._projection import Projection
from .._space._domain import Domain


class Tolerances(NamedTuple):
    """The tolerances of a `Stop`, fitted to one problem."""

    atol: Array
    rtol: Array
    tests_sigma: Array  # whether either is above zero
    atol_share: Array  # of a variable's own size, which caps the default atol; infinite otherwise
    ftol: Array
    unit: Array  # the 1 of `ftol * max(1, |f|)`; 0 for the default ftol
    ctol: Array
    is_ctol_absolute: Array  # as one from the user is


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Setting:
    domain: Domain
    tolerances: Tolerances
    num_ineq: int = field(default=0, metadata=STATIC)
    num_eq: int = field(default=0, metadata=STATIC)
    projection: Projection | None = None

    @property
    def num_constraints(self) -> int:
        return self.num_ineq + self.num_eq

    @property
    def is_ineq(self) -> np.ndarray:
        return np.arange(self.num_constraints) < self.num_ineq

    @property
    def eps(self) -> float:
        """The machine epsilon of the points, which may be coarser than that of the values."""
        return float(jnp.finfo(self.domain.point_dtype).eps)

    def allowed_violations(self, scales: Array, rounding: Array | None = None) -> Array:
        """Return the violation that each constraint is allowed. An equality gets its `rounding`."""
        ctol = self.tolerances.ctol
        allowed = ctol * jnp.minimum(scales, 1)
        if rounding is not None:
            allowed = jnp.maximum(allowed, jnp.where(self.is_ineq, 0, rounding))
        return jnp.where(self.tolerances.is_ctol_absolute, ctol, allowed)

    def rounding(self, x: Array, jacobian: Array) -> Array:
        return _tolerance.rounding(self.domain, x, jacobian, self.tolerances.ctol)
