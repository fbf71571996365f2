"""The compiled programs that hold the user's functions, kept by what those compute."""

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._base._trees import each, present, vary, varying_axes, when
from .._base._types import PyTree
from .._constraints import _projection
from .._fits import _factors, _noise, _statistics, _summary, _survey
from .._fits._residuals import FitProblem
from .._kernels._loops import Idling
from .._kernels._packing import joined, pack
from .._kernels._platform import tuned_jit
from .._local._run import Reply, Request
from .._methods._strategy import Batch
from .._objective import _derivatives
from .._objective._problem import Data, FitData, TracedProblem
from .._objective._tracing._footprint import bytes_per_point
from .._results import _assembly, _fit, _gradients, _outcome, _reevaluation
from .._results._assembly import Answer, Signature
from .._results._outcome import Outcome
from .._results._result import Result
from .._search import _beginning, _log, _state, _steps, loop
from .._search._log import Log, Record, Search
from .._search._plan import Plan
from .._search._state import State
from .._space._domain import Domain
from . import _finalise, _fit_program, _slots
from ._devices import Placement

# Each entry owns its compiled programs, so this bounds the memory that they hold.
_CACHE_SIZE = 32
_cache: OrderedDict[Hashable, "Program"] = OrderedDict()
_cache_lock = threading.Lock()

_LONG_ARRAY = 256

_Slice = tuple[Plan, Data, Array, State]  # with the most rounds that it may take
_Progress = tuple[State, Array, Array]  # with the rounds so far, and whether the start has ended
T = TypeVar("T")


class ProgramOptions(NamedTuple):
    """What shapes a program, besides the problem and the static parts of the plan."""

    placement: Placement
    batch_size: int | None
    is_small: bool
    is_short: bool  # the loop has neither runs nor penalties
    is_forward: bool | None  # the mode of exact derivatives
    errors_are_forward: bool | None  # that of the Jacobian behind the errors of a fit
    linear_rows: tuple[int, ...]  # the equalities that hold by construction
    keeps_aux: bool  # in the table of values
    takes_residuals: bool  # as the local solver does
    judges_noise: bool  # in the residuals of a fit
    absolute_sigma: bool


def program_for(
    problem: TracedProblem, options: ProgramOptions, derivatives: Hashable, is_kept: bool
) -> "Program":
    """Return the program of a problem, from the cache if it `is_kept` there.

    `derivatives` is the fingerprint of those that the program takes.
    """
    if not is_kept:
        return Program(problem, options)
    key = (problem.fingerprint, options, derivatives)
    with _cache_lock:
        program = _cache.pop(key, None) or Program(problem, options)
        _cache[key] = program
        while len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
    return program


