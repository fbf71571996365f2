"""Turns the user's `space`, `x0` and `sigma0` into a `Domain`, checking them on the way."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._base import _border, _checks, _limits
from .._base._checks import cast, require
from .._base._trees import present
from .._base._types import EitherArray, PyTree, Validity
from . import _steps
from ._domain import Condition, Domain, Layout, Leaf
from ._spec import SpaceSpec
from ._variables import Box, Choice, Integer, Range, check_bounds, full_shape

_UNIFORM_STD = 1 / math.sqrt(12)
_HEADROOM = 16  # of the stand-in for infinity below the largest float, so that sums stay finite
_OPEN = 1e36  # a bound beyond this may be such a stand-in, in float32
_LEAST_SIZE = 0.75  # a power of the least float; a guess below that is zero, and gives no spread


class _Columns(NamedTuple):
    """The vectors of a `Domain`, for one leaf of the space."""

    low: Array
    high: Array
    lower: Array
    upper: Array
    scale: Array
    centre: Array
    spread: Array
    widest_spread: Array
    first: Array
    placed: Array


def read_space(
    spec: SpaceSpec,
    x0: PyTree,
    sigma0: PyTree,
    initial_points: PyTree = None,
    for_host: bool = False,
    dtype: np.dtype | None = None,
) -> tuple[Domain, Validity]:
    """Return the domain, and whether its traced parts are valid.

    One `for_host` functions keeps its options exact, and takes float64 if it needs that. Without
    a `dtype`, the bounds and `x0` decide it.
    """
    _limits.check_nesting("sigma0", sigma0)
    if not isinstance(initial_points, list | tuple | np.ndarray | jax.Array | None):
        raise TypeError(f"initial_points: expected a list of points, got {initial_points!r}")
    listed = () if initial_points is None else initial_points
    named = [(f"initial_points[{index}]", point) for index, point in enumerate(listed)]
    if x0 is not None or not named:
        named.insert(0, ("x0", x0))
    space, sigma0 = spec.numeric_space, spec.partition("sigma0", sigma0)
    starts = [(name, spec.partition(name, x, has_options=True)) for name, x in named]

    def read(dtype: np.dtype | None) -> list[tuple[Domain, Validity]]:
        return [_read(space, name, x, sigma0, dtype, for_host) for name, x in starts]

    try:
        domains, verdicts = zip(*read(dtype), strict=True)
    except _border.TooNarrow:
        variables = [leaf.variable for leaf in jax.tree.leaves(space)]
        if not for_host or _checks.is_traced((variables, starts, sigma0)):
            raise
        domains, verdicts = zip(*read(np.dtype(np.float64)), strict=True)
    rest = [
        (domains[0].canonical(other.first[:, None])[:, 0], other.placed) for other in domains[1:]
    ]
    return domains[0].with_given(rest), _checks.all_hold(verdicts)


def _read(
    space: PyTree,
    name: str,
    x0: PyTree,
    sigma0: PyTree,
    dtype: np.dtype | None,
    for_host: bool,
) -> tuple[Domain, Validity]:
    """Read the numeric space and one point called `name` into a domain."""
    named, tree = jax.tree_util.tree_flatten_with_path(space)
    paths = [jax.tree_util.keystr(path) for path, _ in named]
    variables = [leaf.variable for _, leaf in named]
    layout = Layout(tree, tuple(_leaf(leaf.variable, leaf.condition) for _, leaf in named))
    if layout.num_variables == 0:
        given = jax.tree.unflatten(tree, variables)
        raise ValueError(f"space: expected at least one variable, got {given!r}")
    _limits.at_most(
        "the number of variables", layout.size, _limits.MAX_VARIABLES, "Check the shapes in space"
    )
    starts, spreads = _per_leaf(name, x0, layout), _per_leaf("sigma0", sigma0, layout)
    if dtype is None:
        dtype = _dtype([variable for variable in variables if isinstance(variable, Range)], starts)

    has_guess = any(map(_is_guess, variables, starts, spreads))
    verdicts: list[Validity] = []
    columns, options, grids, picks = [], [], [], []
    for path, variable, start, spread in zip(paths, variables, starts, spreads, strict=True):
        if isinstance(variable, Choice):
            options.append(_options(f"space{path}", variable, dtype, for_host))
            picks.append(
                (_pick(name + path, variable.options, start, dtype, verdicts), start is not None)
            )
            continue
        if variable.step is not None:
            grid, is_valid = _steps.read(f"space{_literal(path)}", variable, dtype, for_host)
            verdicts += [check_bounds(variable), is_valid]
            start, spread = (
                _on_grid(name + path, grid, start, dtype, verdicts),
                _in_steps(f"sigma0{path}", spread, _leaf(variable), dtype),
            )
            variable = grid.indices
            grids.append(grid.table)
        columns.append(_columns(name, path, variable, start, spread, dtype, verdicts))
    if not any(leaf.size for leaf in layout.leaves):
        columns = [_columns(name, "", Box(0, 0), None, None, dtype, verdicts)]
    xp = _checks.namespace((columns, picks))
    flat = _Columns(*(xp.concatenate(column) for column in zip(*columns, strict=True)))
    if picks:
        indices, placed = zip(*picks, strict=True)
        flat = flat._replace(
            first=xp.concatenate([flat.first, xp.stack(indices)]),
            placed=xp.concatenate([flat.placed, np.array(placed)]),
        )
    return Domain(
        layout,
        dtype,
        has_guess,
        *flat,
        options=(*options, *grids),
    ), _checks.all_hold(verdicts)


def per_coordinate(name: str, value: PyTree, default: Array, layout: Layout) -> Array:
    """Flatten a number, or a pytree shaped like `x`. `default` fills what is left out."""
    parts, offset = [], 0
    for leaf, given in zip(layout.leaves, _per_leaf(name, value, layout), strict=True):
        if given is None or leaf.kind == "choice":
            parts.append(default[offset : offset + leaf.size])
        else:
            parts.append(present(_in_steps(name, given, leaf, default.dtype)).ravel())
        offset += leaf.size
    return _checks.namespace(parts).concatenate([*parts, default[offset:]])


def _leaf(variable: Range | Choice, condition: Condition = ()) -> Leaf:
    """Return the static description of a variable."""
    if isinstance(variable, Choice):
        options = variable.options
        return Leaf("choice", options.shape[1:], num_options=len(options), condition=condition)
    is_whole = isinstance(variable, Integer) or variable.step is not None
    return Leaf(
        "integer" if is_whole else "real",
        full_shape(variable),
        variable.log,
        step=variable.step,
        condition=condition,
    )


def _in_steps(name: str, length: PyTree, leaf: Leaf, dtype: np.dtype) -> Array | None:
    """Return a length in the user's units, as the search measures it."""
    if length is None:
        return None
    length = cast(_shaped(name, length, leaf.shape), dtype)
    return (
        length
        if leaf.step is None
        else length / np.broadcast_to(cast(leaf.step, dtype), leaf.shape)
    )


