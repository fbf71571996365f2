"""The compiled programs that hold the user's functions, kept by what those compute."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base._trees import each, take, vary, varying_axes, when
from .._constraints import _projection
from .._fits import _factors, _noise, _statistics, _summary, _survey
from .._fits._residuals import FitProblem
from .._kernels import _batching
from .._kernels._platform import tuned_jit
from .._local._run import Reply, Request, Run
from .._objective import _derivatives
from .._objective._problem import Data, TracedProblem
from .._objective._tracing._footprint import bytes_per_point
from .._results import _assembly, _fit, _gradients, _outcome, _reevaluation
from .._results._assembly import Answer, Signature
from .._results._outcome import Outcome
from .._results._result import Result
from .._search import _generations, _local_rounds, _log, _state, loop
from .._search._functions import Functions
from .._search._log import Log
from .._search._plan import ENDED, Plan
from .._search._state import Search
from .._space._domain import Domain
from . import _finalise, _fit_program, _slots
from ._devices import Placement

# Each entry owns its compiled programs, so this bounds the memory that they hold.
_CACHE_SIZE = 32
_cache: OrderedDict[Any, "Program"] = OrderedDict()
_cache_lock = threading.Lock()

_LONG_ARRAY = 256


class ProgramOptions(NamedTuple):
    """What shapes a program, besides the problem and the static parts of the plan."""

    placement: Placement
    batch_size: int | None
    is_small: bool
    is_short: bool  # the loop has neither generations nor penalties
    draws: int | None  # of all starts, in an iteration; see `_batching.group_size`
    is_forward: bool | None  # the mode of exact derivatives
    linear_rows: tuple[int, ...]  # the equalities that hold by construction
    keeps_aux: bool  # in the table of values
    form: str | None  # of the derivative that the local solver takes
    judges_noise: bool  # in the residuals of a fit
    absolute_sigma: bool
    in_rounds: bool  # as in `Plan`


def program_for(
    problem: TracedProblem, options: ProgramOptions, derivatives: Any, is_kept: bool
) -> "Program":
    """The program of a problem, from the cache if it `is_kept` there.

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
        self._unbatched = jax.jit(self._solve)
        self.solve = jax.jit(self._mappable(is_on_cpu=False))
        self._predictors: list[int] | None = None
        self.attach = jax.jit(self.attach_anew)

    def _mappable(self, is_on_cpu: bool) -> Callable[[Plan, Data], Answer]:
        """The whole solve, with its rule for `vmap`."""
        if not self.options.in_rounds:
            return _batching.mappable(self._unbatched, self.options.draws, is_on_cpu)
        if self.options.form != "factor":
            return self._descend
        assert isinstance(self.problem, FitProblem)
        return functools.partial(_fit_program.solve, self.problem, bool(self.options.is_forward))

    def _by_itself(self, method: Callable[..., Any]) -> Any:
        return tuned_jit(method, self.options.is_small, self._has_long_arrays)

    @functools.cached_property
    def solve_by_itself(self) -> Any:
        """The solve under `vmap` or `grad` alone, where it can take compiler options."""
        return self._by_itself(self._mappable(is_on_cpu=jax.default_backend() == "cpu"))

    @functools.cached_property
    def evaluate(self) -> Any:
        return self._by_itself(self._evaluate_on_all_devices)

    @functools.cached_property
    def linearise(self) -> Any:
        return self._by_itself(self._linearise)

    @functools.cached_property
    def summarise(self) -> Any:
        return self._by_itself(self._summarise)

    @functools.cached_property
    def survey(self) -> Any:
        assert isinstance(self.problem, FitProblem)
        return tuned_jit(functools.partial(_survey.survey, self.problem), True, is_tiny=True)

    @functools.cached_property
    def measure_equalities(self) -> Any:
        return self._by_itself(self._measure_equalities)

    @functools.cached_property
    def aux_at(self) -> Any:
        return self._by_itself(self.problem.aux_at)

    @functools.cached_property
    def advance(self) -> Any:
        # A short loop is quick to compile, even for the faster code.
        is_small = self.options.is_small and not self.options.is_short
        return tuned_jit(self._advance, is_small, self._has_long_arrays, donate_argnums=2)

    def with_projection(self, plan: Plan, data: Data) -> Plan:
        """The plan of an eager call, with its projection onto any linear equalities."""
        if not (rows := self.options.linear_rows):
            return plan
        table = self.measure_equalities(data, _projection.origin(plan.domain))
        return _finalise.projecting(plan, rows, table)

    def with_order(self, plan: Plan, data: Data, is_traced: bool) -> Data:
        """The data of a plain fit, with the order in which its residuals are tested for noise."""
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
        return data._replace(fit=data.fit._replace(order=order))

    def attach_anew(self, plan: Plan, data: Data, answer: Answer) -> Result:
        """The result of a traced call, with its rules for derivatives."""
        if not isinstance(self.problem, FitProblem):
            return _gradients.attach(self.problem, plan, data, answer)[0]
        data = data._replace(fit=answer.fit._replace(f_scale=data.fit.f_scale))
        result, point = _gradients.attach(self.problem, plan, data, answer)
        domain = lax.stop_gradient(plan.domain)
        residuals, summary = self._summarise(domain, data, point, is_differentiable=True)
        found = _statistics.statistics(self.options.absolute_sigma, domain, point, summary)
        result = _fit.in_users_unit(result, data.fit.unit)
        return _fit.fitted(result, domain, residuals, found, data.fit.has_data)

    def _summarise(
        self, domain: Domain, data: Data, point: Array, is_differentiable: bool = False
    ) -> tuple[Any, _summary.FitSummary]:
        """The residuals at a fit's answer, and what its errors depend on."""
        assert isinstance(self.problem, FitProblem)
        mode = self.options.is_forward, self.options.batch_size
        return _summary.at_answer(self.problem, *mode, domain, data, point, is_differentiable)

    def _functions(self, plan: Plan, data: Data, last_step: Array | None = None) -> Functions:
        def evaluate(points: Array, key: Array | None) -> Array:
            keys = None if key is None else key[None]
            return self.placement.shared_out(
                lambda mine: self._evaluate(data, mine, keys), points[None], 2
            )[0]

        def linearise(requests: Request) -> Reply:
            return self.placement.shared_out(
                functools.partial(self._linearise, plan.domain, data), requests, 0
            )

        def values(point: Array) -> Array:
            return self.problem.values(data, point, plan.key, with_aux=False)

        return Functions(evaluate, linearise, values, self._can_be_seen, last_step)

    @property
    def _can_be_seen(self) -> bool:
        return self.problem.has_effects or bool(self.problem.hosts)

    def _each_start(self, fun: Callable[[Any], Any], plan: Plan, by_start: Any) -> Any:
        count, batch_size = len(jax.tree.leaves(by_start)[0]), self.options.batch_size
        if count == 1:
            return each(fun, by_start)
        if self._can_be_seen or batch_size is not None:  # a batch evaluates ended starts too
            size = 1 if self._can_be_seen else max((batch_size or 1) // plan.width, 1)
            return _batching.in_groups(fun, size, (True,), by_start)
        size = _batching.group_size(count, self.options.draws and plan.draws)
        return _batching.to_suit_the_hardware(fun, size, (True,), count, by_start)

    def _solve(self, plan: Plan, data: Data) -> Answer:
        # Under the user's jit the settings are constants, and folding them would change rounding.
        plan = lax.optimization_barrier(vary(plan, varying_axes((plan, data))))
        if isinstance(self.problem, FitProblem):
            data = data._replace(fit=_survey.survey(self.problem, plan.domain, data))
            plan = _fit_program.surveyed(plan, data.fit)
        if rows := self.options.linear_rows:
            table = self._measure_equalities(data, _projection.origin(plan.domain))
            plan = plan.with_setting(projection=_projection.build(rows, plan.domain, table))

        def on_a_device(shared: tuple[Plan, Data], numbers: Array) -> tuple[Outcome, Log]:
            plan, data = shared

            @jax.jit
            def solve(number: Array) -> tuple[Outcome, Log]:
                search = vary(_generations.init(plan, number), varying_axes(plan))
                search = _batching.batched_with((plan, data, number), search)
                state, _, log = loop.advance(self._functions(plan, data), plan, search)
                outcome = _outcome.of(plan, state, None)
                return (
                    self._settled(plan, data, state, outcome, log)
                    if plan.repeats
                    else (outcome, log)
                )

            return self._each_start(solve, plan, numbers)

        placement = self.placement
        numbers = lax.iota(jnp.int32, placement.padded_starts)
        found = placement.per_device(on_a_device, (plan, data), numbers)
        answer = _assembly.assemble(plan, *placement.collect(found), self.signature)
        return answer._replace(fit=data.fit)

    def _descend(self, plan: Plan, data: Data) -> Answer:
        """The answer of `Local` by the interior-point solver. Under `vmap`, it runs in slots."""

        def advance(problem: tuple[Plan, Data], run: Run) -> tuple[Run, Array]:
            reply = functools.partial(self._reply, problem[0].domain, problem[1])
            return _local_rounds.descent_round(reply, problem[0], run)

        plan = vary(plan, varying_axes((plan, data)))
        size = plan.domain.layout.size
        table = 8 * (size + plan.setting.num_constraints) ** 2 * plan.domain.dtype.itemsize
        rounds = _slots.Rounds(
            init=lambda problem: _local_rounds.begin(problem[0]),
            advance=advance,
            answer=lambda problem, run: _local_rounds.ended(problem[0], run),
            working_bytes=(size + 1) * bytes_per_point(self.problem.jaxpr) + table,
        )
        outcome = _outcome.of_descent(plan, _slots.solve(rounds, (plan, data)))
        return _assembly.of_one_start(plan, outcome, self.signature)

    def _settled(
        self, plan: Plan, data: Data, state: Any, outcome: Outcome, log: Log
    ) -> tuple[Outcome, Log]:
        def repeat(points: Array, keys: Array) -> Array:
            nonlocal log
            tables = lax.map(lambda key: self._evaluate(data, points, key[None])[0], keys)
            repeated = jnp.repeat(points, len(keys), axis=0)
            log = _log.with_trials(log, state.nit, repeated, tables, jnp.ones((), bool))
            return tables[None]

        settled = _reevaluation.settle(
            plan, repeat, *jax.tree.map(lambda leaf: leaf[None], (state, outcome))
        )
        return take(settled, 0), log

    def _advance(
        self, plan: Plan, data: Data, search: Search, steps: Array
    ) -> tuple[Search, Array]:
        """Run the fused loop for so many `steps`. Returns the search and which starts go on."""

        def on_a_device(shared: tuple[Plan, Data, Array], search: Search) -> Search:
            plan, data, steps = shared

            @jax.jit
            def advance(search: Search) -> Search:
                search = search._replace(state=_state.with_stage(plan, search.state))
                last_step = _state.steps_taken(search.state, search.descent) + steps
                return loop.advance(self._functions(plan, data, last_step), plan, search)

            return self._each_start(advance, plan, search)

        search = self.placement.per_device(on_a_device, (plan, data, steps), search)
        return search, self.placement.collect(search.state.stage != ENDED)

    def _evaluate_on_all_devices(self, data: Data, points: Array, keys: Array | None) -> Array:
        """Evaluate a batch of a stepped search, with its samples shared out among the devices."""
        spread = Placement(self.placement.mesh, 1)

        def on_a_device(shared: tuple[Data, Array, Any], _: None) -> Array:
            data, points, keys = shared
            return spread.shared_out(lambda mine: self._evaluate(data, mine, keys), points, 2)

        return spread.per_device(on_a_device, (data, points, keys), None)

    def _evaluate(self, data: Data, points: Array, keys: Array | None) -> Array:
        """The table, starts x values x samples, for points that are starts x size x samples."""
        (starts, size, samples), batch_size = points.shape, self.options.batch_size
        keys = jnp.zeros((starts, 2), jnp.uint32) if keys is None else keys

        def evaluate(point: Array, key: Array) -> Array:
            return self.problem.values(data, point, key, self.options.keeps_aux)

        if batch_size is None or batch_size >= starts * samples:
            return each(jax.vmap(evaluate, (1, None), -1), points, keys)
        rows = points.swapaxes(1, 2).reshape(-1, size), jnp.repeat(keys, samples, axis=0)
        table = lax.map(lambda row: evaluate(*row), rows, batch_size=batch_size)
        return table.reshape(starts, samples, -1).swapaxes(1, 2)

    def _reply(self, domain: Any, data: Data, request: Request) -> Reply:
        problem, options = self.problem, self.options
        points, weights, lagrangian, _ = request
        if options.form == "factor":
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

    def _linearise(self, domain: Any, data: Data, requests: Request) -> Reply:
        """The reply to each local search, along the first axis. A fit needs the `domain`."""
        reply = functools.partial(self._reply, domain, data)

        def if_wanted(request: Request) -> Reply:
            shapes = jax.eval_shape(reply, request)
            blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
            return when(request.is_running, lambda _: reply(request), blank)

        in_turn = self._can_be_seen or self.options.batch_size is not None
        return lax.map(if_wanted, requests) if in_turn else each(reply, requests)

    def _measure_equalities(self, data: Data, point: Array) -> Array:
        """A row for each linear equality: its value, then its gradient."""
        part, rows = _derivatives.constraints_alone(self.problem), self.options.linear_rows
        return jnp.column_stack(_derivatives.linearise(part, True, data, point))[1 + np.array(rows)]
