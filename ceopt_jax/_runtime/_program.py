"""The compiled programs that hold the user's functions, kept by what those compute."""

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._answer import _polish, _reevaluation
from .._answer._outcome import Outcome
from .._answer._result import Answer
from .._base._trees import each, select, vary, varying_axes, when
from .._constraints import _projection
from .._kernels._platform import tuned_jit
from .._objective import _derivatives
from .._objective._problem import Data, Problem
from .._search import _loop
from .._search._loop import Search
from .._search._plan import Plan
from . import _frame
from ._devices import Placement

# Each entry owns its compiled programs, so this bounds the memory that they hold.
_CACHE_SIZE = 32
_cache: OrderedDict[Any, "Program"] = OrderedDict()
_cache_lock = threading.Lock()

_LONG_ARRAY = 256


class Settings(NamedTuple):
    """What shapes a program, besides the problem and the static parts of the plan."""

    placement: Placement
    batch_size: int | None
    is_small: bool
    has_reviews: bool
    polish: Any
    is_forward: bool | None  # the mode of exact slopes
    lines: tuple[int, ...]  # the rows of the linear equalities that hold by construction
    keeps_aux: bool  # in the table of values


def program_for(problem: Problem, settings: Settings, derivatives: Any, is_kept: bool) -> "Program":
    """`derivatives` is the fingerprint of those that the program takes."""
    if not is_kept:
        return Program(problem, settings)
    key = (problem.fingerprint, settings, derivatives)
    with _cache_lock:
        program = _cache.pop(key, None) or Program(problem, settings)
        _cache[key] = program
        while len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return program


