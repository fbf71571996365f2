"""What a round is made of, and how a compiled program takes one.

A round is a list of steps. Each step says whether a start wants it, and leaves alone a start that
does not. So all starts of a batch walk the list together, and to skip a step changes nothing.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels._loops import Idling, repeat_where
from .._local._run import Reply, Request
from .._methods._strategy import Batch
from . import _log
from ._log import Record
from ._plan import Plan
from ._state import State


class Evaluation(NamedTuple):
    """A step that asks for the user's functions at some points, and takes in the answer.

    The answer to a `Batch` is a table, with a row for the objective, each constraint and any aux.
    The answer to the `Request` of the local searches is a `Reply`.
    """

    is_wanted: Callable[[Plan, State], Array]
    ask: Callable[[Plan, State], Batch | Request]
    tell: Callable[..., tuple[State, Record]]  # of the plan, the state, the question and its answer


class Update(NamedTuple):
    """A step that evaluates nothing."""

    is_wanted: Callable[[Plan, State], Array]
    apply: Callable[[Plan, State], State]


class Repeat(NamedTuple):
    """Some steps, so many times over."""

    times: int
    steps: "Round"


Step = Evaluation | Update
Round = tuple[Step | Repeat, ...]
Answering = Callable[[State, Batch | Request], Array | Reply]


def written_out(steps: Round) -> Iterator[Step]:
    """Yield the steps of a round one by one, with every repeat."""
    for step in steps:
        yield from written_out(step.times * step.steps) if isinstance(step, Repeat) else (step,)


def kinds(steps: Round) -> list[Step]:
    """Return the different steps of a round."""
    return list(dict.fromkeys(written_out(steps)))


def wishes(steps: Round, plan: Plan, state: State) -> Array:
    """Say whether the start wants each of the `kinds` of steps. If it wants none, it has ended."""
    return jnp.stack([step.is_wanted(plan, state) for step in kinds(steps)]) & is_real(plan, state)


def is_real(plan: Plan, state: State) -> Array:
    """Say whether the start has valid input, and is not padding that evens out the devices."""
    return plan.is_searchable & (state.number < plan.num_starts)


def take(
    steps: Round, answer: Answering, idling: Idling, plan: Plan, state: State
) -> tuple[State, Record]:
    """Take the `steps` as one pure function, and return what they add to the log too."""
    records = []
    for step in steps:
        times, inner = step if isinstance(step, Repeat) else (1, (step,))
        state, record = _repeated(inner, times, answer, idling, plan, state)
        records.append(record)
    return state, _log.joined(records)


def _repeated(
    steps: Round, times: int, answer: Answering, idling: Idling, plan: Plan, state: State
) -> tuple[State, Record]:
    """Take the `steps` so many `times`, in passes that a start may leave out."""
    step = steps[0] if len(steps) == 1 else None

    def once(state: State) -> tuple[State, Record]:
        if isinstance(step, Update):
            return step.apply(plan, state), _log.nothing(plan)
        if isinstance(step, Evaluation):
            question = step.ask(plan, state)
            return step.tell(plan, state, question, answer(state, question))
        return take(steps, answer, idling, plan, state)

    def is_wanted(state: State) -> Array:
        return wishes(steps, plan, state).any()

    state, records, were_wanted = repeat_where(is_wanted, once, times, state, idling)
    return state, _log.of_those(were_wanted, records)
