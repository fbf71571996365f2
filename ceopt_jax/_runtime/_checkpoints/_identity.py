"""Whether a checkpoint belongs to this call's problem.

Functions are known by their values at a few points: unlike code, values outlast upgrades.
"""

import dataclasses
import enum
import functools
import hashlib
import os
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ..._base import _border
from ..._base._trees import present
from ..._base._types import PyTree
from ..._methods._surrogate._halving import Halving
from ..._objective import _arguments
from ..._objective._host._host_problem import MOST_PROBES
from ..._planning._call import Call
from ..._space._domain import Domain
from ..._space._spec import Conditional, Constant, SpaceSpec
from ..._space._variables import Choice
from .._evaluator import Evaluator

_PROBES = 4
_REPEATS = 3  # further measurements, which show the noise of a function that seems to have changed
_NOISE_RANGES = 100  # by which it may then differ: a few draws can agree by chance
_DEEPEST = 6  # level of an option whose contents count
_ADDED_LATER = ("content of options and constants", "64-bit data in args", "nested options")
# By what share the same function may differ, on other hardware or under another version of JAX.
_IN_FLOAT32, _IN_FLOAT64 = 1e-4, 1e-9
_ROUNDINGS = 100  # of a value, by which it may differ as well


def _digest(*trees: PyTree, floats: DTypeLike | None = None) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        kind = floats if floats is not None and array.dtype.kind == "f" else array.dtype
        with np.errstate(over="ignore"):
            array = array.astype(jax.dtypes.canonicalize_dtype(kind))
        digest.update(f"{array.dtype.name}{list(array.shape)}".encode() + array.tobytes())
    return digest.hexdigest()


def describe(evaluator: Evaluator, call: Call, spec: SpaceSpec) -> dict[str, PyTree]:
    """Return what must be the same for a saved search to go on, by the name that the user knows."""
    plan = evaluator.plan
    domain, lagrangian, dtype = plan.domain, plan.lagrangian, plan.domain.point_dtype
    settings, numbers = call.method._describe(domain, plan.width)
    leaves = [[leaf.kind, list(leaf.shape), leaf.log] for leaf in domain.layout.leaves]
    hosts = [
        getattr(host.fun, "__name__", type(host.fun).__name__)
        for host in dict.fromkeys(evaluator.hosts)
    ]
    arrays, skeleton = _arguments.split(call.args)
    bounds = (np.asarray(bound, dtype) for bound in (domain.low, domain.high))
    return {
        "dtype": dtype.name,
        "space": [leaves, _digest(*bounds, domain.options)],
        "x0": _digest(np.where(domain.placed, domain.first, 0), domain.placed, floats=dtype),
        "num_starts": plan.num_starts,
        "width": plan.width,
        "key": _digest(plan.key),
        "args": [_digest(arrays), [repr(s) for s in skeleton.statics if isinstance(s, str | bool)]],
        "direction": "minimize" if evaluator.signature.sign > 0 else "maximize",
        "number of constraints": [plan.setting.num_ineq, plan.setting.num_eq],
        "host function": hosts,
        "method": [*settings, _digest(numbers, floats=dtype)],
        "penalty": [lagrangian.form, _digest(lagrangian, floats=dtype)],
        "ctol": _digest(plan.setting.tolerances.ctol, floats=dtype),
        "stochastic": plan.repeats > 0,
        "history": plan.history_length > 0,
        "trials": evaluator.recorder is not None,
        "num_optima": plan.num_optima,
        "initial_points": domain.given and _digest(domain.given, floats=dtype),
        "list of options and constants": [
            _label(part.value if isinstance(part, Constant) else part.options)
            for part in spec.parts
            if (isinstance(part, Constant) and jax.tree.leaves(part.value))
            or (isinstance(part, Choice) and part.static)
        ],
        "content of options and constants": _hash(_held_by(spec)),
        "nested options": _hash(_nested_in(spec)),
        "64-bit data in args": _hash(
            [
                _contents(array)
                for array in arrays
                if not isinstance(array, jax.Array) and _border.loss(np.asarray(array))
            ]
        ),
    }


