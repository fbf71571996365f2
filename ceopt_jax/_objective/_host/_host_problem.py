"""An eager call's `on_host` functions, called straight from Python, beside any that JAX traces."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np

from ..._base._types import Arguments, PyTree
from ..._space._domain import Domain
from .. import _arguments, _evaluation
from .._evaluation import Evaluation, Structure
from .._problem import TracedProblem, UserFunctions
from . import _function
from ._deadline import OutOfTime
from ._function import HostFunction
from ._guarded import Guarded, has_failed
from ._transport import Unanswered

MOST_PROBES = 16  # further points, until one does not fail and so shows the form of an answer


class Answers(NamedTuple):
    table: np.ndarray  # for each point, the objective and the constraints
    auxes: list[PyTree]
    failures: Sequence[type | None] = ()  # of host functions: `TimedOut`, `Failed` or `None`


class TracedPart(Protocol):
    problem: TracedProblem

    def __call__(self, points: np.ndarray, keys: np.ndarray) -> Answers: ...


def hosts_of(functions: UserFunctions) -> tuple[HostFunction, ...]:
    return tuple(function for function in functions if isinstance(function, HostFunction))


def traceable_part(functions: UserFunctions) -> UserFunctions | None:
    """Keep the functions that are not on the host, with nothing in the place of those that are."""
    fun, ineq, eq = (None if isinstance(one, HostFunction) else one for one in functions[:3])
    if fun is ineq is eq is None:
        return None
    return functions._replace(fun=fun or (lambda *_: 0.0), ineq=ineq, eq=eq, sign=1)


def _without_aux(answer: PyTree) -> PyTree:
    return Evaluation(*answer) if isinstance(answer, Evaluation) else answer


class _Caller:
    """One host function during one search."""

    def __init__(
        self,
        host: HostFunction,
        functions: UserFunctions,
        args: PyTree,
        domain: Domain,
        takes_seed: bool,
    ) -> None:
        spec = functions.spec.in_numpy()
        guarded = Guarded(host.fun, host.catch, spec)
        self._workers = host.workers_for(guarded, args, functions.stochastic)
        self._layout, self._options = domain.layout, jax.device_get(domain.options)
        self._takes_seed, self.close = takes_seed, self._workers.close
        self.known: dict[bytes, PyTree] = {}  # answers that the search has yet to use
        self.answered: list[PyTree] = []  # in the last batch
        self.probes: list[np.ndarray] = []  # beyond the points that the user gave
        self._is_form_guessed = False
        example = _without_aux(self._probe(domain) if host.returns is None else host.returns)
        self._shapes = _function.shapes_of(example, np.float64)
        self.example = jax.tree.map(lambda leaf: np.zeros(leaf.shape), self._shapes)

    def _probe(self, domain: Domain) -> PyTree:
        """Call the function until it gives an answer, which shows the form of all.

        The search begins with these points, so their answers need not be asked for twice.
        """
        given = [point for point, mask in zip(*domain.given or (), strict=True) if mask.all()]
        points = np.vstack([domain.first, *given, domain.scattered(MOST_PROBES)])
        for count, point in enumerate(points):
            try:
                answer = self._workers.one(self._calls(point[None], np.zeros((1, 2), np.uint32))[0])
            except OutOfTime:
                break
            if not self._takes_seed:
                self.known[point.tobytes()] = answer
                self.probes += [point] * (count > len(given))
            if not has_failed(answer):
                return _function.require_answer(answer)
        self._is_form_guessed = True
        return 0.0

    def _calls(self, points: np.ndarray, keys: np.ndarray) -> list[Arguments]:
        """List the arguments of a call for each point.

        The arguments are views of a copy, so the function may keep or change them.
        """
        leaves, tree = jax.tree.flatten(self._layout.unflatten(points.copy(), self._options))
        xs = [jax.tree.unflatten(tree, row) for row in zip(*leaves, strict=True)]
        return list(zip(xs, keys.copy(), strict=True) if self._takes_seed else zip(xs, strict=True))

    def ask(self, points: np.ndarray, keys: np.ndarray) -> None:
        self.answered = [self.known.pop(point.tobytes(), Unanswered) for point in points]
        new = [row for row, answer in enumerate(self.answered) if answer is Unanswered]
        fresh = [Unanswered] * len(new)
        try:
            self._workers.fill(fresh, self._calls(points[new], keys[new]))
        finally:
            for row, answer in zip(new, fresh, strict=True):
                self.answered[row] = answer

    def stacked(self, rows: np.ndarray) -> PyTree:
        answers = [_without_aux(self.answered[row]) for row in rows]
        return _function.stack(self._shapes, answers, self._is_form_guessed)


class _VectorizedCaller:
    """A host function that takes all the points of a batch at once, as the rows of a matrix."""

    def __init__(self, host: HostFunction) -> None:
        self._fun, self.example = host.fun, host.returns
        self.answered: list[PyTree] = []
        self.probes: list[np.ndarray] = []

    def ask(self, points: np.ndarray, keys: np.ndarray) -> None:
        self._answer = self._fun(points.astype(float))
        shapes = jax.tree.map(lambda rows: rows.shape[1:], self._answer)
        if shapes != (expected := jax.tree.map(np.shape, self.example)):
            raise ValueError(f"expected the shapes {expected} at every point, got {shapes}")

    def stacked(self, rows: np.ndarray) -> PyTree:
        return self._answer

    def close(self) -> None:
        pass


class HostProblem:
    """The function from rows of points to their values, in float64, as Python evaluates it.

    `traced` evaluates those of the `functions` that are not on the host, if there are any.
    """

    def __init__(
        self,
        functions: UserFunctions,
        args: PyTree,
        domain: Domain,
        traced: TracedPart | None,
    ) -> None:
        self.spec, self.has_traced_part = functions.spec, traced is not None
        self.sign, self.hosts, self._evaluate = functions.sign, hosts_of(functions), traced
        self._traced = None if traced is None else traced.problem
        # With no process to start and nothing to compile, the first batch shows the cost of all.
        self.starts_at_once = traced is None and all(
            host.workers == 1 and not host.timeout for host in self.hosts
        )
        self.is_vectorized = any(host.is_vectorized for host in self.hosts)
        args = _arguments.as_tuple(args)
        self._callers = {
            name: _VectorizedCaller(host)
            if host.is_vectorized
            else _Caller(host, functions, args, domain, functions.stochastic and name == "fun")
            for name, host in functions._asdict().items()
            if isinstance(host, HostFunction)
        }
        probes = max((caller.probes for caller in self._callers.values()), key=len, default=[])
        self.probes = [(point, np.ones(len(point), bool)) for point in probes]
        fun, ineq, eq = self._marked()
        _evaluation.require_scalar(fun)
        self.ineq, self.eq = Structure.of(ineq), Structure.of(eq)

    @property
    def first_aux(self) -> PyTree:
        """What a host objective gave as aux when it was probed, if it was."""
        known = getattr(self._callers.get("fun"), "known", {})
        return getattr(next(iter(known.values()), None), "aux", None)

    def _marked(self) -> Evaluation:
        """Return an answer whose traced values are their positions, and whose others are zero."""
        examples = {name: caller.example for name, caller in self._callers.items()}
        width = 1 if self._traced is None else 1 + self._traced.ineq.size + self._traced.eq.size
        return self._joined(examples, np.arange(width))

    def _joined(self, answers: dict[str, PyTree], table: np.ndarray) -> Evaluation:
        """Join the answers of all three functions, in the structure that tracing would give."""
        returned = answers.get("fun", table[..., 0])
        parts = (returned if isinstance(returned, Evaluation) else Evaluation(returned))._asdict()
        offset = 1
        for kind in ("ineq", "eq"):
            pieces = [parts[kind], answers.get(kind)]
            if self._traced is not None:
                structure = getattr(self._traced, kind)
                traced = structure.unflatten(table[..., offset : offset + structure.size])
                # Constraints that `fun` returns come before those of their own function.
                pieces.insert(1, traced)
                offset += structure.size
            present = tuple(piece for piece in pieces if piece is not None)
            parts[kind] = present if len(present) > 1 else next(iter(present), None)
        return Evaluation(**parts)

    def rows_of(self, traced_rows: tuple[int, ...]) -> tuple[int, ...]:
        """Return where those constraints of the traced part lie among all."""
        marks = np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(self._marked())])
        return tuple(marks[1:].tolist().index(1 + row) for row in traced_rows)

    def __call__(self, points: np.ndarray, keys: np.ndarray) -> Answers:
        for caller in self._callers.values():
            caller.answered = [Unanswered] * len(points)
        late = None
        for caller in self._callers.values():
            try:
                caller.ask(points, keys)
            except OutOfTime as error:  # the other functions may still complete some points
                late = error
        if late is not None:
            raise late
        return self._answers(points, keys, np.arange(len(points)))

    def _answers(self, points: np.ndarray, keys: np.ndarray, rows: np.ndarray) -> Answers:
        """Join what the host functions have answered for these `rows` with the rest."""
        count = len(rows)
        table, auxes = np.zeros((count, 1)), [None] * count
        if self._evaluate is not None:
            table, auxes, _ = self._evaluate(points[rows], keys[rows])
        if "fun" in self._callers and not self.is_vectorized:
            auxes = [getattr(self._callers["fun"].answered[row], "aux", None) for row in rows]
        answers = {name: caller.stacked(rows) for name, caller in self._callers.items()}
        leaves = jax.tree.leaves(self._joined(answers, table))
        table = np.hstack([leaf.reshape(count, -1) for leaf in leaves], dtype=float)
        table[:, 0] *= self.sign
        return Answers(table, auxes, [self._failure_at(row) for row in rows])

    def _failure_at(self, row: int) -> type | None:
        return next(filter(has_failed, (one.answered[row] for one in self._callers.values())), None)

    def salvage(self, points: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, Answers] | None:
        """Return the rows that all functions had answered when an exception ended their batch."""
        by_row = zip(*(caller.answered for caller in self._callers.values()), strict=True)
        rows = np.flatnonzero([all(one is not Unanswered for one in row) for row in by_row])
        with contextlib.suppress(Exception):  # the first exception is the one to report
            return (rows, self._answers(points, keys, rows)) if len(rows) else None
        return None

    def measure(self, points: np.ndarray) -> np.ndarray:
        """Evaluate points outside the search. Asked again, they show a function's noise."""
        return self(points, np.zeros((len(points), 2), np.uint32)).table

    def close(self) -> None:
        for caller in self._callers.values():
            caller.close()
