"""NumPy views of a problem that count evaluations and keep the best point's record."""

from abc import ABC, abstractmethod
from functools import cache

import cocoex
import jax
import jax.numpy as jnp
import numpy as np

from .results import Run
from .suites import MAX_VIOLATION, Task

BBOB_BUDGET = 100_000


class Meter(ABC):
    """Counts evaluations until the problem is solved or the budget is spent."""

    def __init__(
        self, name: str, lower: np.ndarray, upper: np.ndarray, tolerance: float, budget: int
    ) -> None:
        self.name, self.lower, self.upper = name, lower, upper
        self.tolerance, self.budget = tolerance, budget
        self.evaluations = 0
        self.solved_at: int | None = None
        self.best_value = self.best_violation = np.inf

    @abstractmethod
    def value(self, x: np.ndarray) -> float:
        """The objective at one point."""

    @property
    def finished(self) -> bool:
        return self.solved_at is not None or self.evaluations >= self.budget

    def run(self, key: int) -> Run:
        best = float(self.best_value), float(self.best_violation)
        return Run(self.name, key, self.solved_at, self.evaluations, *best)

    def _record(self, value: float, violation: float, solved: bool) -> None:
        if self.finished:
            return
        self.evaluations += 1
        if solved:
            self.solved_at = self.evaluations
        best = max(self.best_violation, MAX_VIOLATION), self.best_value
        if (max(violation, MAX_VIOLATION), value) < best:
            self.best_value, self.best_violation = value, violation


class TaskMeter(Meter):
    """A task's objective and constraints at one point count as a single evaluation."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.name, task.lower, task.upper, task.tolerance, task.budget)
        self.task = task
        self._evaluate_point, self._evaluate_batch = _compile(task)

    def value(self, x: np.ndarray) -> float:
        return self.evaluate(x)[0]

    def evaluate(self, x: np.ndarray) -> tuple[float, list[float]]:
        """The objective, and every constraint in the form `c <= 0`."""
        value, violation, *constraints = np.asarray(self._evaluate_point(x)).tolist()
        self._record(value, violation, self.task.is_solved(value, violation))
        return value, constraints

    def evaluate_batch(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`evaluate` for every row of `points`."""
        rows = np.asarray(self._evaluate_batch(points))
        for value, violation in rows[:, :2].tolist():
            self._record(value, violation, self.task.is_solved(value, violation))
        return rows[:, 0], rows[:, 2:]


class BbobMeter(Meter):
    """A 10-D problem of COCO's bbob suite, which alone knows when its target is hit."""

    def __init__(self, function: int, instance: int) -> None:
        self._suite = cocoex.Suite(
            "bbob", f"instances: {instance}", f"dimensions: 10 function_indices: {function}"
        )
        self._problem = self._suite[0]
        bounds = np.array(self._problem.lower_bounds), np.array(self._problem.upper_bounds)
        super().__init__(f"f{function:02}", *bounds, tolerance=1e-8, budget=BBOB_BUDGET)

    def value(self, x: np.ndarray) -> float:
        value = float(self._problem(x))
        self._record(value, 0.0, self._problem.final_target_hit)
        return value


@cache
def _compile(task: Task) -> tuple[jax.stages.Wrapped, jax.stages.Wrapped]:
    def evaluate(x: jax.Array) -> jax.Array:
        parts = [jnp.stack(task.measure(x))]
        if task.ineq is not None:
            parts.append(task.ineq(x))
        if task.eq is not None:
            # Half the allowed band, so that converging to its edge from outside still counts.
            parts += [sign * task.eq(x) - MAX_VIOLATION / 2 for sign in (1, -1)]
        return jnp.concatenate(parts)

    return jax.jit(evaluate), jax.jit(jax.vmap(evaluate))
