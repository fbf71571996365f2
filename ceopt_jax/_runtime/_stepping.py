"""The host's walk through the steps of a round, each of which is a compiled program of its own.

The programs depend on shapes alone, so an edited objective does not compile them again. Their state
is packed, since a call pays for each array that it passes.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._trees import each, present, select
from .._kernels._fusion import stored
from .._kernels._loops import which_differ
from .._kernels._packing import Packed, pack
from .._kernels._platform import tuned_jit
from .._local._run import Reply, Request
from .._methods._strategy import Batch
from .._methods._surrogate._screening import Screening
from .._search import _log, _state, _steps, loop
from .._search._log import Log, Search
from .._search._plan import Plan
from .._search._state import State
from .._search._steps import Evaluation, Step, Update

_TINY = 400  # numbers that a step works on
_LIGHT = 2**16

Answer = Array | np.ndarray | Reply
T = TypeVar("T")


class Pending(NamedTuple):
    """A search that has got to a step whose points await their values."""

    state: Packed[State]  # of all starts
    log: Log
    place: int  # the steps that have been walked, over all rounds
    question: Batch | Request | None = None  # the runs of all starts share a first axis
    keys: Array | None = None  # if the objective is stochastic
    # As last seen: for each start, whether it wants each kind of step, and then its iterations.
    seen: np.ndarray | None = None
    is_fresh: bool = False  # no step has been taken since

    def search(self) -> Search:
        state = jax.device_get(self.state).unpack()
        return Search(state._replace(place=np.full_like(state.place, self.place)), self.log)


def look(plan: Packed[Plan], states: Packed[State]) -> Array:
    """Return what `Pending.seen` holds."""
    whole = plan.unpack()

    def of(state: State) -> Array:
        wishes = _steps.wishes(loop.search_round(whole), whole, state)
        return jnp.append(wishes.astype(jnp.int32), state.nit)

    return each(of, states.unpack())


def ask(
    step: Evaluation, plan: Packed[Plan], states: Packed[State]
) -> tuple[Batch | Request, Array | None]:
    """Return the question of all starts at this step, and their keys for a stochastic objective."""
    whole = plan.unpack()
    question, keys = each(
        lambda state: jax.tree.map(
            jnp.asarray, (step.ask(whole, state), _state.noise_key(whole, state))
        ),
        states.unpack(),
    )
    if isinstance(question, Request):
        question = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), question)
    return question, keys


def take(
    step: Step,
    plan: Packed[Plan],
    states: Packed[State],
    log: Log,
    *asked: Batch | Request | Answer,
) -> tuple[dict[int, Array], Log, Batch | Request | None]:
    """Take a step, and return the buffers that it changes, by position, and the log after it.

    An `Evaluation` has `asked` a question, and is given that and its answer. Runs with exact
    derivatives ask for little but their points, so their next question comes along too.
    """
    whole, changes = plan.unpack(), []
    if asked and isinstance(asked[0], Request):
        by_start = whole.num_starts, whole.num_runs
        asked = jax.tree.map(lambda leaf: leaf.reshape(*by_start, *leaf.shape[1:]), asked)

    def of(old: State, log: Log, *asked: Batch | Request | Answer) -> tuple[State, Log]:
        is_wanted = stored(_steps.wishes((step,), whole, old))
        if isinstance(step, Update):
            new = step.apply(whole, old)
        else:
            new, record = step.tell(whole, old, *asked)
            record = _log.of_those(is_wanted, jax.tree.map(lambda leaf: leaf[None], record))
            log = _log.written(log, record)
        changes.extend(which_differ(new, old))
        return select(is_wanted[0], new, old), log

    new, log = each(of, states.unpack(), log, *asked)
    packed, question = pack(new, leading_axes=1), None
    if (
        isinstance(step, Evaluation)
        and isinstance(asked[0], Request)
        and asked[0].points.shape[-1] == 1
    ):
        question = ask(step, plan, packed)[0]
    return packed.holding(changes), log, question


_copy = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


@functools.cache
def _compiled(
    fun: Callable[..., T], step: Step | None, is_small: bool, is_tiny: bool
) -> Callable[..., T]:
    program = fun if step is None else functools.partial(fun, step)
    return tuned_jit(program, is_small, is_tiny=is_tiny, donate_argnums=2 if fun is take else ())


class Walker:
    """Walks the rounds of one plan from Python, for the host's driver and for an `Optimizer`.

    One that `skips` looks before each step whether any start wants it. Another looks once a round,
    and leaves the steps to mask themselves. Unless it `consumes`, a step leaves intact the log that
    it was given. The walk stops at the first round that begins at `last_place` or later.
    """

    def __init__(self, plan: Plan, skips: bool, consumes: bool, last_place: float = np.inf) -> None:
        self.plan, self.packed = plan, pack(plan)
        self._skips, self._consumes, self._last_place = skips, consumes, last_place
        self.steps = list(_steps.written_out(loop.search_round(plan)))
        self.kinds = _steps.kinds(loop.search_round(plan))
        size = plan.domain.layout.size + plan.setting.num_constraints
        has_model = isinstance(plan.sampler, Screening)
        self._is_tiny = plan.num_starts * (plan.width + size) * size <= _TINY and not has_model
        # A program that runs once a round is seldom worth optimising.
        self._is_light = plan.num_starts * plan.num_runs * size**2 <= _LIGHT

    def keep_on_device(self) -> None:
        self.packed = jax.device_put(self.packed)

    def step_at(self, place: int) -> Step:
        return self.steps[place % len(self.steps)]

    def _program(self, fun: Callable[..., T], step: Step | None) -> Callable[..., T]:
        is_tiny = self._is_tiny if isinstance(step, Evaluation) else self._is_light
        return _compiled(fun, step, self.plan.is_small or self.plan.has_restarts, is_tiny)

    def begin(self, search: Search) -> Pending:
        """Return the first question of a search that is new or resumed."""
        state = jax.device_put(pack(search.state, leading_axes=1))
        return self._moved_on(Pending(state, search.log, int(search.state.place[0])))

    def tell(self, pending: Pending, answer: Answer) -> Pending:
        """Take in the answer to the pending question, and go on to the next.

        A table is starts x values x samples: the objective, then the constraints.
        """
        return self._moved_on(self._taken(pending, present(pending.question), answer))

    def _taken(self, pending: Pending, *asked: Batch | Request | Answer) -> Pending:
        state, log, place = pending[:3]
        # A copy, since a second program that did not donate would round differently.
        log = log if self._consumes or not jax.tree.leaves(log) else _copy(log)
        step = self.step_at(place)
        changed, log, question = self._program(take, step)(self.packed, state, log, *asked)
        question = question if self.step_at(place + 1) is step else None
        is_stale = self._skips or (place + 1) % len(self.steps) == 0
        seen = None if is_stale else pending.seen
        return Pending(state.updated(changed), log, place + 1, question, seen=seen)

    def _moved_on(self, pending: Pending) -> Pending:
        """Return the search at its next question, or with none if the walk has ended."""
        while True:
            if pending.seen is None:
                seen = self._program(look, None)(self.packed, pending.state)
                pending = pending._replace(seen=np.asarray(seen), is_fresh=True)
            assert pending.seen is not None
            place, step = pending.place, self.step_at(pending.place)
            is_last = place >= self._last_place and place % len(self.steps) == 0
            if is_last or not pending.seen[:, :-1].any():
                return pending._replace(question=None)
            if pending.is_fresh and not pending.seen[:, self.kinds.index(step)].any():
                pending = pending._replace(place=place + 1, question=None)
            elif isinstance(step, Update):
                pending = self._taken(pending)
            elif pending.question is not None:
                return pending
            else:
                question, keys = self._program(ask, step)(self.packed, pending.state)
                return pending._replace(question=question, keys=keys)
