"""An eager call's `on_host` functions, called straight from Python, beside any that JAX traces."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._space._domain import Domain
from . import _arguments, _evaluation, _host
from ._evaluation import Evaluation, Form
from ._host import HostFunction
from ._problem import Functions, Problem
from ._workers import Workers

# Takes a row for each point and for its key, and gives the objective and constraints of each.
RowEvaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]


def has_host_functions(functions: Functions) -> bool:
    return any(isinstance(function, HostFunction) for function in functions)


def traceable_part(functions: Functions) -> Functions | None:
    """The functions that are not on the host, with nothing in the place of those that are."""
    fun, ineq, eq = (None if isinstance(one, HostFunction) else one for one in functions[:3])
    if fun is ineq is eq is None:
        return None
    return Functions(fun or (lambda *_: 0.0), ineq, eq, 1, functions.stochastic)


class _Caller:
    """One host function during one search."""

    def __init__(self, host: HostFunction, args: Any, domain: Domain, takes_seed: bool) -> None:
        self._workers = Workers(host.fun, host.workers, args)
        self._layout, self._options = domain.layout, jax.device_get(domain.options)
        self._takes_seed, self.close = takes_seed, self._workers.close
        example, self.known = host.returns, None
        if example is None:
            first = np.asarray(domain.first)[None]
            (call,) = self._calls(first, np.zeros((1, 2), np.uint32))
            example = _host.require_answer(host.fun(*call, *args))
            # The search begins with this point, so its answer need not be asked for twice.
            self.known = None if takes_seed else (first[0], example)
        self._shapes = _host.shapes_of(example, np.float64)
        self.example = jax.tree.map(lambda leaf: np.zeros(leaf.shape), self._shapes)

    def _calls(self, points: np.ndarray, keys: np.ndarray) -> list[tuple[Any, ...]]:
        """The arguments are views of a copy, so the function may keep or change them."""
        leaves, tree = jax.tree.flatten(self._layout.unflatten(points.copy(), self._options))
        xs = [jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True)]
        return list(zip(xs, keys.copy(), strict=True) if self._takes_seed else zip(xs, strict=True))

    def __call__(self, points: np.ndarray, keys: np.ndarray) -> Any:
        calls, answers = self._calls(points, keys), []
        if self.known is not None and np.array_equal(self.known[0], points[0]):
            calls, answers, self.known = calls[1:], [self.known[1]], None
        return _host.stack(self._shapes, answers + self._workers.map(calls))


class DirectProblem:
    """Evaluates rows of points in float64. `traced` and `evaluate` are for `traceable_part`."""

    def __init__(
        self,
        functions: Functions,
        args: Any,
        domain: Domain,
        traced: Problem | None,
        evaluate: RowEvaluator | None,
    ) -> None:
        self.sign, self._traced, self._evaluate = functions.sign, traced, evaluate
        self.hosts = tuple(one for one in functions if isinstance(one, HostFunction))
        self._callers = {
            name: _Caller(
                host, _arguments.as_tuple(args), domain, functions.stochastic and name == "fun"
            )
            for name, host in functions._asdict().items()
            if isinstance(host, HostFunction)
        }
        examples = {name: caller.example for name, caller in self._callers.items()}
        width = 1 if traced is None else 1 + traced.ineq.size + traced.eq.size
        fun, ineq, eq = self._joined(examples, np.zeros(width))
        _evaluation.require_scalar(fun)
        self.ineq, self.eq = Form.of(ineq), Form.of(eq)

    def _joined(self, answers: dict[str, Any], table: np.ndarray) -> Evaluation:
        """In the structure that tracing all three functions would give."""
        own = answers.get("fun", table[..., 0])
        parts = (own if isinstance(own, Evaluation) else Evaluation(own))._asdict()
        offset = 1
        for kind in ("ineq", "eq"):
            pieces = [parts[kind], answers.get(kind)]
            if self._traced is not None:
                form = getattr(self._traced, kind)
                traced = form.unflatten(table[..., offset : offset + form.size])
                # Constraints that `fun` returns come before those of their own function.
                pieces.insert(1, traced)
                offset += form.size
            present = tuple(piece for piece in pieces if piece is not None)
            parts[kind] = present if len(present) > 1 else next(iter(present), None)
        return Evaluation(**parts)

    def rows_of(self, traced_rows: tuple[int, ...]) -> tuple[int, ...]:
        """Where those constraints of the traced part lie among all."""
        assert self._traced is not None
        examples = {name: caller.example for name, caller in self._callers.items()}
        marks = np.arange(1 + self._traced.ineq.size + self._traced.eq.size)
        joined = np.hstack(
            [np.ravel(own) for own in jax.tree.leaves(self._joined(examples, marks))]
        )
        return tuple(joined[1:].tolist().index(1 + row) for row in traced_rows)

    def __call__(self, points: np.ndarray, keys: np.ndarray) -> np.ndarray:
        table = (
            np.zeros((len(points), 1)) if self._evaluate is None else self._evaluate(points, keys)
        )
        answers = {name: caller(points, keys) for name, caller in self._callers.items()}
        leaves = jax.tree.leaves(self._joined(answers, table))
        table = np.hstack([leaf.reshape(len(points), -1) for leaf in leaves], dtype=float)
        table[:, 0] *= self.sign
        return table

    def measure(self, points: np.ndarray) -> np.ndarray:
        """Values from outside the search, which leave it the answers that it has yet to use."""
        known = [caller.known for caller in self._callers.values()]
        table = self(points, np.zeros((len(points), 2), np.uint32))
        for caller, own in zip(self._callers.values(), known, strict=True):
            caller.known = own
        return table

    def close(self) -> None:
        for caller in self._callers.values():
            caller.close()
