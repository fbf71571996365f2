"""What is wrong with a fit, and the words for it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._base._status import Status
from ._evidence import name_of

_MOST_NAMED = 6


class Diagnosis(NamedTuple):
    is_undetermined: Array  # for each entry of the leaves of `x`
    is_on_bound: Array
    num_residuals: Array  # that no mask has removed
    degrees_of_freedom: Array


def _names(flags: Any, x: Any, root: str = "x") -> str:
    positions = np.flatnonzero(flags)
    names = [name_of(x, position, 0, root) for position in positions[:_MOST_NAMED]]
    if len(positions) > _MOST_NAMED:
        names.append(f"{len(positions) - _MOST_NAMED:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def words(diagnosis: Diagnosis, x: Any, residuals: Any, status: int) -> str:
    """What one fit adds to its message. `x` shows the names of the variables."""
    is_missing = ~np.isfinite(
        np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(residuals)])
    )
    if is_missing.any():
        which = "every residual" if is_missing.all() else _names(is_missing, residuals, "residuals")
        return (
            f" At x, NaN or infinity is in {which}. If the data have NaN there, drop those "
            f"observations, or mask them with jnp.where(jnp.isnan(y), 0, model - y)."
        )
    count, freedom = int(diagnosis.num_residuals), int(diagnosis.degrees_of_freedom)
    text = ""
    if freedom < 1 and diagnosis.is_undetermined.any():
        relation = "fewer residuals than" if freedom else "only as many residuals as"
        text = (
            f" There are {relation} parameters ({count:,} for {count - freedom:,}), so every "
            f"standard error is infinite. Add data, or fix some parameters."
        )
    elif diagnosis.is_undetermined.any():
        names = _names(diagnosis.is_undetermined, x)
        text = f" The data do not determine {names}, so stderr is infinite there."
    if status == Status.STALLED:
        text += " If the residuals have a kink or a jump here, pass polish=False."
    if diagnosis.is_on_bound.any():
        verb = "rests" if diagnosis.is_on_bound.sum() == 1 else "rest"
        text += f" {_names(diagnosis.is_on_bound, x)} {verb} on a bound, where stderr is infinite."
    return text
