"""The compiled pieces of one kind of search: its beginning, its loop and its end."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._answer import _outcome, _polish, _reevaluation, _result
from .._answer._outcome import Outcome
from .._answer._result import Result
from .._base._trees import each, take, vary, varying_axes
from .._kernels import _cpu
from .._objective._arguments import hashable
from .._objective._problem import Data, Problem
from .._search import _iteration, _loop
from .._search._iteration import State, Values
from .._search._loop import Search
from .._search._plan import Plan
from ._devices import Placement

_MOST_PER_PROBLEM = 8
_LONG_ARRAY = 256


class Answer(NamedTuple):
    result: Result
    point: Array  # `result.x`, flat


class Program:
    """Each method is jitted by its first caller, and so compiles once for a problem."""

    def __init__(
        self,
        problem: Problem,
        placement: Placement,
        batch_size: int | None,
        polish: Any,
        is_small: bool,
    ) -> None:
        self.problem, self.placement = problem, placement
        self._batch_size, self._polish, self._is_small = batch_size, polish, is_small
        self._job = _loop.Job(self._evaluate_starts, problem.has_callbacks)
        self.seconds_per_iteration: dict[int, float] = {}  # as last measured, by `Plan.draws`
        self.solve = jax.jit(self._solve)
        self.collect = jax.jit(placement.collect)
        self.first_points = jax.jit(lambda plan: _first_points(plan))
        self.measure = jax.jit(self._measure)

    def _by_itself(self, method: Callable[..., Any], **options: Any) -> Any:
        """Jitted with compiler options, which only a program that is not part of another takes."""
        tuning = _cpu.compiler_options(self._is_small, self.problem.longest_array > _LONG_ARRAY)
        return jax.jit(method, compiler_options=tuning, **options)

    @functools.cached_property
    def begin(self) -> Any:
        return self._by_itself(self._begin)

    @functools.cached_property
    def advance(self) -> Any:
        return self._by_itself(self._advance)

    @functools.cached_property
    def finish(self) -> Any:
        return self._by_itself(self._finish, static_argnames="is_final")

    def blank(self, plan: Plan) -> Search:
        """The shapes and dtypes of a search."""
        return jax.eval_shape(self._begin, plan)

    @classmethod
    def of(
        cls, problem: Problem, plan: Plan, placement: Placement, batch_size: int | None, polish: Any
    ) -> "Program":
        key = (placement, batch_size, hashable(polish), plan.is_small)
        if key not in problem.programs:
            if len(problem.programs) >= _MOST_PER_PROBLEM:
                del problem.programs[next(iter(problem.programs))]
            problem.programs[key] = cls(problem, placement, batch_size, polish, plan.is_small)
        return problem.programs[key]

    def _solve(self, plan: Plan, data: Data) -> Answer:
        # Under the user's jit the settings are constants, and folding them would change rounding.
        plan = lax.optimization_barrier(vary(plan, varying_axes((plan, data))))

        def run(shared: tuple[Plan, Data], search: Search) -> Search:
            return _loop.to_the_end(self._job, *shared, search)

        search = self.placement.per_device(run, (plan, data), self._begin(plan))
        return self._finish(plan, data, search, is_final=True)

    def _begin(self, plan: Plan) -> Search:
        indices = lax.iota(jnp.int32, self.placement.padded_starts)
        search = self.placement.per_device(_loop.init, plan, indices)
        return vary(search, varying_axes(plan))

    def _advance(
        self, plan: Plan, data: Data, search: Search, until: Array
    ) -> tuple[Search, Array]:
        """Also returns which starts are still running."""

        def advance(shared: tuple[Plan, Data, Array], search: Search) -> tuple[Search, Array]:
            plan, data, until = shared
            search = _loop.advance(self._job, plan, data, search, until)
            return search, _loop.running(plan, search.states)

        search, is_running = self.placement.per_device(advance, (plan, data, until), search)
        return search, self.placement.collect(is_running)

    def _evaluate_starts(self, plan: Plan, data: Data, states: State, points: Array) -> Values:
        keys = each(_reevaluation.noise_key, states.key, states.nit) if plan.repeats else states.key
        return self.placement.over_samples(lambda own: self._evaluate(data, own, keys), points)

    def _evaluate(self, data: Data, points: Array, keys: Array) -> Values:
        """Points are starts x variables x samples, with a key per start."""
        starts, size, samples = points.shape

        def evaluate(point: Array, key: Array) -> tuple[Array, Array]:
            return self.problem(data, point, key)

        if self._batch_size is None or self._batch_size >= starts * samples:
            return Values(*each(jax.vmap(evaluate, (1, None), -1), points, keys))
        rows = points.swapaxes(1, 2).reshape(-1, size), jnp.repeat(keys, samples, axis=0)
        # As one vector, since `lax.map` cannot batch an output that is empty.
        table = lax.map(lambda row: jnp.append(*evaluate(*row)), rows, batch_size=self._batch_size)
        table = table.reshape(starts, samples, -1).swapaxes(1, 2)
        return Values(table[:, 0], table[:, 1:])

    def _finish(self, plan: Plan, data: Data, search: Search, is_final: bool) -> Answer:
        """Without `is_final`, the result so far, which evaluates nothing."""

        def conclude(shared: tuple[Plan, Data], states: State) -> Outcome:
            plan, data = shared
            outcomes = each(lambda state: _outcome.of(plan, state), states)
            if is_final and (plan.repeats or self._polish is not False):
                outcomes = self._for_each_start(
                    lambda *own: self._refine(plan, data, *own), states, outcomes
                )
            return outcomes

        outcomes = self.placement.per_device(conclude, (plan, data), search.states)
        outcomes, history = self.placement.collect((outcomes, search.history))
        forms = (self.problem.ineq, self.problem.eq)
        result, winner = _result.assemble(plan, outcomes, history, forms, self.problem.sign)
        return Answer(result, take(outcomes.point.x, winner))

    def _refine(self, plan: Plan, data: Data, state: State, outcome: Outcome) -> Outcome:
        if not plan.repeats:
            return _polish.polish(
                plan, lambda x: self.problem(data, x, state.key), self._polish, outcome
            )

        def evaluate(points: Array, key: Array) -> tuple[Array, Array]:
            return take(self._evaluate(data, points[None], key[None]), 0)

        return _reevaluation.settle(plan, evaluate, state, outcome)

    def _for_each_start(self, fun: Callable[..., Outcome], *by_start: Any) -> Outcome:
        if self._batch_size is None and not self.problem.has_callbacks:
            return each(fun, *by_start)
        return lax.map(lambda own: fun(*own), by_start)

    def _measure(self, data: Data, points: Array) -> Array:
        """The objective and the constraints for each row of `points`, one at a time."""
        key = jnp.zeros(2, jnp.uint32)
        return jnp.column_stack(lax.map(lambda point: self.problem(data, point, key), points))


def _first_points(plan: Plan) -> Array:
    return _iteration.ask(plan, _iteration.init(plan, jnp.int32(0))).points
