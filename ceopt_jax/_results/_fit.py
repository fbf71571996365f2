"""Adds a fit's residuals and error bars to its result."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._fits._statistics import statistics
from .._space._domain import Domain
from ._diagnosis import Diagnosis
from ._result import Result


class Errors(NamedTuple):
    covariance: Array
    stderr: Any
    diagnosis: Diagnosis


def errors(by_differences: bool, domain: Domain, point: Array, factor: Array, count: Any) -> Errors:
    """From the factor at `point` of `count` residuals, in the order of the user's leaves."""
    layout, dtype = domain.layout, domain.point_dtype
    x, choices = point[: layout.size], len(layout.option_counts)
    if layout.is_conditional:  # a variable of an option that was not chosen is no parameter
        is_active = domain.is_active(point[:, None])[: layout.size, 0]
        low, high = (jnp.where(is_active, bound, x) for bound in (domain.low, domain.high))
        domain = replace(domain, low=low, high=high)
    accuracy = float(jnp.finfo(dtype).eps) ** (2 / 3) if by_differences else None
    found = statistics(domain, x, factor, count, accuracy)

    stderr = jnp.pad(found.stderr, (0, choices), constant_values=jnp.nan)
    covariance = jnp.pad(found.covariance, (0, choices))
    covariance = jnp.where(np.diag(np.arange(len(point)) >= layout.size), jnp.nan, covariance)
    unused = layout.point_size - layout.num_variables
    order = unused + np.argsort(layout.positions_among_leaves[unused:])
    diagnosis = Diagnosis(
        is_undetermined=jnp.pad(found.is_undetermined, (0, choices))[order],
        is_on_bound=jnp.pad(found.is_on_bound, (0, choices))[order],
        num_residuals=jnp.asarray(count, jnp.int32),
        degrees_of_freedom=found.degrees_of_freedom,
    )
    return Errors(
        covariance[order][:, order].astype(dtype), layout.unflatten(stderr.astype(dtype)), diagnosis
    )


def fitted(result: Result, residuals: Any, found: Errors) -> Result:
    return replace(
        result,
        residuals=residuals,
        covariance=found.covariance,
        stderr=found.stderr,
        _diagnosis=found.diagnosis,
    )