def _on_grid(
    name: str, grid: _steps.StepGrid, start: PyTree, dtype: np.dtype, verdicts: list[Validity]
) -> Array | None:
    if start is None:
        return None
    value = _shaped(name, start, np.shape(grid.lower))
    index, is_valid = _steps.index_of(_literal(name), grid, value, dtype)
    verdicts.append(is_valid)
    return index


def _is_guess(variable: Range | Choice, x0: PyTree, sigma0: PyTree) -> bool:
    """Say whether `x0` must give this variable its spread, since a side is open."""
    if (
        not isinstance(variable, Box)
        or variable.log
        or variable.step
        or x0 is None
        or sigma0 is not None
    ):
        return False
    bounds = variable.lower, variable.upper
    return _checks.is_traced(bounds) or any(
        np.any(abs(np.asarray(b, float)) > _OPEN) for b in bounds
    )


def _per_leaf(name: str, value: PyTree, layout: Layout) -> list[PyTree]:
    if value is None or np.isscalar(value) or getattr(value, "shape", None) == ():
        return [value] * len(layout.leaves)
    try:
        return list(layout.tree.flatten_up_to(value))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name}: expected a number or the structure of the space, {layout.tree}, got {value!r}"
        ) from error


def _shaped(name: str, value: PyTree, shape: tuple[int, ...]) -> Array:
    array: EitherArray = _checks.real_array(name, value)
    if array.shape not in (shape, ()) and not array.size == math.prod(shape) == 1:
        raise ValueError(f"{name}: expected shape {shape}, as in the space, got {array.shape}")
    if not _checks.is_traced(array):
        array = np.asarray(array)
    return _checks.namespace(array).broadcast_to(array.reshape(shape if array.ndim else ()), shape)


