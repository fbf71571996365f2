"""The evaluations of a search with a `Fidelity`: each batch in one go, and a record of them all."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._base import _checks
from .._objective import _direct, _problem
from .._objective._direct import Answers
from .._objective._problem import Data, Functions, Problem
from .._space._domain import Domain

_CHUNKS = 4  # into which a batch is cut if other static variables part it


@dataclass(frozen=True)
class _Program:
    """Equal for problems that compute the same, so that a later call compiles nothing."""

    fingerprint: Any
    batch_size: int | None
    problem: Problem = field(compare=False)


@functools.partial(jax.jit, static_argnames="program")
def _values(program: _Program, data: Data, points: Array) -> Array:
    def one(point: Array) -> Array:
        return program.problem.values(data, point, jax.numpy.zeros(2, np.uint32), with_aux=True)

    if program.batch_size is None or program.batch_size >= len(points):
        return jax.vmap(one)(points)
    return lax.map(one, points, batch_size=program.batch_size)


class TracedRungs:
    """The functions that JAX traces, with one program for each rung and other static values."""

    def __init__(
        self,
        functions: Functions,
        args: Any,
        domain: Domain,
        entry: int,
        sizes: list[int],
        batch_size: int | None,
    ) -> None:
        self._functions, self._args, self._domain = functions, args, domain
        self._entry, self._sizes, self._batch_size = entry, sizes, batch_size
        self._traced: dict[Any, tuple[Problem, Data]] = {}
        self._uploaded: dict[Any, Any] = {}  # so that all rungs share one copy of the user's data
        self.problem = self._trace(self._statics(np.asarray(domain.first)))[0]

    def _statics(self, point: np.ndarray) -> tuple[Any, ...]:
        options = jax.device_get(self._domain.options)
        return self._functions.spec.statics(self._domain.layout.unflatten(point, options))

    def _trace(self, statics: tuple[Any, ...]) -> tuple[Problem, Data]:
        if statics not in self._traced:
            functions = self._functions._replace(statics=statics)
            problem, data = _problem.trace(functions, self._args, self._domain, frozenset())
            if _checks.is_traced(data):
                raise TypeError(
                    "a space with a Fidelity cannot be searched under jit, vmap or grad"
                )
            if self._traced and (problem.ineq, problem.eq) != (self.problem.ineq, self.problem.eq):
                raise ValueError(
                    "the constraints must have the same shapes at every fidelity and static value"
                )
            self._traced[statics] = problem, data.uploaded(known=self._uploaded)
        return self._traced[statics]

    def __call__(self, points: np.ndarray, keys: np.ndarray) -> Answers:
        groups: dict[Any, list[int]] = {}
        for row, point in enumerate(points):
            groups.setdefault(self._statics(point), []).append(row)
        width = 1 + self.problem.ineq.size + self.problem.eq.size
        table, auxes = np.zeros((len(points), width)), [None] * len(points)
        for statics, rows in groups.items():
            problem, data = self._trace(statics)
            program = _Program(problem.fingerprint, self._batch_size, problem)
            size = -(
                -self._sizes[int(points[rows[0], self._entry])]
                // (_CHUNKS if len(statics) > 1 else 1)
            )
            for first in range(0, len(rows), size):
                chunk = rows[first : first + size]
                values = np.asarray(_values(program, data, points[np.resize(chunk, size)]))
                for row, own in zip(chunk, values, strict=False):
                    table[row] = own[:width]
                    auxes[row] = problem.aux.read(own[width:]) if len(own) > width else None
        return Answers(table, auxes)


class Record:
    """A row for each evaluation, in order. No point is evaluated twice at one rung."""

    def __init__(self, problem: _direct.DirectProblem, domain: Domain, tolerance: float) -> None:
        self._problem, self._tolerance = problem, tolerance
        self._rows: dict[bytes, int] = {}
        self.num_ineq = problem.ineq.size
        self.points = np.zeros((0, domain.layout.point_size), domain.point_dtype)
        self.values = np.zeros((0, 1 + problem.ineq.size + problem.eq.size))
        self.auxes: list[Any] = []
        self.iterations: list[int] = []

    def _add(self, points: np.ndarray, answers: Answers, nit: int) -> None:
        self._rows |= {point.tobytes(): len(self.auxes) + i for i, point in enumerate(points)}
        self.points = np.vstack([self.points, points])
        self.values = np.vstack([self.values, answers.table])
        self.auxes += answers.auxes
        self.iterations += [nit] * len(points)

    def evaluate(self, points: np.ndarray, nit: int) -> np.ndarray:
        """The rows of the distinct `points`, best first."""
        distinct = {point.tobytes(): point for point in points.astype(self.points.dtype)}
        new = np.array([point for name, point in distinct.items() if name not in self._rows])
        if len(new):
            keys = np.zeros((len(new), 2), np.uint32)
            try:
                self._add(new, self._problem(new, keys), nit)
            except BaseException:
                if salvaged := self._problem.salvage(new, keys):
                    self._add(new[salvaged[0]], salvaged[1], nit)
                raise
        return self.ranked(np.array([self._rows[name] for name in distinct]))

    def ranked(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.lexsort((self.values[rows, 0], self.violation[rows]))]

    @property
    def maxcv(self) -> np.ndarray:
        ineq, eq = np.split(self.values[:, 1:], [self.num_ineq], axis=1)
        amounts = np.hstack([ineq, abs(eq)])
        return np.max(np.where(np.isnan(amounts), np.inf, amounts), axis=1, initial=0)

    @property
    def violation(self) -> np.ndarray:
        """0 for a feasible point, and infinite for a failed one."""
        beyond = np.maximum(self.maxcv - self._tolerance, 0)
        return np.where(np.isfinite(self.values[:, 0]), beyond, np.inf)