def difference(saved: dict[str, PyTree], current: dict[str, PyTree]) -> str | None:
    """Return the name of the first part in which two descriptions differ."""
    compared = (name for name in current if name in saved or name not in _ADDED_LATER)
    return next((name for name in compared if saved[name] != current[name]), None)


def saved_probes(domain: Domain, saved: dict[str, PyTree]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find the points that followed the user's own in a saved search, until a call succeeded."""
    points = [(point, np.ones(len(point), bool)) for point in domain.scattered(MOST_PROBES)]
    for count in range(1, len(points) + 1):
        given = domain.with_given(points[:count]).given
        if _digest(given, floats=domain.point_dtype) == saved["initial_points"]:
            return points[:count]
    return []


def _held_by(spec: SpaceSpec) -> list[object]:
    """Return the contents of each constant of a space, and of the options of each choice."""
    return [
        _contents(getattr(part, "value", getattr(part, "options", None))) for part in spec.parts
    ]


def _nested_in(spec: SpaceSpec) -> list[object]:
    """Return the contents of the spaces within its options, at any depth."""
    inner = [one for part in spec.parts if isinstance(part, Conditional) for one in part.specs]
    return [(one.names, _held_by(one), _nested_in(one)) for one in inner]


def _hash(contents: object) -> str:
    return hashlib.sha256(repr(contents).encode()).hexdigest()


def _contents(value: PyTree, depth: int = _DEEPEST) -> object:
    """Return what an option or a constant holds, in a form that is the same in every process."""

    def of(values: Iterable[object]) -> list[object]:
        return [_contents(item, depth - 1) for item in values] if depth else []

    if isinstance(value, str | bytes | int | float | complex | range | enum.Enum | None):
        return repr(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple):
        return of(value)
    if isinstance(value, dict | set | frozenset):
        return sorted(of(value.items() if isinstance(value, dict) else value), key=repr)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        if array.dtype.hasobject:
            return _hash(of(array.ravel().tolist()))
        return array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, functools.partial):
        return of([value.func, value.args, value.keywords])
    if hasattr(value, "__name__"):
        return value.__name__, of(_numbers_in(value))
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)
        }
    else:  # an underscore at either end marks what an object has computed
        fields = {
            k: attribute
            for k, attribute in getattr(value, "__dict__", {}).items()
            if k.strip("_") == k
        }
    return type(value).__name__, of([fields])


def _numbers_in(function: PyTree) -> list[float]:
    """List the numbers that a lambda or an inner function holds, since its name says too little."""
    code = getattr(function, "__code__", None)
    if code is None or "<" not in function.__qualname__:
        return []
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    held = (*code.co_consts, *(function.__defaults__ or ()), *cells)
    return [item for item in held if isinstance(item, int | float)]


def _label(value: object) -> object:
    """Label a value alike in every process, as the `repr` of an object does not."""
    if isinstance(value, list | tuple):
        return list(map(_label, value))
    if isinstance(value, str | int | float | None):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _reuses_evaluations(evaluator: Evaluator) -> bool:
    """Say whether the functions may be dear, and so are known by points the search evaluated."""
    is_dear = bool(evaluator.hosts) or isinstance(evaluator.plan.sampler, Halving)
    return is_dear and evaluator.memory is not None and not evaluator.plan.repeats


def probes(evaluator: Evaluator) -> dict[str, np.ndarray]:
    """Return some points with their values, by which a later call recognises the functions."""
    plan = evaluator.plan
    first = np.asarray(plan.domain.first, plan.domain.point_dtype)
    points = np.vstack([first, plan.domain.scattered(0 if evaluator.hosts else _PROBES - 1)])
    if _reuses_evaluations(evaluator):
        return {
            "probe.points": points[:0],
            "probe.values": np.zeros((0, 1 + plan.setting.num_constraints)),
        }
    return {"probe.points": points, "probe.values": evaluator.measure(points)}