def _dtype(ranges: list[Range], starts: list[PyTree]) -> np.dtype:
    """Choose the float of a search: that of any JAX arrays given, or else JAX's default."""
    chosen = {
        leaf.dtype
        for leaf in jax.tree.leaves((ranges, starts))
        if isinstance(leaf, jax.Array)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not jax.typeof(leaf).weak_type
    }
    default = jax.dtypes.canonicalize_dtype(float)
    dtype = np.dtype(max(chosen, key=lambda kind: kind.itemsize, default=default))
    if dtype.itemsize < 4:
        raise TypeError(
            f"space: the search needs float32 or float64, but the bounds or x0 are {dtype}. "
            f"Cast x inside fun instead"
        )
    return dtype


def _options(name: str, choice: Choice, dtype: np.dtype, for_host: bool) -> Array:
    options = choice.options
    if isinstance(options, jax.Array) or for_host:
        return options
    narrow = dtype if options.dtype.kind == "f" else None
    _border.require_options_held(name, options, narrow)
    return _border.narrowed(options, narrow)  # type: ignore[return-value]


def _pick(
    name: str, options: Array, start: PyTree, dtype: np.dtype, verdicts: list[Validity]
) -> Array:
    """Return the index of the option that `x0` names."""
    if start is None:
        return np.zeros((), dtype)  # type: ignore[return-value]
    wanted = _shaped(name, start, options.shape[1:])

    def matching(kind: DTypeLike) -> Array:
        is_same = cast(options, kind) == cast(wanted, kind)[None]
        return is_same.reshape(len(options), -1).all(axis=1)

    is_whole = options.dtype.kind in "iu" and wanted.dtype.kind in "iu"
    matches = matching(options.dtype if is_whole else dtype)
    if not _checks.is_traced(matches):  # an exact match comes before one that has been rounded
        is_exact = (np.asarray(options) == wanted[None]).reshape(len(options), -1).all(axis=1)
        matches = is_exact if is_exact.any() or is_whole else matches
    if not _checks.is_traced(matches) and not matches.any():
        raise ValueError(f"{name} = {start!r} is not among the options {options.tolist()}")
    verdicts.append(matches.any())
    return cast(matches.argmax(), dtype)


def _representable(path: str, variable: Range, dtype: np.dtype) -> tuple[Array, Array]:
    """Return the bounds in `dtype`, rounded inwards so that no point leaves the user's box."""
    shape, bounds = full_shape(variable), (variable.lower, variable.upper)
    xp = _checks.namespace(bounds)
    low, high = (xp.broadcast_to(cast(bound, dtype), shape) for bound in bounds)
    if xp is jnp:
        return low, high
    lower, upper = (np.broadcast_to(np.asarray(bound, np.float64), shape) for bound in bounds)
    is_range = lower < upper
    low = np.where(is_range & (low < lower), np.nextafter(low, dtype.type(np.inf)), low)
    high = np.where(is_range & (high > upper), np.nextafter(high, dtype.type(-np.inf)), high)
    largest = np.finfo(dtype).max / _HEADROOM
    tiny = float(np.finfo(dtype).tiny)  # JAX flushes what is smaller to zero
    is_resolved = (low < high) & (upper - lower > tiny) & (not variable.log or lower >= tiny)
    require(
        lambda *_: (is_resolved | ~is_range) & (low < largest) & (high > -largest),
        f"space{_literal(path)}{{at}}: {dtype} cannot resolve the box [{{0}}, {{1}}]. "
        f"Shift or scale the variable{_or_x64(dtype)}",
        lower,
        upper,
        error=_border.TooNarrow,
    )
    return low, high


