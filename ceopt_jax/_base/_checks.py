"""Checks of user input, done in NumPy so that nothing compiles before an error."""

import difflib
import functools
import inspect
import numbers
import operator
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ._precision import beside_python
from ._types import PyTree, Validity


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Say whether operations are being recorded, as under `jit`, even those on constants."""
    with beside_python():  # so that no accelerator is touched
        return is_traced(jax.device_put(np.float32(0)))


def warn(message: str) -> None:
    """Warn at the line of the user's code that called into this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ceopt_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def real_array(name: str, value: PyTree) -> Array:
    """Return `value` as a NumPy array of real numbers; a JAX array stays one, to keep its dtype."""
    if isinstance(value, jax.Array):
        array: PyTree = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name}: expected a rectangular array, got {value!r}") from error
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, np.floating):
        raise TypeError(f"{name}: expected real numbers, got {value!r}")
    return array


def require(
    holds: Callable[..., Array],
    message: str,
    *arrays: ArrayLike,
    error: type[ValueError] = ValueError,
) -> Validity:
    """Raise at the first element where `holds` is false; for traced arrays, return the verdict.

    `message` is formatted with the offending elements, and with their index as `{at}`.
    """
    if is_traced(arrays):
        return jnp.all(holds(*jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in arrays))))
    values = [np.asarray(array, np.float64) for array in arrays]
    with np.errstate(all="ignore"):
        good = np.asarray(holds(*values))
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        at = f"[{', '.join(map(str, index))}]" if index else ""
        found = (float(value[index]) for value in np.broadcast_arrays(*values))
        raise error(message.format(*found, at=at))
    return True


def all_hold(verdicts: Iterable[Validity]) -> Validity:
    return functools.reduce(operator.and_, verdicts, True)


def number(name: str, value: PyTree, holds: Callable[[Array], Array], expected: str) -> Validity:
    """Check a scalar option, which may be traced."""
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(f"{name}: expected one number, got shape {array.shape}")
    return require(holds, f"{name}: expected {expected}, got {{0}}", array)


def cast(value: ArrayLike | Sequence[PyTree], dtype: DTypeLike) -> Array:
    """Return `value` as an array of `dtype`, kept on the host unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value).astype(dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value).astype(dtype)  # type: ignore[return-value]


def namespace(tree: PyTree) -> ModuleType:
    """Choose `jax.numpy` for traced input, and else NumPy, which compiles nothing."""
    return jnp if is_traced(tree) else np


def count(name: str, value: object, minimum: int = 1) -> int:
    """Return `value` as a Python int. Whole floats such as `1e5` are counts too."""
    if is_traced(value):
        raise TypeError(f"{name} sets array sizes, so it cannot be traced; pass a Python int")
    if isinstance(value, jax.Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name}: expected a whole number, got {value!r}")
    if not float(value).is_integer() or float(value) < minimum:
        raise ValueError(f"{name}: expected a whole number of at least {minimum}, got {value!r}")
    return int(value) if isinstance(value, int | np.integer) else int(float(value))


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name}: expected True or False, got {value!r}")
    return bool(value)


# What other libraries call our arguments.
_MEANT = {
    **dict.fromkeys(("seed", "random_state", "rng"), ("key", "key=...")),
    "sigma": ("absolute_sigma", "to return (model - y) / sigma from residuals"),
    "p0": ("x0", "x0=..."),
    **dict.fromkeys(("xdata", "ydata"), ("absolute_sigma", "args=(xdata, ydata)")),
    "bounds": ("space", "space=ce.Box(lower, upper), or SciPy's bounds as space=..."),
    "constraints": ("ineq", "ineq=... and eq=..., or **ceopt_jax.scipy.constraints(...)"),
    **dict.fromkeys(("maxiter", "max_iter"), ("stop", "stop=ce.Stop(max_iter=...)")),
    **dict.fromkeys(("maxfev", "max_evals", "n_trials"), ("stop", "stop=ce.Stop(max_evals=...)")),
    **dict.fromkeys(("max_time", "timeout"), ("stop", "stop=ce.Stop(max_time=...)")),
    **dict.fromkeys(("tol", "ftol"), ("stop", "stop=ce.Stop(ftol=...)")),
    **dict.fromkeys(("popsize", "num_samples"), ("method", "method=ce.Adaptive(num_samples=...)")),
    **dict.fromkeys(("workers", "n_jobs"), ("fun", "ce.on_host(fun, workers=...)")),
    **dict.fromkeys(("size", "dim", "n"), ("shape", "shape=...")),
}


def no_keywords(function: Callable[..., object], unknown: Mapping[str, object]) -> None:
    """Refuse the keywords that `function` does not know, and say what may have been meant."""
    for name in unknown:
        parameters = inspect.signature(function).parameters.values()
        known = [
            parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD
        ]
        needed, advice = _MEANT.get(name, ("", ""))
        if needed not in known:
            advice = next(
                (f"{match}=..." for match in difflib.get_close_matches(name, known, 1)), ""
            )
        advice = f"Did you mean {advice}?" if advice else f"It takes {', '.join(known)}"
        raise TypeError(
            f"{function.__name__}() got an unexpected keyword argument {name!r}. {advice}"
        )


def one_of(name: str, value: object, allowed: tuple[str, ...]) -> None:
    if value not in allowed:
        raise ValueError(f"{name}: expected one of {', '.join(map(repr, allowed))}, got {value!r}")
