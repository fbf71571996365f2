"""A look at a fit's residuals at a few points, before the search.

It answers three questions that the sum of squares cannot. In what unit do the squares stay within
the range of a float? Which zero residuals are masked, and which merely vanish near the answer? And
does NaN in the data leave nothing to search for? Two points settle an ordinary fit, and the others
are tried only if a residual is zero or not finite at both.
"""

import contextlib
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import vary, varying_axes
from .._kernels._loops import while_loop
from .._objective._problem import Data
from .._space._domain import Domain
from ._residuals import FitData, FitProblem, flatten, without_nan

_SHARES = (1, 0, 1e-3, 1e-8)  # of the way from the point nearest zero to the first point
# Every variable at one of these. A peak then has a tail at any distance, whatever the units.
_MAGNITUDES = 10.0 ** np.array([-30, -20, -10, -5, -2, 0, 2, 5, 10, 20, 30])


class _Seen(NamedTuple):
    turn: Array
    largest: Array  # the largest softened residual at the first point that is finite
    least: Array  # the least of those sizes, within the bounds
    is_observed: Array  # (m,): it has been finite and not zero
    is_finite: Array  # (m,): it has been finite
    is_mended: Array  # (m,): it has been observed with numbers in the place of NaN in the data


def _probes(problem: FitProblem, domain: Domain) -> tuple[Array, np.ndarray, np.ndarray]:
    """The points as rows, which of them are within the bounds, and which get the mended data."""
    size, dtype = domain.layout.size, domain.dtype
    first, nearest = domain.first[:size], jnp.clip(0, domain.low, domain.high)
    shares = np.array(_SHARES if problem.is_closed_form else _SHARES[:1], dtype)[:, None]
    inside = shares * first[None] + (1 - shares) * nearest[None]
    outside = np.tile(_MAGNITUDES[: len(_MAGNITUDES) * problem.is_closed_form, None], (1, size))
    reals = jnp.concatenate([inside, inside, outside.astype(dtype)])
    reals = jnp.where(domain.is_real[None], reals, first[None])
    points = jnp.concatenate([reals, jnp.tile(domain.first[None, size:], (len(reals), 1))], axis=1)
    kinds = np.arange(len(points)) // len(inside)
    return points, kinds == 0, kinds == 1


def survey(problem: FitProblem, domain: Domain, data: Data) -> FitData:
    """`data.fit` with all that the residuals show of themselves."""
    (points, is_inside, is_mending), dtype = _probes(problem, domain), domain.dtype
    data = data._replace(fit=data.fit._replace(unit=jnp.ones((), dtype)))

    def is_going(seen: _Seen) -> Array:
        is_ordinary = seen.is_observed.all() & (seen.turn >= int(is_inside[:2].sum()))
        return (seen.turn < len(points)) & ~is_ordinary

    def look(seen: _Seen, log: None, _: Array) -> tuple[_Seen, None]:
        inside, mends = (jnp.asarray(flags)[seen.turn] for flags in (is_inside, is_mending))

        def mended(leaf: Any) -> Any:
            # Inside `shard_map`, the trace insists that data which all devices share stay so.
            is_shared = not varying_axes(mends) <= varying_axes(leaf)
            return leaf if is_shared else without_nan(leaf, mends)

        residuals = problem.with_residuals(jax.tree.map(mended, data), points[seen.turn], False)[1]
        flat, size = flatten(residuals), abs(problem.softened(data, residuals)).max().astype(dtype)
        is_finite, is_sized = jnp.isfinite(flat), inside & (size > 0) & (size < jnp.inf)
        is_observed = is_finite & (flat != 0)
        return _Seen(
            turn=seen.turn + 1,
            largest=jnp.where(is_sized & (seen.largest == 0), size, seen.largest),
            least=jnp.where(is_sized, jnp.minimum(size, seen.least), seen.least),
            is_observed=seen.is_observed | (is_observed & ~mends),
            is_finite=seen.is_finite | (is_finite & ~mends),
            is_mended=seen.is_mended | (is_observed & mends),
        ), log

    none, zero = jnp.zeros(problem.num_residuals, bool), jnp.zeros((), dtype)
    blank = _Seen(jnp.zeros((), jnp.int32), zero, zero + jnp.inf, none, none, none)
    seen = while_loop(is_going, look, vary(blank, varying_axes((domain, data))), None)[0]
    is_spoilt = (seen.is_mended & ~seen.is_finite).any()
    is_empty = seen.is_finite.all() & ~seen.is_observed.any()
    is_empty &= seen.is_mended.any() | problem.is_closed_form
    return data.fit._replace(
        unit=_unit(seen), is_observed=seen.is_observed, has_data=~(is_spoilt | is_empty)
    )


def _unit(seen: _Seen) -> Array:
    """The power of two nearest to 1 that leaves the squares well within the range of a float."""
    info = jnp.finfo(seen.least.dtype)
    size = jnp.where(seen.least < jnp.inf, seen.least, 1)
    unit = size / jnp.clip(size, float(info.tiny) ** 0.2, float(info.max) ** 0.3)
    unit = jnp.maximum(unit, jnp.minimum(seen.largest / float(info.max) ** 0.4, 1))
    return lax.reduce_precision(unit, info.nexp, mantissa_bits=0)


def has_empty_series(fun: Any, args: Any) -> bool:
    """Whether a host function's `args`, or the arrays that it names, hold one with no number."""
    held = [args]
    with contextlib.suppress(TypeError, ValueError):
        names = inspect.getclosurevars(fun)
        held += [*names.nonlocals.values(), *names.globals.values()]
    arrays = (leaf for leaf in jax.tree.leaves(held[0]) + held[1:] if hasattr(leaf, "__array__"))
    series = (np.ma.asarray(leaf) for leaf in arrays if not isinstance(leaf, type))
    return any(
        array.dtype.kind == "f" and array.size > 1 and not np.isfinite(array.filled(np.nan)).any()
        for array in series
    )
