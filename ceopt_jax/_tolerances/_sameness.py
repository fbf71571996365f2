"""The one test of "the same value", and the one of "the same place"."""

import jax.numpy as jnp
from jax import Array

from .._constraints._feasibility import Point
from .._space._domain import Domain
from ._setting import Setting

# Two ends of one basin lie within these shares of a variable's own size and of its range. Float32
# values place a smooth minimum to about 3e-4 of its range.
_OF_ITSELF, _OF_THE_RANGE = 0.02, 2e-3
# The rounding of a value: so many units of its last digit, or a power of eps of its size, since
# terms may cancel inside the function. A population's many samples meet the worst of it.
_ROUNDINGS, _USUAL_POWER = 16, 0.7
_COARSE_ROUNDINGS, _COARSE_POWER = 64, 0.5
_CLEARLY_LESS = 0.999  # of a violation, so that rounding alone is no progress


def scale_of(fun: Array, highest: Array) -> Array:
    """Return the size of a value, without any offset that all values share."""
    return jnp.minimum(abs(fun), abs(highest - fun))


def rounding(
    setting: Setting,
    fun: Array,
    highest: Array,
    power: float = _USUAL_POWER,
    roundings: int = _ROUNDINGS,
) -> Array:
    """Say how far rounding may move `fun`: in its last digits, or in those past `eps**power`."""
    last_digits = roundings * float(jnp.finfo(setting.domain.dtype).eps) * abs(fun)
    return jnp.maximum(setting.eps**power * scale_of(fun, highest), last_digits)


def coarse_rounding(setting: Setting, fun: Array, highest: Array) -> Array:
    """Bound how far rounding may move the values of a whole population around `fun`."""
    return rounding(setting, fun, highest, _COARSE_POWER, _COARSE_ROUNDINGS)


def flatness(setting: Setting, fun: Array, highest: Array) -> Array:
    """Return the band within which `ftol` lets values count as equal."""
    ftol, eps = setting.tolerances.ftol, float(jnp.finfo(setting.domain.dtype).eps)
    is_given = setting.tolerances.unit > 0
    size = jnp.where(is_given, jnp.maximum(abs(fun), 1), scale_of(fun, highest))
    return jnp.maximum(ftol * size, jnp.minimum(ftol, _ROUNDINGS * eps) * abs(fun))


def precision(setting: Setting, fun: Array, highest: Array) -> Array:
    """Say by how much `fun` may miss the optimum that it stands for. Two values add theirs."""
    return jnp.maximum(flatness(setting, fun, highest), rounding(setting, fun, highest) / 2)


def feasible_value(point: Point) -> Array:
    """Return the value of a feasible point, and else 0, so that arithmetic on it makes no NaN."""
    return jnp.where(point.violation == 0, point.fun, 0)


def leads(new: Point, old: Point, precision: Array) -> Array:
    """Say whether `new` is clearly better."""
    are_feasible = (new.violation == 0) & (old.violation == 0)
    is_lower = feasible_value(new) < feasible_value(old) - precision
    return (are_feasible & is_lower) | (new.violation < _CLEARLY_LESS * old.violation)


def undercuts(setting: Setting, point: Point, converged: Point) -> Array:
    """Say whether `point` may owe its value to a violation that no `ctol` of the user's allows."""
    return (point.maxcv > converged.maxcv) & ~setting.tolerances.is_ctol_absolute


def place_tolerance(domain: Domain, x: Array) -> Array:
    """Say how far each entry of `x` may move and stay in the same place. Discrete ones may not."""
    sizes = abs(x[: domain.layout.size])
    linear = _OF_ITSELF * jnp.minimum(sizes, domain.scale / 2) + _OF_THE_RANGE * domain.scale
    tolerance = jnp.where(domain.layout.is_log, _OF_ITSELF * sizes, linear)
    return jnp.pad(jnp.where(domain.is_real, tolerance, 0), (0, len(x) - len(sizes)))


def differences(domain: Domain, others: Array, x: Array) -> Array:
    """Say for each entry of `others` whether it is not in the same place as in `x`."""
    x, tolerance = (
        jnp.broadcast_to(side, others.shape) for side in (x, place_tolerance(domain, x))
    )
    return abs(others - x) > tolerance
