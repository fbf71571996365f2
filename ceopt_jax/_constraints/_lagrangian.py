"""The augmented Lagrangian: its settings, and the terms that it adds to the objective.

Constraint values come as one array, inequalities first, with a row per constraint.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base import _checks
from .._base._trees import STATIC
from .._base._types import Validity


@dataclass(frozen=True)
class Penalty:
    """Settings of the augmented Lagrangian, which keeps a penalty and a multiplier per constraint.

    Samples are ranked by `f + sum_j t_j`. An equality adds `l h + p h^2 / 2`, for its multiplier
    `l` and penalty `p`; an inequality adds the term that `form` names.

    Args:
        form: `"max"`: as for an equality, with `h = max(g, -l / p)`. `"log"`: the paper's shifted
            barrier `-l s log(1 - g / s)` with `s = l / p`, continued by a parabola past `s / 2`.
        initial: The first penalty. `None` scales each from the spread of the first samples.
        factor: What a penalty is multiplied by when its violation does not fall. `None`: 4 for
            `Adaptive` and 100 for `Classic`.
        maximum: A cap on every penalty. `None`: as large as the dtype safely allows.
    """

    form: Literal["max", "log"] = "max"
    initial: float | None = None
    factor: float | None = None
    maximum: float | None = None

    def __post_init__(self) -> None:
        self._check()

    def _check(self) -> Validity:
        """Raise for a wrong setting. For traced ones, return whether they are right."""
        _checks.one_of("Penalty form", self.form, ("max", "log"))
        checks = [
            ("initial", lambda p: (p > 0) & (p < np.inf), "a positive, finite number"),
            ("factor", lambda p: (p >= 1) & (p < np.inf), "a finite number of at least 1"),
            ("maximum", lambda p: p > 0, "a positive number"),
        ]
        valid = _checks.all_hold(
            _checks.number(f"Penalty {name}", getattr(self, name), holds, expected)
            for name, holds, expected in checks
            if getattr(self, name) is not None
        )
        if self.initial is None or self.maximum is None:
            return valid
        message = "Penalty initial = {0} is above maximum = {1}"
        return valid & _checks.require(lambda a, b: a <= b, message, self.initial, self.maximum)


class Weights(NamedTuple):
    """The multiplier and the penalty of each constraint."""

    multipliers: Array
    penalties: Array  # unless the user set them, zero until they are scaled from the samples


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lagrangian:
    """A `Penalty` fitted to one problem. A zero `initial` stands for `None`."""

    form: str = field(metadata=STATIC)
    initial: Array
    factor: Array
    maximum: Array

    @classmethod
    def of(cls, penalty: Penalty, default_factor: float, dtype: np.dtype) -> "Lagrangian":
        given = (penalty.initial, penalty.factor, penalty.maximum)
        numbers = (
            _checks.cast(default if value is None else value, dtype)
            for value, default in zip(given, (0, default_factor, np.inf), strict=True)
        )
        return cls(penalty.form, *numbers)


def terms(
    form: str, weights: Weights, constraints: Array, is_ineq: np.ndarray
) -> tuple[Array, Array]:
    """Compute each constraint's term of the merit, and its slope: the next multiplier."""
    info = jnp.finfo(constraints.dtype)
    multipliers = weights.multipliers[:, None]
    penalties = jnp.maximum(weights.penalties, info.tiny)[:, None]
    is_ineq, shift = is_ineq[:, None], multipliers / penalties
    held = jnp.where(is_ineq & (constraints < -shift), -shift, constraints)
    value = held * (multipliers + penalties * held / 2)
    slope = multipliers + penalties * held
    if form == "max":
        return value, jnp.where(is_ineq & (constraints <= -shift), 0, slope)
    shift = jnp.maximum(shift, info.tiny)
    beyond = jnp.maximum(constraints - shift / 2, 0)
    ratio = jnp.clip(constraints / shift, -info.max, 0.5)
    barrier = 2 * beyond * (multipliers + penalties * beyond)
    barrier -= multipliers * shift * jnp.log1p(-ratio)
    barrier_slope = multipliers / (1 - ratio) + 4 * penalties * beyond
    return jnp.where(is_ineq, barrier, value), jnp.where(is_ineq, barrier_slope, slope)


def local_terms(weights: Weights, constraints: Array, is_ineq: np.ndarray) -> tuple[Array, Array]:
    """Return `terms` at one point, in the max form that the local solvers use."""
    values, slopes = terms("max", weights, constraints[:, None], is_ineq)
    return values[:, 0], slopes[:, 0]
