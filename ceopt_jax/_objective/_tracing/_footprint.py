"""Estimates of the memory and the work that the user's functions take for each point of a batch."""

import math
from collections.abc import Sequence

from jax.extend.core import Jaxpr, JaxprEqn, Var

from ._jaxprs import Atom, inner_programs, kind_of, parameters

_CALL_INTO_PYTHON = 2**18  # operations that take as long as the quickest callback
_TYPICAL_TRIPS = 100  # of a loop whose length is not known
_SLICING = ("slice", "dynamic_slice", "gather")
_PRODUCTS = ("dot_general", "conv_general_dilated")
_FACTORISATIONS = ("cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve")


def bytes_per_point(jaxpr: Jaxpr) -> int:
    """Estimate the memory that the program takes for each point of a batch.

    The first input is the point. Data that does not depend on it is shared by the batch.
    """
    return _peak(jaxpr, varying=jaxpr.invars[:1])


def _size(variable: Atom) -> int:
    aval = kind_of(variable)
    return int(aval.size * aval.dtype.itemsize) if hasattr(aval, "dtype") else 0


def _peak(jaxpr: Jaxpr, varying: Sequence[Var]) -> int:
    """Return the most bytes that are alive at once, as if the compiler fused nothing."""
    last_use = {id(one): i for i, equation in enumerate(jaxpr.eqns) for one in equation.invars}
    last_use |= {id(one): len(jaxpr.eqns) for one in jaxpr.outvars}
    alive = {id(one): _size(one) for one in varying}
    total = peak = sum(alive.values())
    for position, equation in enumerate(jaxpr.eqns):
        varies = [id(one) in alive for one in equation.invars]
        if not any(varies):
            continue
        programs = inner_programs(equation)
        copies = 0
        if equation.primitive.name == "cond" and varies[0]:
            # Where points may take different branches, `vmap` gives each its own copy of every
            # operand, and keeps the outputs of all branches.
            shared = (one for one, flag in zip(equation.invars, varies, strict=True) if not flag)
            outputs = len(equation.params["branches"]) * sum(map(_size, equation.outvars))
            copies, varies = sum(map(_size, shared)) + outputs, [True] * len(varies)
        inner = copies + max((_inner_peak(equation, one, varies) for one in programs), default=0)
        born = {id(one): _size(one) for one in equation.outvars}
        alive |= born
        total += sum(born.values())
        peak = max(peak, total + inner)
        for one in (*equation.invars, *equation.outvars):
            if last_use.get(id(one), position) == position:
                total -= alive.pop(id(one), 0)
    return peak


def _inner_peak(equation: JaxprEqn, jaxpr: Jaxpr, varies: list[bool]) -> int:
    # Operands line up with an inner program's inputs from the end, but for `lax.custom_root`.
    flags = ([False] * len(jaxpr.invars) + varies)[-len(jaxpr.invars) :] if jaxpr.invars else []
    flags = varies[: len(flags)] if "solve_jaxpr" in parameters(equation) else flags
    # A loop's carry, which comes back out, picks up the point as it goes round.
    is_loop = equation.primitive.name in ("scan", "while")
    carried = {one.aval for one in equation.outvars} if is_loop else set()
    pairs = zip(jaxpr.invars, flags, strict=True)
    return _peak(jaxpr, [one for one, flag in pairs if flag or one.aval in carried])


def operations_per_point(jaxpr: Jaxpr) -> int:
    """Count roughly the arithmetic at one point, to tell a cheap function from a dear one."""
    total = 0
    for equation in jaxpr.eqns:
        programs = inner_programs(equation)
        sizes = [getattr(one.aval, "size", 0) for one in (*equation.invars, *equation.outvars)]
        name = equation.primitive.name
        if programs:
            trips = _TYPICAL_TRIPS if name == "while" else equation.params.get("length", 1)
            total += trips * sum(map(operations_per_point, programs))
        elif name == "pure_callback":
            total += _CALL_INTO_PYTHON
        elif name in _SLICING:  # of an array whose other entries are not touched
            total += min(size for size in sizes if size) if any(sizes) else 0
        elif name in _PRODUCTS:
            # For matrices of a x b and b x c, the three sizes multiply to the square of a b c.
            total += math.isqrt(math.prod(sizes[:3]))
        else:
            total += int(max(sizes, default=0) ** (1.5 if name in _FACTORISATIONS else 1))
    return total
