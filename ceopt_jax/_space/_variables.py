"""The three kinds of variable that a search space is made of."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from operator import length_hint
from typing import Never, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base import _border, _checks, _limits
from .._base._types import PyTree, Validity

ShapeLike = int | tuple[int, ...] | None
Bound = ArrayLike | Sequence[PyTree] | None  # a number, an array, or nested lists
Step = float | tuple["Step", ...] | None  # in a form that can be hashed


def _copied_array(name: str, value: PyTree) -> Array:
    return _border.copied(_checks.real_array(name, value))


def frozen(value: PyTree) -> PyTree:
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def _read_step(name: str, step: Bound, is_whole: bool) -> Step:
    """Check a `step`, and return it in a form that can be hashed."""
    if _checks.is_traced(step):
        raise TypeError(f"{name} step cannot be traced; pass a Python number")
    array = np.asarray(_checks.real_array(f"{name} step", step))
    _checks.require(
        lambda steps: (steps > 0) & (steps < np.inf) & ((steps % 1 == 0) | (not is_whole)),
        f"{name} step{{at}}: expected a positive {'whole ' * is_whole}number, got {{0}}",
        array,
    )
    # By way of its shortest decimal, so that 0.1 in float32 is 0.1.
    array = array.astype(str).astype(float) if array.dtype == np.float32 else array.astype(float)
    return None if is_whole and (array == 1).all() and not array.ndim else frozen(array.tolist())


@dataclass(frozen=True, eq=False, init=False)
class Range:
    """What `Box` and `Integer` share. A pytree, so it can be an argument of `jit` or `vmap`."""

    lower: Array
    upper: Array
    shape: tuple[int, ...] | None
    log: bool
    step: Step = None
    static = False

    def __init__(
        self,
        lower: Bound,
        upper: Bound,
        shape: ShapeLike = None,
        log: bool = False,
        *,
        step: Bound = None,
        **unknown: Never,
    ) -> None:
        name = type(self).__name__
        _checks.no_keywords(type(self), unknown)
        if shape is not None:
            sizes = shape if isinstance(shape, tuple | list) else (shape,)
            shape = tuple(_checks.count(f"{name} shape", size, minimum=0) for size in sizes)
        vars(self).update(
            lower=_copied_array(f"{name} lower", -np.inf if lower is None else lower),
            upper=_copied_array(f"{name} upper", np.inf if upper is None else upper),
            shape=shape,
            log=_checks.flag(f"{name} log", log),
            step=None if step is None else _read_step(name, step, isinstance(self, Integer)),
        )
        full_shape(self)
        check_bounds(self)

    def tree_flatten(self) -> tuple[tuple[PyTree, PyTree], tuple[PyTree, ...]]:
        return (self.lower, self.upper), (self.shape, self.log, self.static, self.step)

    @classmethod
    def tree_unflatten(cls, settings: tuple[PyTree, ...], bounds: tuple[PyTree, PyTree]) -> Self:
        # JAX rebuilds pytrees around placeholders, which must not meet the checks.
        self = object.__new__(cls)
        names = ("lower", "upper", "shape", "log", "static", "step")
        vars(self).update(zip(names, (*bounds, *settings), strict=True))
        return self


def full_shape(variable: Range) -> tuple[int, ...]:
    """Return the shape of the variable's values, once its bounds have broadcast."""
    name = type(variable).__name__
    shapes = np.shape(variable.lower), np.shape(variable.upper)
    described = f"{name} lower has shape {shapes[0]} and upper has shape {shapes[1]}"
    if steps := np.asarray(variable.step).shape:
        described += f" and step has shape {steps}"
    try:
        shape = np.broadcast_shapes(*shapes, steps, variable.shape or ())
    except ValueError:
        wanted = "" if variable.shape is None else f" to shape={variable.shape}"
        raise ValueError(f"{described}, which do not broadcast{wanted}") from None
    if variable.shape is not None and shape != variable.shape:
        raise ValueError(f"{described}, which do not fit in shape={variable.shape}")
    return shape


def check_bounds(variable: Range) -> Validity:
    """Raise for wrong bounds. For traced ones, return whether they are right."""
    name, lower, upper = type(variable).__name__, variable.lower, variable.upper
    checks: list[tuple[PyTree, ...]] = [
        (lambda low: low < np.inf, "lower{at} is {0}; expected a number or -inf", lower),
        (lambda high: high > -np.inf, "upper{at} is {0}; expected a number or inf", upper),
        (lambda low, high: low <= high, "lower{at} = {0} is above upper{at} = {1}", lower, upper),
    ]
    if variable.log:
        checks.append((lambda low: low > 0, "lower{at} = {0} must be positive for log=True", lower))
    if variable.step is not None:
        for side, bound in (("lower", lower), ("upper", upper)):
            checks.append(
                (lambda b: abs(b) < np.inf, side + "{at} = {0} must be finite for a step", bound)
            )
    if isinstance(variable, Integer):
        for side, bound in (("lower", lower), ("upper", upper)):
            checks.append((lambda b: b % 1 == 0, side + "{at} = {0} is not a whole number", bound))
    return _checks.all_hold(
        _checks.require(holds, f"{name} {message}", *bounds) for holds, message, *bounds in checks
    )


