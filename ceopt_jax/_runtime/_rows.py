"""The traced functions of a search that Python evaluates, for rows of points in any number."""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax import Array

from .._objective._host._host_problem import Answers
from .._objective._problem import Data
from .._space._domain import Domain
from .._space._spec import SpaceSpec
from . import _devices
from ._program import Program

Statics = tuple[Hashable, ...]


def in_chunks(
    program: Program, data: Data, points: np.ndarray, keys: np.ndarray, size: int
) -> np.ndarray:
    """Evaluate any number of points, in chunks of one `size`.

    All chunks have one size, so the program compiles once. The last repeats its last point.
    """
    tables = []
    for first in range(0, len(points), size):
        rows = np.minimum(np.arange(first, first + size), len(points) - 1)
        tables.append(program.evaluate(data, points[rows, :, None], keys[rows]))
    return np.concatenate(jax.device_get(tables))[: len(points), :, 0]


class ProgramsByStatics:
    """Evaluates rows of points, with a program for each combination of their static values.

    `batch_size` gives the points of a batch that holds a certain one.
    """

    def __init__(
        self,
        program_for: Callable[[Statics], tuple[Program, Data]],
        spec: SpaceSpec,
        domain: Domain,
        batch_size: Callable[[np.ndarray], int],
    ) -> None:
        self._program_for, self._spec, self._batch_size = program_for, spec, batch_size
        self._layout, self._options = domain.layout, jax.device_get(domain.options)
        first = self._statics(np.asarray(domain.first))
        self._uploaded: dict[Hashable, Array] = {}
        self._programs = {first: self._prepared(first)}
        self.problem = self._programs[first][0].problem
        # Static variables split a batch, and on a CPU its padding costs as much as its points do.
        is_split = len(first) > (spec.fidelity is not None)
        self._parts = 2 if is_split and _devices.capacity(None, [], 1) is None else 1

    def _prepared(self, statics: Statics) -> tuple[Program, Data]:
        program, data = self._program_for(statics)
        return program, data.uploaded(known=self._uploaded)

    def _statics(self, point: np.ndarray) -> Statics:
        if not self._spec.has_statics:
            return ()
        return self._spec.statics(self._layout.unflatten(point, self._options))

    def _program(self, statics: Statics) -> tuple[Program, Data]:
        if statics not in self._programs:
            program, data = self._prepared(statics)
            if (program.problem.ineq, program.problem.eq) != (self.problem.ineq, self.problem.eq):
                raise ValueError(
                    "the constraints must have the same shapes for all static values, but got "
                    f"{program.problem.ineq.shapes} and {program.problem.eq.shapes} after "
                    f"{self.problem.ineq.shapes} and {self.problem.eq.shapes}"
                )
            self._programs[statics] = program, data
        return self._programs[statics]

    def __call__(self, points: np.ndarray, keys: np.ndarray) -> Answers:
        groups: dict[Statics, list[int]] = {}
        for position, point in enumerate(points):
            groups.setdefault(self._statics(point), []).append(position)
        width = 1 + self.problem.ineq.size + self.problem.eq.size
        table, auxes = np.zeros((len(points), width)), [None] * len(points)
        for statics, rows in groups.items():
            program, data = self._program(statics)
            size = -(-self._batch_size(points[rows[0]]) // self._parts)
            values = in_chunks(program, data, points[rows], keys[rows], size)
            table[rows] = values[:, :width]
            for row, columns in zip(rows, values[:, width:], strict=True):
                auxes[row] = program.problem.aux.read(columns) if len(columns) else None
        return Answers(table, auxes)
