"""A batch in which no problem waits for another.

A fixed number of slots each hold one problem, and all of them take a round side by side. A problem
that has ended is then written out, and its slot takes the next. So the work is the sum of what the
problems need, the host is asked once a round, and only the inputs and the answers grow with the
batch. A CPU and an accelerator differ in the number of slots.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from .._base._trees import select, vary, varying_axes, while_loop
from .._kernels._batching import with_batch_rule
from .._kernels._packing import Packed, joined
from .._kernels._platform import on_cpu
from .._objective._tracing._lanes import Lanes, Value

Problem = TypeVar("Problem")
State = TypeVar("State")
Answer = TypeVar("Answer")

# A CPU needs so many slots to fill its vector units, and takes more while they stay in its cache.
_FEWEST_LANES, _MOST_LANES, _CACHE_BYTES = 16, 128, 2**20
_LARGEST_IN_LANES = 2**20  # bytes; a larger problem fills the vector units by itself
_TURNS = 16  # the problems for each slot of a CPU, so that few rounds have empty slots
_MOST_SLOTS, _ACCELERATOR_BYTES = 2**16, 2**30


@dataclass(frozen=True)
class Rounds(Generic[Problem, State, Answer]):
    """A search of one problem, as pure functions of pytrees.

    A round should have no loop of unknown length and no branch, since all slots take it together.
    """

    init: Callable[[Problem], State]  # cheap, since every slot works it out in every round
    advance: Callable[[Problem, State], tuple[State, Array]]  # a round, and whether it has ended
    answer: Callable[[Problem, State], Answer]  # what is kept of the last state
    working_bytes: int  # about what a round works on


class _Alone(NamedTuple):
    has_ended: Array
    is_new: Array  # the problem has had no round yet
    state: list[Array]
    answer: list[Array]


class _Slots(NamedTuple):
    members: Array  # (slots,): the problem in each; past the last in one that stays empty
    waiting: Array  # the next problem to get a slot
    is_new: Array  # (slots,): its problem has had no round yet
    state: list[Array]  # with the slots along the last axis
    answers: list[Array]  # with the problems along the first


def solve(rounds: Rounds[Problem, State, Answer], problem: Problem) -> Answer:
    """The answer, after as many rounds as the problem needs. Under `vmap`, they run in slots."""
    axes, init = varying_axes(problem), jax.jit(lambda problem: joined(rounds.init(problem)))

    def one_round(
        problem: Problem, is_new: Array, old: Packed[State]
    ) -> tuple[Array, Packed[State], Answer]:
        state, has_ended = rounds.advance(problem, select(is_new, init(problem), old).unpack())
        return vary((has_ended, joined(state), rounds.answer(problem, state)), axes)

    blank = vary(jax.tree.map(jnp.zeros_like, init.eval_shape(problem)), axes)
    is_new = vary(jnp.ones((), bool), axes)
    whole, shapes = jax.make_jaxpr(one_round, return_shape=True)(problem, is_new, blank)
    leaves, num_carried = jax.tree.leaves(problem), len(blank.buffers)
    # A slot holds only those parts of its problem that a round reads.
    must_stay = [False] * len(leaves) + [True] * (1 + num_carried)
    jaxpr, is_read = dce_jaxpr(whole.jaxpr, [True] * len(whole.out_avals), must_stay)
    batch = _Batch(ClosedJaxpr(jaxpr, whole.consts), num_carried, rounds.working_bytes)
    answer = with_batch_rule(batch.alone, batch.together)(*compress(leaves, is_read))
    return jax.tree.unflatten(jax.tree.structure(shapes[2]), answer)


def num_slots(count: int, working_bytes: int, is_cpu: bool) -> int:
    """How many of `count` problems go side by side."""
    if not is_cpu:
        return max(min(count, _MOST_SLOTS, _ACCELERATOR_BYTES // working_bytes), 1)
    if count == 1 or working_bytes > _LARGEST_IN_LANES:
        return 1
    wanted = min(_CACHE_BYTES // working_bytes, count // _TURNS, _MOST_LANES)
    return max(wanted - wanted % _FEWEST_LANES, _FEWEST_LANES)


class _Batch:
    """Runs the `program` of one round.

    It takes a problem, whether that is new, and a state of `num_carried` arrays. It gives whether
    the problem has ended, the next state, and the answer so far.
    """

    def __init__(self, program: ClosedJaxpr, num_carried: int, working_bytes: int) -> None:
        self._program, self._num_carried, self._bytes = program, num_carried, max(working_bytes, 1)

    def _zeros(self, before: tuple[int, ...], after: tuple[int, ...]) -> list[list[Array]]:
        """A state with further axes `after` its own, and an answer with some `before`."""
        _, *kinds = self._program.out_avals
        state, answer = kinds[: self._num_carried], kinds[self._num_carried :]
        return [
            [jnp.zeros((*kind.shape, *after), kind.dtype) for kind in state],
            [jnp.zeros((*before, *kind.shape), kind.dtype) for kind in answer],
        ]

    def alone(self, *problem: Array) -> list[Array]:
        program, count = self._program, self._num_carried

        def one_round(old: _Alone) -> _Alone:
            has_ended, *outputs = jax.core.eval_jaxpr(
                program.jaxpr, program.consts, *problem, old.is_new, *old.state
            )
            return _Alone(has_ended, jnp.zeros((), bool), outputs[:count], outputs[count:])

        first = _Alone(jnp.zeros((), bool), jnp.ones((), bool), *self._zeros((), ()))
        first = vary(first, varying_axes(problem))
        return while_loop(lambda now: ~now.has_ended, one_round, first).answer

    def together(self, count: int, is_batched: list[bool], *problems: Array) -> list[Array]:
        if not count:
            return self._zeros((0,), ())[1]
        held = sum(
            leaf.size // count * leaf.dtype.itemsize for leaf in compress(problems, is_batched)
        )
        cpu, accelerator = (
            Lanes(num_slots(count, self._bytes + held, is_cpu), is_cpu) for is_cpu in (True, False)
        )
        forms = (
            functools.partial(self._in_slots, lanes, count, is_batched)
            for lanes in (cpu, accelerator)
        )
        return on_cpu(*forms, *problems)

    def _in_slots(
        self, lanes: Lanes, count: int, is_batched: list[bool], *problems: Array
    ) -> list[Array]:
        slots, num_carried = lanes.count, self._num_carried

        def in_lanes(problems: tuple[Array, ...], members: Array, *carried: Array) -> list[Array]:
            """The program's outputs for the problems of `members`."""
            inputs = [
                Value(_in_last_axis(leaf, members) if flag else leaf, flag)
                for leaf, flag in zip(problems, is_batched, strict=True)
            ]
            inputs += [Value(array, True) for array in carried]
            return list(map(lanes.spread, lanes.evaluate(self._program, inputs)))

        def one_round(old: _Slots) -> _Slots:
            inputs = problems, old.members, old.is_new, *old.state
            has_ended, *outputs = lanes.in_one_kernel(in_lanes, *inputs)
            has_ended &= old.members < count
            rows = jnp.where(has_ended, old.members, count)  # one past the last is dropped
            pairs = zip(old.answers, outputs[num_carried:], strict=True)
            answers = [_from_last_axis(kept, rows, new) for kept, new in pairs]
            turns = jnp.cumsum(has_ended, dtype=jnp.int32)
            members = jnp.where(has_ended, old.waiting + turns - 1, old.members)
            return _Slots(
                members, old.waiting + turns[-1], has_ended, outputs[:num_carried], answers
            )

        def empty() -> _Slots:
            members, are_new = lax.iota(jnp.int32, slots), jnp.ones(slots, bool)
            return _Slots(members, jnp.int32(slots), are_new, *self._zeros((count,), (slots,)))

        first = lanes.in_one_kernel(empty)
        # Each problem that ends moves the queue on by one.
        return while_loop(
            lambda now: now.waiting < slots + count, one_round, vary(first, varying_axes(problems))
        ).answers


def _in_last_axis(array: Array, rows: Array) -> Array:
    return jnp.moveaxis(jnp.take(array, rows, 0, mode="clip"), 0, -1)


def _from_last_axis(array: Array, rows: Array, new: Array) -> Array:
    """`array` with those of the `rows` that it has replaced."""
    return array.at[rows].set(jnp.moveaxis(new, -1, 0), mode="drop", wrap_negative_indices=False)
