"""Reading and rewriting traced programs."""

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import TypeGuard, cast

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ..._base._types import PyTree

CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "floor", "ceil", "round"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite", "select_n"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("convert_element_type", "reduce_precision"),
}

_PRODUCTS = ("dot_general", "conv_general_dilated")
_HIGHEST = (lax.Precision.HIGHEST,) * 2
Atom = Var | Literal  # an operand of an equation
Program = Jaxpr | ClosedJaxpr


def kind_of(atom: Atom) -> jax.core.ShapedArray:
    """Return the shape and the dtype of an operand that is known to be an array."""
    return cast(jax.core.ShapedArray, atom.aval)


def is_program(value: object) -> TypeGuard[Program]:
    return hasattr(value, "eqns")


def opened(program: Program) -> Jaxpr:
    """Return the equations of a program, without any constants that it closes over."""
    return cast(Jaxpr, getattr(program, "jaxpr", program))


def parameters(equation: JaxprEqn) -> dict[str, PyTree]:
    """Return the parameters of an equation.

    From JAX 0.12, some operations hold theirs in an object.
    """
    operation = equation.params.get("_prim")
    if operation is None or not hasattr(operation, "params"):
        return dict(equation.params)
    found = {"operation": type(operation).__name__, **operation.params}
    if "solve_jaxpr" not in found:
        return found
    # The functions of `lax.custom_root` are made anew at each trace, as rules for derivatives are.
    return {
        name: value for name, value in found.items() if not callable(value) or is_program(value)
    }


def has_rules(equation: JaxprEqn) -> bool:
    """Say whether it carries the user's rules for derivatives, which its trace does not show."""
    return "custom" in parameters(equation).get("operation", equation.primitive.name).lower()


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    """Return the jaxprs that an equation runs, such as the body of a loop."""
    values = jax.tree.leaves(list(parameters(equation).values()))
    return [opened(value) for value in values if is_program(value)]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Return every equation, those of inner programs too."""
    for equation in jaxpr.eqns:
        yield equation
        for program in inner_programs(equation):
            yield from equations(program)


def evaluate_one(jaxpr: Jaxpr, equation: JaxprEqn, *operands: Array) -> list[Array]:
    """Return the outputs of one equation of `jaxpr`."""
    pairs = zip(equation.invars, operands, strict=True)
    inputs = {atom: operand for atom, operand in pairs if isinstance(atom, Var)}
    alone = Jaxpr(
        [],
        list(inputs),
        equation.outvars,
        [equation],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *inputs.values())


def needed_for(jaxpr: Jaxpr, outputs: Iterable[Atom]) -> tuple[list[JaxprEqn], set[int]]:
    """Return the equations that `outputs` depend on, and the `id` of each variable that they do."""
    needed, kept = set(map(id, outputs)), []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in needed for variable in equation.outvars):
            kept.append(equation)
            needed.update(map(id, equation.invars))
    return kept[::-1], needed


def rearranged(equation: JaxprEqn, array: np.ndarray) -> np.ndarray | None:
    """Do in NumPy an operation that takes a point apart or puts values together, if it is one."""
    name, params, shape = (
        equation.primitive.name,
        equation.params,
        kind_of(equation.outvars[0]).shape,
    )
    if name == "slice":
        strides = params["strides"] or [1] * array.ndim
        return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
    if name == "transpose":
        return array.transpose(params["permutation"])
    if name == "rev":
        return np.flip(array, params["dimensions"])
    if name == "broadcast_in_dim":
        axes = list(params["broadcast_dimensions"])
        added = tuple(axis for axis in range(len(shape)) if axis not in axes)
        return np.broadcast_to(np.expand_dims(array.transpose(np.argsort(axes)), added), shape)
    if name in ("reshape", "squeeze", "expand_dims"):
        is_permuted = name == "reshape" and params["dimensions"] is not None
        return (array.transpose(params["dimensions"]) if is_permuted else array).reshape(shape)
    return None


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """Say how many operands of a scan are constants, and how many that follow are carried."""
    params = equation.params
    if "num_consts" in params:  # before JAX 0.11
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def _same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(one is other for one, other in zip(new, old, strict=True))


class _Rewriter:
    """Goes through inner programs too. Whatever does not change stays the same object."""

    def __init__(
        self, edit: Callable[[JaxprEqn], JaxprEqn], constant: Callable[[object], object]
    ) -> None:
        self._edit, self._constant = edit, constant
        self._done: dict[int, Program] = {}

    def equation(self, equation: JaxprEqn) -> JaxprEqn:
        params = {name: self._value(value) for name, value in equation.params.items()}
        invars = list(map(self._atom, equation.invars))
        if not (
            _same(params.values(), equation.params.values()) and _same(invars, equation.invars)
        ):
            equation = equation.replace(params=params, invars=invars)
        return self._edit(equation)

    def _atom(self, atom: Atom) -> Atom:
        if not isinstance(atom, Literal) or (value := self._constant(atom.val)) is atom.val:
            return atom
        return type(atom)(value, atom.aval)

    def _value(self, value: object) -> object:
        if isinstance(value, tuple):
            parts = tuple(map(self._value, value))
            return value if _same(parts, value) else getattr(value, "_make", tuple)(parts)
        if not is_program(value):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = self.program(value)
        return self._done[id(value)]

    def program(self, program: Program) -> Program:
        jaxpr = opened(program)
        eqns, outvars = list(map(self.equation, jaxpr.eqns)), list(map(self._atom, jaxpr.outvars))
        old = getattr(program, "consts", ())
        consts = list(map(self._constant, old))
        if _same([*eqns, *outvars, *consts], [*jaxpr.eqns, *jaxpr.outvars, *old]):
            return program
        rewritten = jaxpr.replace(eqns=eqns, outvars=outvars)
        if jaxpr is program and not old:
            return rewritten
        return program.replace(jaxpr=rewritten, consts=consts)


def _copied_array(value: object) -> object:
    if isinstance(value, jax.Array):  # which may share a NumPy array's memory, or be donated
        is_plain = isinstance(value.dtype, np.dtype) and not isinstance(value, jax.core.Tracer)
        is_readable = is_plain and value.is_fully_addressable and not value.weak_type
        return np.array(value) if is_readable else value
    is_array = hasattr(value, "__array__") and not isinstance(value, np.generic)
    return copy.deepcopy(value) if is_array else value


def with_copied_arrays(jaxpr: Jaxpr) -> Jaxpr:
    """Return the program with copies of the arrays that a `jit` in the user's code has captured."""
    if consts := getattr(
        jaxpr, "consts", None
    ):  # in later versions of JAX; these are passed in as data
        jaxpr = jaxpr.replace(consts=[None] * len(consts))
    return cast(Jaxpr, _Rewriter(lambda equation: equation, _copied_array).program(jaxpr))


