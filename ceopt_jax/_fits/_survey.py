"""A look at a fit's residuals at a few points, before the search.

It answers three questions that the sum of squares cannot. In what unit do the squares stay within
the range of a float? Which zero residuals are masked, and which merely vanish near the answer? And
does NaN in the data leave nothing to search for? Two points settle an ordinary fit, and the others
are tried only if a residual is zero or not finite at both.
"""

import contextlib
import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import present, vary, varying_axes
from .._base._types import PyTree
from .._kernels._batching import any_at_all, keep_moved
from .._objective._problem import Data, FitData
from .._space._domain import Domain
from ._residuals import FitProblem, flatten

_SHARES = (1, 0, 1e-3, 1e-8)  # of the way from the point nearest zero to the first point
# Every variable at one of these. A peak then has a tail at any distance, whatever the units.
_MAGNITUDES = 10.0 ** np.array([-30, -20, -10, -5, -2, 0, 2, 5, 10, 20, 30])
_OBSERVED, _FINITE, _MENDED = 1, 2, 4  # the bits of `_Seen.signs`
# The residuals may lie between these powers of the least and the largest float. Their squares, and
# those of a Jacobian, then have room to spare. A far point may come nearer to the end.
_SMALLEST, _LARGEST, _LARGEST_FAR_OFF = 0.2, 0.3, 0.4


class _Seen(NamedTuple):
    turn: Array
    largest: Array  # the largest softened residual at the first point that is finite
    least: Array  # the least of those sizes, within the bounds
    signal: Array  # that at the point nearest zero, or else at the first
    # (m,): whether each residual has been finite and not zero, whether it has been finite, and
    # whether it has been observed with numbers in the place of NaN in the data.
    signs: Array
    is_going: Array


class _Probe(NamedTuple):
    """Where the survey looks. Each field has an entry for every turn."""

    share: np.ndarray  # of the way from the point nearest zero to the first point
    magnitude: np.ndarray  # of every variable instead, unless it is 0
    mends: np.ndarray  # 1 where the data get numbers in the place of NaN


def _probes(problem: FitProblem) -> _Probe:
    shares = _SHARES if problem.is_closed_form else _SHARES[:1]
    rows = [(share, 0, mends) for mends in (0, 1) for share in shares]
    rows += [(0, magnitude, 0) for magnitude in _MAGNITUDES if problem.is_closed_form]
    return _Probe(*np.transpose(rows))


def survey(problem: FitProblem, domain: Domain, data: Data) -> FitData:
    """Look at the residuals at a few points, and return `data.fit` with what they show."""
    size, dtype, probes = domain.layout.size, domain.dtype, _probes(problem)
    data = data._replace(fit=present(data.fit)._replace(unit=np.ones((), dtype)))
    table, axes = np.array(probes, dtype).T, varying_axes((domain, data))
    fewest_turns = 2 if problem.is_closed_form else 1
    first, nearest = domain.first[:size], jnp.clip(0, domain.low, domain.high)

    def look(seen: _Seen) -> _Seen:
        probe = _Probe(
            *lax.dynamic_index_in_dim(table, seen.turn, 0, False, allow_negative_indices=False)
        )
        mends, is_inside = probe.mends > 0, probe.magnitude == 0
        inside = probe.share * first + (1 - probe.share) * nearest
        reals = jnp.where(domain.is_real, jnp.where(is_inside, inside, probe.magnitude), first)

        def mended(leaf: Array) -> Array:
            if not (np.ndim(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)):
                return leaf
            return jnp.where(mends & ~jnp.isfinite(leaf), 1, leaf)

        point = jnp.concatenate([reals, domain.first[size:]])
        residuals = problem.with_residuals(jax.tree.map(mended, data), point, False)[1]
        flat, most = flatten(residuals), abs(problem.softened(data, residuals)).max().astype(dtype)
        is_finite = jnp.isfinite(flat)
        signs = jnp.where(is_finite & (flat != 0), jnp.where(mends, _MENDED, _OBSERVED), 0)
        signs = seen.signs | (signs + jnp.where(is_finite & ~mends, _FINITE, 0)).astype(jnp.int32)
        is_sized = is_inside & ~mends & (most > 0) & (most < jnp.inf)
        is_ordinary = jnp.min(signs & _OBSERVED) > 0
        largest = jnp.where(is_sized & (seen.largest == 0), most, seen.largest)
        least = jnp.where(is_sized, jnp.minimum(most, seen.least), seen.least)
        signal = jnp.where(is_sized & (seen.turn < fewest_turns), most, seen.signal)
        is_going = seen.is_going & (~is_ordinary | (seen.turn + 1 < fewest_turns))
        # In a batch, a fit whose survey has ended keeps what it saw.
        found = largest, least, signal, signs
        largest, least, signal, signs = keep_moved(
            seen.is_going, found, (seen.largest, seen.least, seen.signal, seen.signs)
        )
        return _Seen(seen.turn + 1, largest, least, signal, signs, is_going)

    zero, none = jnp.zeros((), dtype), jnp.zeros(problem.num_residuals, jnp.int32)
    seen = _Seen(jnp.int32(0), *vary((zero, zero + jnp.inf, zero, none, zero == 0), axes))
    seen = lax.while_loop(
        lambda seen: any_at_all(seen.is_going) & (seen.turn < len(table)), look, seen
    )
    is_observed, is_finite, is_mended = (
        seen.signs & bit > 0 for bit in (_OBSERVED, _FINITE, _MENDED)
    )
    is_spoilt = (is_mended & ~is_finite).any()
    is_empty = (is_finite & ~is_observed).all()
    if not problem.is_closed_form:
        is_empty &= is_mended.any()
    return present(data.fit)._replace(
        unit=_unit(seen),
        is_observed=is_observed,
        has_data=~(is_spoilt | is_empty),
        signal=seen.signal,
    )


def _unit(seen: _Seen) -> Array:
    """Choose the power of two nearest to 1 that leaves the squares well within a float's range."""
    info = jnp.finfo(seen.least.dtype)
    size = jnp.where(seen.least < jnp.inf, seen.least, 1)
    unit = size / jnp.clip(size, float(info.tiny) ** _SMALLEST, float(info.max) ** _LARGEST)
    unit = jnp.maximum(unit, jnp.minimum(seen.largest / float(info.max) ** _LARGEST_FAR_OFF, 1))
    return lax.reduce_precision(unit, info.nexp, mantissa_bits=0)


def has_empty_series(fun: PyTree, args: PyTree) -> bool:
    """Say whether a host function's `args`, or the arrays it names, hold one with no number."""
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