class Program:
    """Each method is jitted by its first caller, and so compiles once for a problem."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.placement, self._settings = problem, settings.placement, settings
        self._job = _loop.Job(self._values, bool(problem.hosts), self._linearise)
        self.seconds_per_iteration: dict[int, float] = {}  # as last measured, by `Plan.draws`
        self._has_long_arrays = problem.longest_array > _LONG_ARRAY
        self.solve = jax.jit(self._solve)

    def _by_itself(self, method: Callable[..., Any]) -> Any:
        return tuned_jit(method, self._settings.is_small, self._has_long_arrays)

    @functools.cached_property
    def evaluate(self) -> Any:
        return self._by_itself(self._evaluate)

    @functools.cached_property
    def linearise(self) -> Any:
        return self._by_itself(self._linearise)

    @functools.cached_property
    def measure_lines(self) -> Any:
        return self._by_itself(self._measure_lines)

    @functools.cached_property
    def aux_at(self) -> Any:
        return self._by_itself(self.problem.aux_at)

    @functools.cached_property
    def advance(self) -> Any:
        # After an error in a host function, the search from before the slice is saved.
        donated = () if self.problem.hosts else 2
        # A loop without reviews is quick to compile, even for the faster code.
        is_small = self._settings.is_small and self._settings.has_reviews
        return tuned_jit(self._advance, is_small, self._has_long_arrays, donate_argnums=donated)

    @functools.cached_property
    def settle(self) -> Any:
        return self._by_itself(self._settle)

    @functools.cached_property
    def begin_polish(self) -> Any:
        return self._by_itself(self._begin_polish)

    @functools.cached_property
    def polish(self) -> Any:
        return self._by_itself(self._polish)

    def with_lines(self, plan: Plan, data: Data) -> Plan:
        """For an eager call."""
        if not (lines := self._settings.lines):
            return plan
        return _frame.projecting(
            plan, lines, self.measure_lines(data, _projection.origin(plan.domain))
        )

    def _solve(self, plan: Plan, data: Data) -> Answer:
        # Under the user's jit the settings are constants, and folding them would change rounding.
        plan = lax.optimization_barrier(vary(plan, varying_axes((plan, data))))
        if lines := self._settings.lines:
            table = self._measure_lines(data, _projection.origin(plan.domain))
            plan = dataclasses.replace(
                plan, projection=_projection.build(lines, plan.domain, table)
            )
        placement = self.placement

        def run(plan: Plan, search: Search) -> tuple[Search, Outcome]:
            def to_the_end(shared: tuple[Plan, Data], search: Search) -> Search:
                return _loop.to_the_end(self._job, *shared, search)

            shared = placement.local(plan), data
            search = placement.per_device(to_the_end, shared, search, placement.of_search)
            return search, _frame.outcomes(placement, plan, search.states)

        def with_polish(carry: tuple[Search, Outcome, Array], is_last: Array) -> Any:
            """The search twice, in a loop so that it compiles once; only the first is polished."""
            search, earlier, reserve = carry
            search, found = run(_polish.leaving(plan, reserve), search)
            until = jnp.where(is_last, 0, plan.polish_evals)
            polished = self._polish(plan, data, found, self._begin_polish(plan, found), until)[1]
            found = select(is_last, _polish.merge(earlier, found), polished)
            return vary((search, found, found.extra_evals.max()), varying_axes(plan)), None

        search = _frame.begin(placement, plan)
        if not self._settings.polish.value:
            search, outcomes = run(plan, search)
        else:
            first = search, _frame.outcomes(placement, plan, search.states), plan.polish_evals
            first = vary(first, varying_axes(plan))
            (search, outcomes, _), _ = lax.scan(with_polish, first, jnp.array([False, True]))
        if plan.repeats:
            outcomes, log = self._settle(plan, data, search, outcomes)
            search = search._replace(log=log)
        form = _frame.Form(self.problem.ineq, self.problem.eq, self.problem.sign)
        return _frame.report(self.placement, form, plan, search, outcomes)

    def _advance(
        self, plan: Plan, data: Data, search: Search, until: Array
    ) -> tuple[Search, Array]:
        """Also returns which starts are still running."""

        def advance(shared: tuple[Plan, Data, Array], search: Search) -> tuple[Search, Array]:
            plan, data, until = shared
            search = _loop.advance(self._job, plan, data, search, until)
            return search, _loop.running(plan, search.states)

        placement = self.placement
        shared, gives = (
            (placement.local(plan), data, until),
            (placement.of_search, placement.by_start),
        )
        search, is_running = placement.per_device(advance, shared, search, gives)
        return search, self.placement.collect(is_running)

    def _values(self, data: Data, points: Array, keys: Array | None) -> Array:
        return self.placement.over_samples(lambda own: self._evaluate(data, own, keys), points)

    def _evaluate(self, data: Data, points: Array, keys: Array | None) -> Array:
        """From starts x variables x samples and a key per start, to starts x values x samples."""
        (starts, size, samples), batch_size = points.shape, self._settings.batch_size
        keys = jnp.zeros((starts, 2), jnp.uint32) if keys is None else keys

        def evaluate(point: Array, key: Array) -> Array:
            return self.problem.values(data, point, key, self._settings.keeps_aux)

        if batch_size is None or batch_size >= starts * samples:
            return each(jax.vmap(evaluate, (1, None), -1), points, keys)
        rows = points.swapaxes(1, 2).reshape(-1, size), jnp.repeat(keys, samples, axis=0)
        table = lax.map(lambda row: evaluate(*row), rows, batch_size=batch_size)
        return table.reshape(starts, samples, -1).swapaxes(1, 2)

    def _linearise(self, data: Data, points: Array, is_wanted: Array) -> Array:
        """For each descent, the table that `_descents.tell` takes."""
        problem, is_forward = self.problem, self._settings.is_forward

        def table(points: Array) -> Array:
            if is_forward is None:
                return self._evaluate(data, points[None], None)[0]
            return _derivatives.linearise(
                problem, is_forward, data, points[:, 0], self._settings.keeps_aux
            )

        def if_wanted(own: tuple[Array, Array]) -> Array:
            blank = jax.eval_shape(table, own[0])
            return when(own[1], lambda _: table(own[0]), jnp.zeros(blank.shape, blank.dtype))

        in_turn = problem.has_effects or problem.hosts or self._settings.batch_size is not None
        return lax.map(if_wanted, (points, is_wanted)) if in_turn else each(table, points)

    def _measure_lines(self, data: Data, point: Array) -> Array:
        table = _derivatives.linearise(
            _derivatives.constraints_alone(self.problem), True, data, point
        )
        return table[1 + np.array(self._settings.lines)]

    def _settle(self, plan: Plan, data: Data, search: Search, outcomes: Outcome) -> Any:
        def settle(shared: tuple[Plan, Data], own: tuple[Search, Outcome]) -> Any:
            plan, data = shared

            def repeat(points: Array, keys: Array) -> Array:
                shared_keys = jnp.repeat(keys[:, None], len(points), axis=1)
                return lax.map(lambda keys: self._evaluate(data, points, keys), shared_keys)

            return _reevaluation.settle(plan, repeat, *own)

        return self.placement.per_device(settle, (plan, data), (search, outcomes))

    def _begin_polish(self, plan: Plan, outcomes: Outcome) -> Any:
        def begin(plan: Plan, outcomes: Outcome) -> Any:
            return each(lambda own: _polish.begin(plan, self._settings.polish.value, own), outcomes)

        return self.placement.per_device(begin, plan, outcomes)

    def _polish(
        self, plan: Plan, data: Data, outcomes: Outcome, descents: Any, until: Array
    ) -> tuple[Any, Outcome, Array]:
        """The descents after `until` evaluations each, their outcomes, and which go on."""

        def polish(shared: tuple[Plan, Data, Array], by_start: Any) -> Any:
            plan, data, until = shared

            def one(own: tuple[Outcome, Any]) -> Any:
                evaluate = functools.partial(self.problem, data, key=plan.key)
                return _polish.advance(plan, evaluate, self._settings.polish.value, *own, until)

            # A batch would go on evaluating the descents that have ended.
            in_turn = self._settings.batch_size is not None or self.problem.has_effects
            return lax.map(one, by_start) if in_turn else each(one, by_start)

        *advanced, is_running = self.placement.per_device(
            polish, (plan, data, until), (outcomes, descents)
        )
        return advanced[0], advanced[1], self.placement.collect(is_running)