class Program:
    """The compiled functions that hold one problem: the whole solve, and the parts of an eager one.

    Each method is jitted by its first caller, and so compiles once for a problem.
    """

    def __init__(self, problem: TracedProblem, options: ProgramOptions) -> None:
        self.problem, self.placement, self.options = problem, options.placement, options
        self.signature = Signature(problem.ineq, problem.eq, problem.sign)
        self.seconds_per_step: dict[int, float] = {}  # as last measured, by `Plan.draws`
        self._has_long_arrays = problem.longest_array > _LONG_ARRAY
        self.solve = jax.jit(self._whole)
        self._predictors: list[int] | None = None
        self.attach = jax.jit(self.attach_anew)

    def _whole(self, plan: Plan, data: Data) -> Answer:
        """Solve the whole problem as a pure function. Under `vmap`, problems run in slots."""
        if plan.in_lanes and isinstance(self.problem, FitProblem):
            return _fit_program.solve(self.problem, bool(self.options.is_forward), plan, data)
        return self._solve(plan, data)

    def _by_itself(self, method: Callable[..., T]) -> Callable[..., T]:
        return tuned_jit(method, self.options.is_small, self._has_long_arrays)

    @functools.cached_property
    def solve_by_itself(self) -> Callable[..., Answer]:
        """The solve under `vmap` or `grad` alone, where it can take compiler options."""
        return self._by_itself(self._whole)

    @functools.cached_property
    def evaluate(self) -> Callable[..., Array]:
        return self._by_itself(self._evaluate_on_all_devices)

    @functools.cached_property
    def linearise(self) -> Callable[..., Reply]:
        return self._by_itself(self._linearise)

    @functools.cached_property
    def summarise(self) -> Callable[..., tuple[PyTree, _summary.FitSummary]]:
        return self._by_itself(self._summarise)

    @functools.cached_property
    def survey(self) -> Callable[..., FitData]:
        assert isinstance(self.problem, FitProblem)
        return tuned_jit(functools.partial(_survey.survey, self.problem), True, is_tiny=True)

    @functools.cached_property
    def measure_equalities(self) -> Callable[..., Array]:
        return self._by_itself(self._measure_equalities)

    @functools.cached_property
    def aux_at(self) -> Callable[..., PyTree]:
        return self._by_itself(self.problem.aux_at)

    @functools.cached_property
    def advance(self) -> Callable[..., tuple[Search, Array]]:
        # A short loop is quick to compile, even for the faster code.
        is_small = self.options.is_small and not self.options.is_short
        return tuned_jit(self._advance, is_small, self._has_long_arrays, donate_argnums=2)

    def with_projection(self, plan: Plan, data: Data) -> Plan:
        """Return the plan of an eager call, with its projection onto any linear equalities."""
        if not (rows := self.options.linear_rows):
            return plan
        table = self.measure_equalities(data, _projection.origin(plan.domain))
        return _finalise.projecting(plan, rows, table)

    def with_order(self, plan: Plan, data: Data, is_traced: bool) -> Data:
        """Add to a plain fit's data the order in which its residuals are tested for noise."""
        problem = self.problem
        if not (self.options.judges_noise and isinstance(problem, FitProblem)):
            return data
        if not _noise.is_testable(problem.num_residuals, problem.size):
            return data
        if self._predictors is None:
            is_forward, axes = self.options.is_forward, varying_axes((plan, data))
            first = vary(plan.domain.first, axes)
            self._predictors = _noise.predictors(problem, data, first) if is_forward else []
        leaves = jax.tree.leaves(data)
        order = _noise.order_of([leaves[position] for position in self._predictors])
        # An eager program is kept for other data, which may be out of order.
        if is_traced and isinstance(order, np.ndarray) and (np.diff(order) > 0).all():
            return data
        return data._replace(fit=present(data.fit)._replace(order=order))

    def attach_anew(self, plan: Plan, data: Data, answer: Answer) -> Result:
        """Return the result of a traced call, with its rules for derivatives."""
        if not isinstance(self.problem, FitProblem):
            return _gradients.attach(self.problem, plan, data, answer)[0]
        fit = present(answer.fit)._replace(f_scale=present(data.fit).f_scale)
        data = data._replace(fit=fit)
        result, point = _gradients.attach(self.problem, plan, data, answer)
        domain = lax.stop_gradient(plan.domain)
        residuals, summary = self._summarise(domain, data, point, is_differentiable=True)
        found = _statistics.statistics(self.options.absolute_sigma, domain, point, summary)
        result = _fit.in_users_unit(result, fit.unit)
        return _fit.fitted(result, domain, residuals, found, fit.has_data)

    def _summarise(
        self, domain: Domain, data: Data, point: Array, is_differentiable: bool = False
    ) -> tuple[PyTree, _summary.FitSummary]:
        """Return the residuals at a fit's answer, and what its errors depend on."""
        assert isinstance(self.problem, FitProblem)
        mode = self.options.errors_are_forward, self.options.batch_size, self.options.absolute_sigma
        return _summary.at_answer(self.problem, *mode, domain, data, point, is_differentiable)

    def _answer(
        self, plan: Plan, data: Data, state: State, question: Batch | Request
    ) -> Array | Reply:
        """Return the user's functions for the step of one start that asks this `question`."""
        if isinstance(question, Request):
            linearise = functools.partial(self._linearise, plan.domain, data)
            values = Partial(lambda x: self.problem.values(data, x, plan.key, with_aux=False))
            return self.placement.shared_out(linearise, question, 0)._replace(evaluate=values)
        key = _state.noise_key(plan, state)
        keys = None if key is None else key[None]
        return self.placement.shared_out(
            lambda mine: self._evaluate(data, mine, keys), question.points[None], 2
        )[0]

    @property
    def _can_be_seen(self) -> bool:
        return self.problem.has_effects or bool(self.problem.hosts)

    def _round(self, plan: Plan, data: Data, state: State) -> tuple[State, Array, Record]:
        """Take one start through a round. Also returns if it has ended, and its log's new rows."""
        idling = Idling.SKIPPED_ON_A_CPU if plan.is_dense else Idling.SKIPPED
        steps, answer = loop.search_round(plan), functools.partial(self._answer, plan, data)
        state, record = _steps.take(
            steps, answer, Idling.MASKED if plan.in_lanes else idling, plan, state
        )
        return state, ~_steps.wishes(steps, plan, state).any(), record

    def _rounds(self, plan: Plan, *functions: Callable[..., PyTree]) -> _slots.Rounds:
        """Bundle a start's `init`, `advance` and `answer` with what decides its share of slots."""
        size, count = plan.domain.layout.point_size, plan.setting.num_constraints
        point, number = bytes_per_point(self.problem.jaxpr), plan.domain.dtype.itemsize
        sampling = plan.width * (point + 4 * size * number)
        descending = (size + 1) * point + 8 * (size + count) ** 2 * number if plan.solver else 0
        init, advance, answer = functions
        rounds = _slots.Rounds(
            init, advance, answer, max(sampling, plan.num_runs * descending), plan.in_lanes
        )
        if self._can_be_seen:  # since slots evaluate for starts that do not want it
            return dataclasses.replace(rounds, most_slots=1)
        if (batch_size := self.options.batch_size) is not None:
            return dataclasses.replace(rounds, most_slots=max(batch_size // plan.width, 1))
        return rounds

    def _solve(self, plan: Plan, data: Data) -> Answer:
        """Solve each start in the general rounds, on its device, and assemble the answer."""
        # Under the user's jit the settings are constants, and folding them would change rounding.
        plan = lax.optimization_barrier(vary(plan, varying_axes((plan, data))))
        if isinstance(self.problem, FitProblem):
            fit = _survey.survey(self.problem, plan.domain, data)
            plan, data = _fit_program.surveyed(plan, fit), data._replace(fit=fit)
        if rows := self.options.linear_rows:
            table = self._measure_equalities(data, _projection.origin(plan.domain))
            plan = plan.with_projection(_projection.build(rows, plan.domain, table))

        rounds = self._rounds(
            plan,
            lambda start: _beginning.init(start[0], start[2]),
            lambda start, state: self._round(start[0], start[1], state),
            lambda _, state: pack(state._replace(places=None)),  # which are all free by then
        )

        def on_a_device(shared: tuple[Plan, Data], numbers: Array) -> tuple[Outcome, Log]:
            plan, data = shared

            def solve(number: Array) -> tuple[State, Outcome, Log]:
                last, log = _slots.solve(rounds, (plan, data, number), _log.empty(plan))
                return last.unpack(), _outcome.of(plan, last.unpack(), False), log

            states, outcomes, logs = each(solve, numbers)
            if plan.repeats:
                return self._settled(plan, data, states, outcomes, logs)
            return outcomes, logs

        placement = self.placement
        numbers = lax.iota(jnp.int32, placement.padded_starts)
        found = placement.per_device(on_a_device, (plan, data), numbers)
        answer = _assembly.assemble(plan, *placement.collect(found), self.signature)
        return answer._replace(fit=data.fit)

    def _settled(
        self, plan: Plan, data: Data, states: State, outcomes: Outcome, logs: Log
    ) -> tuple[Outcome, Log]:
        """Evaluate the shortlists of noisy starts afresh, and update their outcomes and logs."""

        def logged(state: State, log: Log, points: Array, tables: Array) -> Log:
            repeated, yes = jnp.tile(points, (len(tables), 1, 1)), jnp.ones((), bool)
            return _log.written(log, _log.of_trials(plan, state, state.nit, repeated, tables, yes))

        def repeat(points: Array, keys: Array) -> Array:
            nonlocal states, logs
            by_start = jnp.broadcast_to(keys[:, None], (len(keys), len(points), 2))
            tables = lax.map(functools.partial(self._evaluate, data, points), by_start)
            logs = each(logged, states, logs, points, tables.swapaxes(0, 1))
            states = states._replace(local_evals=states.local_evals + len(keys) * points.shape[2])
            return tables.swapaxes(0, 1)

        return _reevaluation.settle(plan, repeat, states, outcomes), logs

    def _advance(
        self, plan: Plan, data: Data, search: Search, count: Array
    ) -> tuple[Search, Array]:
        """Give each start up to `count` rounds. Returns the search and which starts go on."""

        def advance(start: _Slice, old: _Progress) -> tuple[_Progress, Array, Record]:
            state, has_ended, record = self._round(start[0], start[1], old[0])
            return (state, old[1] + 1, has_ended), has_ended | (old[1] + 1 >= start[2]), record

        rounds = self._rounds(
            plan,
            lambda start: (start[3], jnp.int32(0), jnp.zeros((), bool)),
            advance,
            lambda _, progress: joined(progress),
        )

        def on_a_device(shared: tuple[Plan, Data, Array], search: Search) -> tuple[Search, Array]:
            def slice_of(state: State, log: Log) -> tuple[Search, Array]:
                last, log = _slots.solve(rounds, (*shared, state), log)
                state, _, has_ended = last.unpack()
                return Search(state, log), ~has_ended

            return each(slice_of, *search)

        search, go_on = self.placement.per_device(on_a_device, (plan, data, count), search)
        return search, self.placement.collect(go_on)

    def _evaluate_on_all_devices(self, data: Data, points: Array, keys: Array | None) -> Array:
        """Evaluate a batch of a stepped search, with its samples shared out among the devices."""
        spread = Placement(self.placement.mesh, 1)

        def on_a_device(shared: tuple[Data, Array, Array | None], _: None) -> Array:
            data, points, keys = shared
            return spread.shared_out(lambda mine: self._evaluate(data, mine, keys), points, 2)

        return spread.per_device(on_a_device, (data, points, keys), None)

    def _evaluate(self, data: Data, points: Array, keys: Array | None) -> Array:
        """Evaluate points, starts x size x samples, to a table of starts x values x samples."""
        (starts, size, samples), batch_size = points.shape, self.options.batch_size
        keys = jnp.zeros((starts, 2), jnp.uint32) if keys is None else keys

        def evaluate(point: Array, key: Array) -> Array:
            return self.problem.values(data, point, key, self.options.keeps_aux)

        if batch_size is None or batch_size >= starts * samples:
            return each(jax.vmap(evaluate, (1, None), -1), points, keys)
        rows = points.swapaxes(1, 2).reshape(-1, size), jnp.repeat(keys, samples, axis=0)
        table = lax.map(lambda row: evaluate(*row), rows, batch_size=batch_size)
        return table.reshape(starts, samples, -1).swapaxes(1, 2)

    def _reply(self, domain: Domain, data: Data, request: Request) -> Reply:
        """Evaluate one run's request, with the derivatives that its solver takes."""
        problem, options = self.problem, self.options
        points, weights, lagrangian, _ = request
        if options.takes_residuals:
            assert isinstance(problem, FitProblem)
            mode, keeps_aux = options.is_forward, options.keeps_aux
            table, (factor, looks, nonlinearity) = _factors.linearise(
                problem, mode, data, points, domain, keeps_aux, options.batch_size
            )
            return Reply(table, factor, looks if options.judges_noise else None, nonlinearity)
        if options.is_forward is None:
            return Reply(self._evaluate(data, points[None], None)[0])
        if lagrangian is not None:
            values, jacobian, hessian = _derivatives.expand(
                problem, data, points[:, 0], lagrangian, options.keeps_aux
            )
            return Reply(values[:, None], jacobian, hessian=hessian)
        values, derivative = _derivatives.linearise(
            problem, options.is_forward, data, points[:, 0], options.keeps_aux, weights
        )
        return Reply(values[:, None], derivative)

    def _linearise(self, domain: Domain, data: Data, requests: Request) -> Reply:
        """Return the reply to each local search, along the first axis. A fit needs the `domain`."""
        reply = functools.partial(self._reply, domain, data)

        def if_wanted(request: Request) -> Reply:
            shapes = jax.eval_shape(reply, request)
            blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            return when(request.is_running, lambda _: reply(request), blank)

        in_turn = self._can_be_seen or self.options.batch_size is not None
        return lax.map(if_wanted, requests) if in_turn else each(reply, requests)

    def _measure_equalities(self, data: Data, point: Array) -> Array:
        """Return a row for each linear equality: its value, then its gradient."""
        part, rows = _derivatives.constraints_alone(self.problem), self.options.linear_rows
        return jnp.column_stack(_derivatives.linearise(part, True, data, point))[1 + np.array(rows)]