@jax.tree_util.register_pytree_node_class
class Box(Range):
    """Real variables with `lower <= x <= upper`.

    Args:
        lower: Lower bounds. They broadcast, and may be infinite or traced.
        upper: Upper bounds. A variable whose bounds are equal is fixed.
        shape: The shape of `x`, where the bounds do not give it.
        log: Search the logarithm, so that every decade gets the same attention.
        step: Allow only `lower`, `lower + step` and so on, as far as `upper`. It broadcasts.

    Examples:
        >>> space = {"rate": ce.Box(1e-5, 1e-1, log=True), "gains": ce.Box(-1, 1, shape=3)}
    """


@jax.tree_util.register_pytree_node_class
class Integer(Range):
    """Integer variables, both ends included. They reach `fun` with JAX's default integer dtype.

    Args:
        lower: Lower bounds: finite whole numbers. They broadcast, and may be traced.
        upper: Upper bounds.
        shape: The shape of `x`, where the bounds do not give it.
        log: Search the logarithm.
        static: Give `fun` a Python int, which may set a shape; with `shape`, a tuple of them.
            `fun` is compiled for each value, and the call cannot be under `jit`.
        step: Allow only `lower`, `lower + step` and so on, as far as `upper`. It broadcasts.
    """

    def __init__(
        self,
        lower: Bound,
        upper: Bound,
        shape: ShapeLike = None,
        log: bool = False,
        static: bool = False,
        *,
        step: Bound = None,
        **unknown: Never,
    ) -> None:
        super().__init__(lower, upper, shape, log, step=step, **unknown)
        vars(self).update(static=_checks.flag("Integer static", static))


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, init=False)
class Choice:
    """One of several options, with no order assumed among them.

    Args:
        options: A list of anything. Numbers, or arrays of one shape, reach `fun` as arrays. Other
            things, such as strings, functions and `None`, are always static. An option may be a
            variable, or hold some: `fun` then gets the chosen option with its own filled in.
        static: Give `fun` the option itself, which may set a shape. `fun` is compiled for each
            option, and the call cannot be under `jit`. Tuples of numbers that are all as long
            need this too, since they are otherwise read as arrays.

    Examples:
        >>> space = {"activation": ce.Choice(["relu", "gelu"]), "batch": ce.Choice([32, 64])}
        >>> depth = ce.Choice([None, ce.Integer(2, 8)])
    """

    options: PyTree
    static = False
    _given = None

    def __init__(self, options: PyTree, static: bool = False) -> None:
        # A range may be too long even for `len`.
        is_range = isinstance(options, range)
        count = (options.stop - options.start) // options.step if is_range else length_hint(options)
        _limits.at_most(
            "the number of Choice options", count, _limits.MAX_OPTIONS, "Use ce.Integer for a range"
        )
        is_list = isinstance(options, Collection) and not isinstance(options, str | bytes | set)
        if not is_list or isinstance(options, frozenset | dict):
            raise TypeError(f"Choice options: expected a list, in a fixed order, got {options!r}")
        if count == 0:
            raise ValueError(f"Choice options: expected a list of one or more, got {options!r}")
        try:
            array = None if static else _copied_array("Choice options", options)
        except (TypeError, ValueError):
            array = None
        if isinstance(array, np.ndarray) and array.dtype.kind == "f" and array.ndim == 1:
            # Beside a float, a long integer has been rounded.
            pairs = zip(options, array.tolist(), strict=True)
            if any(isinstance(given, int) and given != held for given, held in pairs):
                array = None
        is_array = isinstance(options, np.ndarray | jax.Array)
        if _checks.flag("Choice static", static) or array is None:
            is_vector = is_array and options.ndim == 1
            vars(self).update(
                options=tuple(
                    options.tolist()
                    if is_vector
                    else _border.copied(options)
                    if is_array
                    else options
                ),
                static=True,
            )
        else:
            vars(self).update(
                options=array,
                _given=None
                if is_array
                else options[:]
                if is_range
                else _border.copied(tuple(options)),
            )

    def _option(self, index: int) -> PyTree:
        """Return the option at `index`, as the user gave it."""
        return (self.options if self._given is None else self._given)[index]

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], PyTree]:
        return ((), self) if self.static else ((self.options,), None)

    @classmethod
    def tree_unflatten(cls, static: PyTree, children: tuple[PyTree]) -> Self:
        if static is not None:
            return static
        self = object.__new__(cls)
        vars(self).update(options=children[0])
        return self