def evaluated_probes(evaluator: Evaluator) -> dict[str, np.ndarray]:
    """Return what takes the place of `probes`, once the search has begun."""
    if (
        evaluator.memory is None
        or not evaluator.memory.first_points
        or not _reuses_evaluations(evaluator)
    ):
        return {}
    points = np.stack(evaluator.memory.first_points)
    rows = [present(evaluator.memory.row_of(point)) for point in points]
    return {"probe.points": points, "probe.values": np.stack(rows)[:, :-1]}


def _tolerance(domain: Domain) -> float:
    return _IN_FLOAT32 if domain.point_dtype == np.float32 else _IN_FLOAT64


def has_same_spread(domain: Domain, saved: np.ndarray) -> bool:
    return bool(np.allclose(saved, domain.widest_spread, rtol=_tolerance(domain), atol=0))


def _best_point(entries: dict[str, np.ndarray]) -> tuple[np.ndarray, float, float]:
    """Return the best point of a saved search, its value and its largest violation."""
    x, fun, violation, maxcv = (
        entries[f"best.{name}"] for name in ("x", "fun", "violation", "maxcv")
    )
    best = np.lexsort((fun, violation))[0]
    return x[best], float(fun[best]) if violation[best] < np.inf else np.nan, float(maxcv[best])


def has_same_functions(
    evaluator: Evaluator, entries: dict[str, np.ndarray], current: dict[str, np.ndarray]
) -> bool:
    """Say whether the values agree at the saved probes, and at the best point."""
    plan = evaluator.plan
    points = entries.get("probe.points", current["probe.points"])
    values = entries.get("probe.values", current["probe.values"]).astype(float)
    x, fun, maxcv = _best_point(entries)
    if _reuses_evaluations(evaluator) and len(points) > 1:
        # One point besides the best is all that a dear function pays for.
        kept = np.flatnonzero((points != x).any(axis=1))[:1]
        points, values = points[kept], values[kept]
    # A call that failed says nothing about the function.
    is_known = ~np.isnan(values) | (not evaluator.hosts)
    if has_best := not plan.repeats and np.isfinite(fun):
        row = evaluator.memory.row_of(x) if evaluator.memory else None
        best = np.append(fun, np.full(values.shape[1] - 1, np.nan)) if row is None else row[:-1]
        points, values = np.vstack([points, x]), np.vstack([values, best])
        is_known = np.vstack([is_known, ~np.isnan(best)])
    if not len(points):
        return True
    points = points.astype(plan.domain.point_dtype)
    slack = _slack(
        np.where(is_known, values, np.nan), _tolerance(plan.domain), entries["best.fun"].dtype
    )
    is_equality = np.arange(plan.setting.num_constraints) >= plan.setting.num_ineq

    def agrees(measured: np.ndarray, slack: np.ndarray) -> np.ndarray:
        is_close = (measured == values) | (abs(measured - values) <= slack)
        is_close |= (np.isnan(measured) & np.isnan(values)) | ~is_known
        if has_best:  # of whose constraints only the largest violation may be known
            amounts = np.where(is_equality, abs(measured[-1, 1:]), measured[-1, 1:])
            is_close[-1, 1:] &= amounts <= maxcv * (1 + _tolerance(plan.domain)) + slack[1:]
        return is_close

    tables, is_same = [], np.zeros(values.shape, bool)
    with np.errstate(invalid="ignore"):
        for _ in range(1 + _REPEATS):
            tables.append(evaluator.measure(points))
            ranges = np.nan_to_num(np.fmax.reduce(tables) - np.fmin.reduce(tables), posinf=0)
            is_same |= agrees(tables[-1], slack + _NOISE_RANGES * ranges.max(axis=0))
            if is_same.all():
                return True
    return False


def _slack(values: np.ndarray, tolerance: float, dtype: np.dtype) -> np.ndarray:
    """Compute how far each function may differ, by its differences, so no offset hides a change."""
    finite = np.where(np.isfinite(values), values, np.nan)
    span = np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))
    size = np.nan_to_num(np.fmax.reduce(abs(finite)))
    rounding = _ROUNDINGS * np.finfo(dtype).eps * size
    return np.asarray(tolerance * np.where(span > 0, np.minimum(span, size), size) + rounding)
