"""Batches of small constrained problems: `Local` under `vmap`, beside a loop of each peer."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

from . import peers
from .problems import Problem

COUNT, _COUNT_OF_A_PEER = 2000, 200
_MOST_VIOLATION, _MOST_EXCESS = 2e-4, 1e-3
_PROFITS = np.array([12.0, 25, 18, 29, 21, 15])


class Family(NamedTuple):
    """Its `parts` take `xp` first, which is `jax.numpy` or `casadi`, and give lists of numbers."""

    parts: Callable[..., tuple[Any, list[Any], list[Any]]]
    lower: float
    upper: float
    x0: float
    data: np.ndarray  # a row for each problem


def _arm(xp: Any, angles: Any, target: Any) -> tuple[Any, list[Any], list[Any]]:
    """The least bent arm of six links that reaches the target, and keeps its joints off a disc."""
    turn, x, y, overlaps = 0, 0, 0, []
    for link in range(6):
        turn += angles[link]
        x, y = x + xp.cos(turn) / 6, y + xp.sin(turn) / 6
        overlaps.append(0.2**2 - (x - 0.45) ** 2 - (y - 0.15) ** 2)
    return sum(angles[link] ** 2 for link in range(6)), overlaps, [x - target[0], y - target[1]]


def _plan(xp: Any, amounts: Any, stock: Any) -> tuple[Any, list[Any], list[Any]]:
    """The most profit from six products, within the stock of eight materials."""
    uses = [sum(stock[7 * row + i] * amounts[i] for i in range(6)) for row in range(8)]
    profit = sum(float(_PROFITS[i]) * amounts[i] for i in range(6))
    return -profit, [use - stock[7 * row + 6] for row, use in enumerate(uses)], []


def families() -> dict[str, Family]:
    rng = np.random.default_rng(1)
    angle, reach = rng.uniform([1.2, 0.4], [3, 0.9], (COUNT, 2)).T
    targets = reach[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    stocks = rng.uniform([0.1] * 6 + [1e3], [5] * 6 + [5e3], (COUNT, 8, 7)).reshape(COUNT, -1)
    return {
        "An arm beside an obstacle": Family(_arm, -2.5, 2.5, 0.4, targets),
        "A linear plan": Family(_plan, 0, np.inf, 0, stocks),
    }


def _ours(family: Family) -> Callable[[np.ndarray], np.ndarray]:
    def solve(data: jax.Array) -> jax.Array:
        def parts(x: jax.Array) -> ce.Evaluation:
            return ce.Evaluation(*family.parts(jnp, x, data))

        box = ce.Box(family.lower, family.upper, shape=6)
        return ce.minimize(parts, box, x0=np.full(6, float(family.x0)), method=ce.Local()).x

    solve_all = jax.jit(jax.vmap(solve))
    return lambda data: np.asarray(solve_all(data), float)


def _symbols(family: Family) -> tuple[Any, Any, Any, int]:
    """The variables, the data, all values as one vector, and how many are inequalities."""
    x, data = casadi.SX.sym("x", 6), casadi.SX.sym("data", family.data.shape[1])
    fun, ineq, eq = family.parts(casadi, x, data)
    return x, data, casadi.vertcat(fun, *ineq, *eq), len(ineq)


def _ipopt(family: Family) -> Callable[[np.ndarray], np.ndarray]:
    x, data, values, num_ineq = _symbols(family)
    problem = {"x": x, "p": data, "f": values[0], "g": values[1:]}
    solver = casadi.nlpsol("solver", "ipopt", problem, peers.QUIET)
    least = np.where(np.arange(values.numel() - 1) < num_ineq, -np.inf, 0)
    limits = {"x0": family.x0, "lbx": family.lower, "ubx": family.upper, "lbg": least, "ubg": 0}
    return lambda rows: np.array([np.ravel(solver(p=row, **limits)["x"].full()) for row in rows])


def _slsqp(family: Family) -> Callable[[np.ndarray], np.ndarray]:
    """CasADi evaluates the functions straight into NumPy's arrays, which is quicker than JAX."""
    x, data, values, num_ineq = _symbols(family)
    point, row = np.zeros(6), np.zeros(family.data.shape[1])

    def in_place(symbols: Any) -> Callable[[np.ndarray], np.ndarray]:
        buffer, call = casadi.Function("f", [x, data], [casadi.densify(symbols.T)]).buffer()
        output = np.zeros(symbols.shape)
        buffer.set_arg(0, memoryview(point))
        buffer.set_arg(1, memoryview(row))
        buffer.set_res(0, memoryview(output.ravel()))

        def evaluate(at: np.ndarray, _kept: Any = buffer) -> np.ndarray:
            point[:] = at
            call()
            return output.squeeze()

        return evaluate

    functions = in_place(values), in_place(casadi.jacobian(values, x))
    box = (np.full(6, float(side)) for side in (family.lower, family.upper, family.x0))
    problem = Problem("", family.parts, *box)

    def solve(one: np.ndarray) -> np.ndarray:
        row[:] = one
        return peers.slsqp_of(*functions, num_ineq, problem).x

    return lambda rows: np.array(list(map(solve, rows)))


def _values(family: Family, xs: np.ndarray) -> np.ndarray:
    """Infinite where a point is infeasible. A stock is large, so a violation is a share of it."""
    data = family.data[: len(xs)]
    fun, ineq, eq = family.parts(np, xs.T, data.T)
    violations = np.max([*ineq, *np.abs(eq)], axis=0) / np.maximum(abs(data).max(axis=1), 1)
    return np.where(violations <= _MOST_VIOLATION, fun, np.inf)


def measure() -> list[dict[str, Any]]:
    """A peer solves the first tenth of the batch, on which all are judged."""
    rows = []
    for name, family in families().items():
        times, values = {}, {}
        for solver, make in {"Ours, float32": _ours, "SLSQP": _slsqp, "IPOPT": _ipopt}.items():
            data, clock = (
                family.data[: COUNT if make is _ours else _COUNT_OF_A_PEER],
                [time.perf_counter()],
            )
            solve = make(family)
            for _ in range(4):
                xs = solve(data)
                clock.append(time.perf_counter())
            first, *repeated = np.diff(clock)
            each = float(np.median(repeated)) / len(data)
            times[solver] = each, first + each * (COUNT - len(data))
            values[solver] = _values(family, xs[:_COUNT_OF_A_PEER])
        least = np.min(list(values.values()), axis=0)
        for solver, (each, first) in times.items():
            is_solved = values[solver] <= least + _MOST_EXCESS * abs(least)
            rows.append(
                {
                    "Problems": name,
                    "Solver": solver,
                    "Solved": f"{is_solved.mean():.1%}",
                    "Problems a second": round(1 / each),
                    f"The first {COUNT:,}, s": float(first),
                }
            )
    return rows
