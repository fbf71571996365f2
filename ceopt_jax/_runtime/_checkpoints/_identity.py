"""Whether a checkpoint belongs to this call's problem.

Functions are known by their values at a few points: unlike code, values outlast upgrades.
"""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._objective import _arguments
from ..._search._plan import Plan
from ..._space._outfit import Constant, Outfit
from ..._space._variables import Choice
from .._tasks import Task

_PROBES = 4


def _digest(*trees: Any, floats: Any = None) -> str:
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


def describe(task: Task, plan: Plan, args: Any, outfit: Outfit) -> dict[str, Any]:
    """What must be the same for a saved search to go on, by the name that the user knows."""
    domain, lagrangian, dtype = plan.domain, plan.lagrangian, plan.domain.point_dtype
    leaves = [[leaf.kind, list(leaf.shape), leaf.log] for leaf in domain.layout.leaves]
    hosts = [
        getattr(host.fun, "__name__", type(host.fun).__name__) for host in dict.fromkeys(task.hosts)
    ]
    arrays, skeleton = _arguments.split(args)
    bounds = (np.asarray(bound, dtype) for bound in (domain.low, domain.high))
    return {
        "dtype": dtype.name,
        "space": [leaves, _digest(*bounds, domain.options)],
        "x0": _digest(np.where(domain.placed, domain.first, 0), domain.placed, floats=dtype),
        "num_starts": plan.num_starts,
        "width": plan.width,
        "num_samples": plan.method.num_samples,
        "key": _digest(plan.key),
        "args": [_digest(arrays), [repr(s) for s in skeleton.statics if isinstance(s, str | bool)]],
        "direction": "minimize" if task.form.sign > 0 else "maximize",
        "number of constraints": [lagrangian.num_ineq, lagrangian.num_eq],
        "host function": hosts,
        "method": [*plan.method.description, _digest(plan.method, floats=dtype)],
        "penalty": [lagrangian.form, _digest(lagrangian, floats=dtype)],
        "ctol": _digest(plan.rules.ctol, floats=dtype),
        "stochastic": plan.repeats > 0,
        "history": plan.history_length > 0,
        "trials": plan.trials_length > 0,
        "initial_points": domain.given and _digest(domain.given, floats=dtype),
        "list of options and constants": [
            _label(part.value if isinstance(part, Constant) else part.options)
            for part in outfit.parts
            if (isinstance(part, Constant) and jax.tree.leaves(part.value))
            or (isinstance(part, Choice) and part.static)
        ],
    }


def _label(value: Any) -> Any:
    """The same in every process, as the `repr` of an object is not."""
    if isinstance(value, list | tuple):
        return list(map(_label, value))
    if isinstance(value, str | int | float | None):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def probes(task: Task, plan: Plan) -> dict[str, np.ndarray]:
    """A host function may be dear, so it is asked only for the first point, which it knows."""
    first = np.asarray(plan.domain.first, plan.domain.point_dtype)
    points = np.vstack([first, plan.domain.scattered(0 if task.hosts else _PROBES - 1)])
    return {"probe.points": points, "probe.values": task.measure(points)}


def _tolerance(plan: Plan) -> float:
    # Other hardware and other versions of JAX round differently.
    return 1e-4 if plan.domain.point_dtype == np.float32 else 1e-9


def has_same_spread(plan: Plan, saved: np.ndarray) -> bool:
    return bool(np.allclose(saved, plan.domain.widest_spread, rtol=_tolerance(plan), atol=0))


def _best_point(entries: dict[str, np.ndarray]) -> tuple[np.ndarray, float]:
    groups = [group for group in ("run", "earlier") if f"{group}.x" in entries]
    x = np.vstack([row for group in groups for row in entries[f"{group}.x"]])
    fun, excess = (
        np.concatenate([entries[f"{group}.{name}"].ravel() for group in groups])
        for name in ("fun", "excess")
    )
    best = np.lexsort((fun, excess))[0]
    return x[best], float(fun[best]) if excess[best] < np.inf else np.nan


def has_same_functions(
    task: Task, plan: Plan, entries: dict[str, np.ndarray], own: dict[str, np.ndarray]
) -> bool:
    """At the saved probes, and at the best point, since an edit may change little else."""
    points = entries.get("probe.points", own["probe.points"])
    values = entries.get("probe.values", own["probe.values"]).astype(float)
    is_known = np.ones(values.shape, bool)
    x, fun = _best_point(entries)
    if not plan.repeats and np.isfinite(fun):
        points = np.vstack([points, x])
        values = np.vstack([values, np.pad([fun], (0, values.shape[1] - 1))])
        is_known = np.vstack([is_known, np.arange(values.shape[1]) == 0])
    points = points.astype(plan.domain.point_dtype)
    measured = task.measure(points)
    finite = np.where(np.isfinite(values) & is_known, values, np.nan)
    with np.errstate(invalid="ignore"):
        span = np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))
    size = np.nan_to_num(np.fmax.reduce(abs(finite)))
    # Measured against their differences, so that a large offset hides no change.
    rounding = 100 * np.finfo(entries["run.fun"].dtype).eps * size
    slack = _tolerance(plan) * np.where(span > 0, np.minimum(span, size), size) + rounding

    def agree(a: np.ndarray, b: np.ndarray) -> bool:
        with np.errstate(invalid="ignore"):
            is_close = (a == b) | (np.isnan(a) & np.isnan(b)) | (abs(a - b) <= slack[None])
        return bool((is_close | ~is_known).all())

    # A function that differs from itself has noise of its own, and its values prove nothing.
    return agree(measured, values) or not np.array_equal(
        measured, task.measure(points), equal_nan=True
    )