def _or_x64(dtype: np.dtype) -> str:
    return "" if dtype == np.float64 else f", or {_border.X64}"


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


@np.errstate(all="ignore")
def _columns(
    name: str,
    path: str,
    variable: Range,
    x0: PyTree,
    sigma0: PyTree,
    dtype: np.dtype,
    verdicts: list[Validity],
) -> _Columns:
    """Work out the vectors of a `Domain` for one variable, and add its checks to `verdicts`."""
    shape, label = full_shape(variable), _literal(path)
    xp = _checks.namespace((variable, x0, sigma0))
    is_integer = isinstance(variable, Integer)
    verdicts.append(check_bounds(variable))
    if is_integer:
        exact = 2.0 ** np.finfo(dtype).nmant
        message = (
            f"space{label}{{at}}: {dtype} cannot resolve integers as large as {{0}}. Count in "
            f"larger units{_or_x64(dtype)}"
        )
        verdicts += [
            require(lambda b: abs(b) <= exact, message, bound, error=_border.TooNarrow)
            for bound in (variable.lower, variable.upper)
        ]
    low, high = _representable(path, variable, dtype)

    # Finite stand-ins for infinity keep every formula, and its derivative, free of NaN.
    huge = dtype.type(np.finfo(dtype).max / _HEADROOM)
    has_lower, has_upper = low > -huge, high < huge
    low, high = xp.maximum(low, -huge), xp.minimum(high, huge)
    to_search = xp.log if variable.log else xp.asarray
    padding = 0.5 if is_integer else 0.0
    lower, upper = to_search(low - padding), to_search(high + padding)
    is_closed = has_lower & has_upper

    if x0 is None:
        inside_lower = xp.maximum(lower + xp.maximum(abs(lower), 1), 0)
        inside_upper = xp.minimum(upper - xp.maximum(abs(upper), 1), 0)
        open_centre = xp.where(has_lower, inside_lower, xp.where(has_upper, inside_upper, 0))
        centre = xp.where(is_closed, lower / 2 + upper / 2, open_centre)
        first = xp.exp(centre) if variable.log else centre
        first = xp.clip(xp.round(first) if is_integer else first, low, high)
    else:
        first = cast(_shaped(name + path, x0, shape), dtype)
        verdicts.append(_check_start(name + label, first, variable))
        first = xp.clip(first, low, high)
        centre = xp.clip(to_search(first), lower, upper)

    if sigma0 is None:
        widest = xp.where(is_closed, (upper - lower) * _UNIFORM_STD, xp.maximum(abs(centre), 1))
        is_sized = ~is_closed & (abs(centre) > np.finfo(dtype).tiny ** _LEAST_SIZE)
        spread = (
            xp.where(is_sized, abs(centre), widest) if _is_guess(variable, x0, None) else widest
        )
    else:
        spread = cast(_shaped(f"sigma0{path}", sigma0, shape), dtype)
        message = f"sigma0{label}{{at}}: expected a positive, finite number, got {{0}}"
        verdicts.append(
            require(
                lambda s, width: ((s > 0) | ((s == 0) & (width == 0))) & (s < np.inf),
                message,
                spread,
                high - low,
            )
        )
        spread = widest = spread / first if variable.log else spread
    spread, widest = (xp.where(lower < upper, std, 0) for std in (spread, widest))
    scale = xp.where(is_closed, upper - lower, spread / _UNIFORM_STD)
    vectors = (low, high, lower, upper, scale, centre, spread, widest, first)
    placed = np.full(math.prod(shape), x0 is not None)
    return _Columns._make([*(cast(vector, dtype).ravel() for vector in vectors), placed])


def _check_start(name: str, first: Array, variable: Range) -> Validity:
    inside = require(
        lambda x, low, high: (low <= x) & (x <= high) & (abs(x) < np.inf),
        name + "{at} = {0} is outside the bounds [{1}, {2}]",
        first,
        cast(variable.lower, first.dtype),
        cast(variable.upper, first.dtype),
    )
    if not isinstance(variable, Integer):
        return inside
    return inside & require(lambda x: x % 1 == 0, name + "{at} = {0} is not a whole number", first)
