"""SciPy's SLSQP and CasADi's IPOPT, in float64 and with exact derivatives."""

from collections.abc import Callable
from typing import Any

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from .problems import Problem

QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}, "show_eval_warnings": False}
_LONGEST_TRACE = 2000  # operations, beyond which JAX takes minutes to compile a Hessian


def _stacked(problem: Problem) -> tuple[Callable[..., jax.Array], int]:
    """The objective and all constraints as one vector, and how many of those are inequalities."""
    count = len(jax.eval_shape(problem.parts, problem.x0).ineq)
    return lambda x: jnp.hstack(problem.parts(x)), count


def slsqp_of(
    values: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray],
    num_ineq: int,
    problem: Problem,
    **options: Any,
) -> optimize.OptimizeResult:
    """SLSQP, which evaluates each of these functions once at a point."""

    def remembered(fun: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        last: dict[bytes, np.ndarray] = {}

        def recall(x: np.ndarray) -> np.ndarray:
            if (key := x.tobytes()) not in last:
                last.clear()
                last[key] = np.array(fun(x))
            return last[key]

        return recall

    value, slope = remembered(values), remembered(jacobian)
    rows = {"ineq": slice(1, 1 + num_ineq), "eq": slice(1 + num_ineq, None)}
    constraints = [
        {"type": kind, "fun": lambda x, r=r: -value(x)[r], "jac": lambda x, r=r: -slope(x)[r]}
        for kind, r in rows.items()
        if len(value(problem.x0)[r])
    ]
    return optimize.minimize(
        lambda x: value(x)[0],
        problem.x0,
        jac=lambda x: slope(x)[0],
        method="SLSQP",
        bounds=optimize.Bounds(problem.lower, problem.upper),
        constraints=constraints,
        options=options,
    )


def slsqp(problem: Problem) -> tuple[np.ndarray, bool]:
    values, num_ineq = _stacked(problem)
    functions = jax.jit(values), jax.jit(jax.jacfwd(values))
    result = slsqp_of(*functions, num_ineq, problem, maxiter=1000, ftol=1e-10)
    return result.x, result.success


class _Callback(casadi.Callback):
    """A JAX function of dense vectors, for CasADi. `shapes` are those of its inputs and outputs."""

    def __init__(self, fun: Callable[..., Any], inputs: list[int], outputs: list[Any]) -> None:
        super().__init__()
        self._fun, self._inputs, self._outputs = jax.jit(fun), inputs, outputs
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(self._inputs[i])

    def get_sparsity_out(self, i: int) -> casadi.Sparsity:
        return casadi.Sparsity.dense(*self._outputs[i])

    def eval(self, arguments: list[casadi.DM]) -> list[np.ndarray]:
        return list(map(np.asarray, self._fun(*(np.ravel(one.full()) for one in arguments))))


def ipopt(problem: Problem) -> tuple[np.ndarray, bool]:
    values, num_ineq = _stacked(problem)
    size, count = len(problem.x0), len(jax.eval_shape(values, problem.x0))
    value = _Callback(lambda x: [values(x)], [size], [(count, 1)])
    slope = _Callback(lambda x: [jax.jacfwd(values)(x)], [size], [(count, size)])
    bend = _Callback(
        lambda x, weights: [jax.hessian(lambda x: weights @ values(x))(x)],
        [size, count],
        [(size, size)],
    )
    x, none, weights = (
        casadi.MX.sym(name, n) for name, n in (("x", size), ("p", 0), ("w", count - 1))
    )
    own, rows = casadi.MX.sym("own"), casadi.Slice(1, count)
    f, g, jacobian = value(x)[0], value(x)[rows, :], slope(x)
    hessian = casadi.triu(bend(x, casadi.vertcat(own, weights)))
    options = QUIET | {
        "grad_f": casadi.Function("grad_f", [x, none], [f, jacobian[0, :].T]),
        "jac_g": casadi.Function("jac_g", [x, none], [g, jacobian[rows, :]]),
        "hess_lag": casadi.Function("hess_lag", [x, none, own, weights], [hessian]),
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    if len(jax.make_jaxpr(values)(problem.x0).eqns) > _LONGEST_TRACE:
        options["ipopt"] = options["ipopt"] | {"hessian_approximation": "limited-memory"}
    solver = casadi.nlpsol("solver", "ipopt", {"x": x, "f": f, "g": g}, options)
    least = np.where(np.arange(count - 1) < num_ineq, -np.inf, 0)
    found = solver(x0=problem.x0, lbx=problem.lower, ubx=problem.upper, lbg=least, ubg=0)
    return np.ravel(found["x"].full()), solver.stats()["success"]