def _is_unset_product(equation: JaxprEqn) -> bool:
    return (
        equation.primitive.name in _PRODUCTS
        and equation.params["precision"] is None
        and all(kind_of(atom).dtype in (np.float32, np.complex64) for atom in equation.invars)
    )


def _has_a_vector(equation: JaxprEqn) -> bool:
    """Say whether one side of a product is a vector."""
    if equation.primitive.name != "dot_general":  # a convolution, of one channel into one
        kernel, axes = (
            kind_of(equation.invars[1]).shape,
            equation.params["dimension_numbers"].rhs_spec,
        )
        return bool(kernel[axes[0]] == kernel[axes[1]] == 1)
    sides = zip(equation.invars, *equation.params["dimension_numbers"], strict=True)
    return any(
        all(size == 1 or axis in (*summed, *batch) for axis, size in enumerate(kind_of(atom).shape))
        for atom, summed, batch in sides
    )


def has_products_in_rules(jaxpr: Jaxpr) -> bool:
    """Say whether a function with its own rules for derivatives has a product with a vector."""
    ruled = (inner_programs(one) for one in equations(jaxpr) if has_rules(one))
    inner = (one for programs in ruled for program in programs for one in equations(program))
    return any(one.primitive.name in _PRODUCTS and _has_a_vector(one) for one in inner)


def at_full_precision(jaxpr: Jaxpr) -> Jaxpr:
    """Give the program's matrix products their full precision where it matters.

    Accelerators round the operands of a matrix product, unless it asks them not to. All products of
    the constraints, the last output, ask. So do the objective's products with a vector, which only
    `vmap` makes into matrix products. A precision of the user's own stands.
    """

    def raising(applies: Callable[[JaxprEqn], bool]) -> _Rewriter:
        def edit(equation: JaxprEqn) -> JaxprEqn:
            if not (_is_unset_product(equation) and applies(equation)):
                return equation
            return equation.replace(params={**equation.params, "precision": _HIGHEST})

        return _Rewriter(edit, lambda value: value)

    everywhere, with_vectors = raising(lambda _: True), raising(_has_a_vector)
    of_constraints = set(map(id, needed_for(jaxpr, jaxpr.outvars[-1:])[0]))
    eqns = [
        (everywhere if id(one) in of_constraints else with_vectors).equation(one)
        for one in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=eqns)
