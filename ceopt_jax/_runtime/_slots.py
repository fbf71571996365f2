"""A batch in which no problem waits for another.

A fixed number of slots each hold one problem, and all of them take a round side by side. A problem
that has ended is then written out, and its slot takes the next. So the work is the sum of what the
problems need, the host is asked once a round, and only the inputs and the answers grow with the
batch. A CPU and an accelerator differ in the number of slots.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from .._base._trees import vary, varying_axes, while_loop
from .._base._types import PyTree
from .._kernels._batching import axes_of, with_batch_rule
from .._kernels._packing import Packed, joined
from .._kernels._platform import on_cpu
from .._objective._tracing._lanes import Lanes, Value

Problem = TypeVar("Problem")
State = TypeVar("State")
Answer = TypeVar("Answer")
Log = TypeVar("Log")

# A CPU needs so many lanes to fill its vector units, and takes more while they stay in its cache.
_FEWEST_LANES, _MOST_LANES, _CACHE_BYTES = 16, 128, 2**20
_LARGEST_IN_LANES = 2**20  # bytes; a larger problem fills the vector units by itself
_TURNS = 16  # the problems for each slot of a CPU, so that few rounds have empty slots
_MOST_SLOTS, _ACCELERATOR_BYTES = 2**16, 2**30


@dataclass(frozen=True)
class Rounds(Generic[Problem, State, Answer]):
    """A search of one problem, as pure functions of pytrees.

    A round gives the next state, whether the search has ended, and what it adds to the log: the
    positions of some rows, and then those rows, each in the structure of the log.
    """

    init: Callable[[Problem], State]  # cheap, since every slot works it out in every round
    advance: Callable[[Problem, State], tuple[State, Array, object]]
    answer: Callable[[Problem, State], Answer]  # what is kept of the last state
    working_bytes: int  # about what a round works on
    # The arrays of a problem are so short that the slots must fill the vector units. Such a round
    # should have no branch and no loop of unknown length.
    in_lanes: bool = True
    most_slots: int = _MOST_SLOTS


class _Slots(NamedTuple):
    members: Array  # (slots,): the problem in each; past the last in one that stays empty
    waiting: Array  # the next problem to get a slot
    is_new: Array  # (slots,): its problem has had no round yet
    state: list[Array]  # with the slots along the last axis if they are lanes, and else the first
    answers: list[Array]  # with the problems along the first
    logs: list[Array]  # likewise


def solve(rounds: Rounds[Problem, State, Answer], problem: Problem, log: Log) -> tuple[Answer, Log]:
    """Take as many rounds as the problem needs, and return its answer and its log.

    Under `vmap`, the rounds run in slots. The `log` is a pytree of arrays with any number of rows.
    """
    axes = varying_axes(problem)

    def traced(fun: Callable[..., object], *state: Packed[State]) -> tuple[ClosedJaxpr, PyTree]:
        return jax.make_jaxpr(lambda *inputs: vary(fun(*inputs), axes), return_shape=True)(
            problem, *state
        )

    def one_round(problem: Problem, old: Packed[State]) -> object:
        state, has_ended, record = rounds.advance(problem, old.unpack())
        return has_ended, joined(state), record

    init, shapes = traced(lambda problem: joined(rounds.init(problem)))
    blank = vary(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes), axes)
    answer, shapes = traced(lambda problem, last: rounds.answer(problem, last.unpack()), blank)
    leaves, (rows, structure) = jax.tree.leaves(problem), jax.tree.flatten(vary(log, axes))
    advance = traced(one_round, blank)[0]
    is_read, (init, advance, answer) = _pruned([init, advance, answer], len(leaves))
    batch = _Batch(rounds, init, advance, answer, len(rows))
    outputs = with_batch_rule(batch.alone, batch.together)(*rows, *compress(leaves, is_read))
    return (
        jax.tree.unflatten(jax.tree.structure(shapes), outputs[len(rows) :]),
        jax.tree.unflatten(structure, outputs[: len(rows)]),
    )


def _pruned(programs: list[ClosedJaxpr], count: int) -> tuple[list[bool], list[ClosedJaxpr]]:
    """Find which of their first `count` inputs any program reads, and drop the others.

    So a slot holds only those parts of its problem that a round needs.
    """

    def keeping(program: ClosedJaxpr, kept: list[bool]) -> tuple[Jaxpr, list[bool]]:
        must_stay = kept + [True] * (len(program.in_avals) - count)
        return dce_jaxpr(program.jaxpr, [True] * len(program.out_avals), must_stay)

    reads = [keeping(program, [False] * count)[1][:count] for program in programs]
    is_read = list(map(any, zip(*reads, strict=True)))
    return is_read, [ClosedJaxpr(keeping(one, is_read)[0], one.consts) for one in programs]


def num_slots(count: int, working_bytes: int, is_cpu: bool, in_lanes: bool = True) -> int:
    """Say how many of `count` problems go side by side."""
    if not is_cpu:
        return max(min(count, _MOST_SLOTS, _ACCELERATOR_BYTES // working_bytes), 1)
    wanted = min(_CACHE_BYTES // working_bytes, count // _TURNS, _MOST_LANES)
    if count == 1 or working_bytes > _LARGEST_IN_LANES or not in_lanes:
        return max(wanted, 1)
    return max(wanted - wanted % _FEWEST_LANES, _FEWEST_LANES)


class _Batch:
    """Runs the traced functions of some `Rounds`, on flat lists of arrays.

    Its inputs are the `num_logs` arrays of the log and then the problem. Its outputs are the log
    and then the answer.
    """

    def __init__(
        self,
        rounds: Rounds,
        init: ClosedJaxpr,
        advance: ClosedJaxpr,
        answer: ClosedJaxpr,
        num_logs: int,
    ) -> None:
        self._rounds, self._init, self._advance, self._answer = rounds, init, advance, answer
        self._num_logs, self._axis = num_logs, -1 if rounds.in_lanes else 0

    def _parted(self, outputs: list[Array]) -> tuple[Array, list[Array], list[Array], list[Array]]:
        """Part a round's outputs: if it has ended, the state, and the log's places and rows."""
        end = 1 + len(self._init.out_avals)
        middle = end + self._num_logs
        return outputs[0], outputs[1:end], outputs[end:middle], outputs[middle:]

    def alone(self, *inputs: Array) -> list[Array]:
        """Solve one problem: take rounds until it has ended."""
        logs, problem = list(inputs[: self._num_logs]), inputs[self._num_logs :]
        Carry = tuple[Array, list[Array], list[Array]]

        def one_round(old: Carry) -> Carry:
            has_ended, state, *record = self._parted(jaxpr_as_fun(self._advance)(*problem, *old[1]))
            triples = zip(old[2], *record, strict=True)
            return has_ended, state, [log.at[at].set(new, mode="drop") for log, at, new in triples]

        first = jnp.zeros((), bool), jaxpr_as_fun(self._init)(*problem), logs
        _, state, logs = while_loop(
            lambda now: ~now[0], one_round, vary(first, varying_axes(inputs))
        )
        return [*logs, *jaxpr_as_fun(self._answer)(*problem, *state)]

    def together(self, count: int, is_batched: list[bool], *inputs: Array) -> list[Array]:
        """Solve `count` problems in as many slots as suit the hardware."""
        pairs = zip(inputs[: self._num_logs], is_batched, strict=False)
        logs = [log if flag else lax.broadcast(log, (count,)) for log, flag in pairs]
        problems, is_batched = inputs[self._num_logs :], is_batched[self._num_logs :]
        if not count:
            return [*logs, *_zeros(self._answer, 0, 0)]
        rounds, held = self._rounds, sum(_bytes(leaf) for leaf in compress(problems, is_batched))
        size = max(rounds.working_bytes + held // count, 1)

        def form(is_cpu: bool) -> Callable[..., list[Array]]:
            slots = min(num_slots(count, size, is_cpu, rounds.in_lanes), rounds.most_slots)
            return functools.partial(self._in_slots, Lanes(slots, is_cpu), count, is_batched)

        return on_cpu(form(True), form(False), logs, problems)

    def _side_by_side(self, lanes: Lanes, program: ClosedJaxpr, inputs: list[Value]) -> list[Array]:
        """Run a program that was traced for one problem on those in all slots."""
        if self._rounds.in_lanes:
            return list(map(lanes.spread, lanes.evaluate(program, inputs)))
        if lanes.count == 1:  # where a branch stays a branch, and an effect is made only if wanted
            lone = (lax.squeeze(array, (0,)) if flag else array for array, flag in inputs)
            return [lax.expand_dims(output, (0,)) for output in jaxpr_as_fun(program)(*lone)]
        arrays, flags = zip(*inputs, strict=True)
        return jax.vmap(jaxpr_as_fun(program), axes_of(flags), axis_size=lanes.count)(*arrays)

    def _in_slots(
        self,
        lanes: Lanes,
        count: int,
        is_batched: list[bool],
        logs: list[Array],
        problems: tuple[Array, ...],
    ) -> list[Array]:
        """Take rounds in all slots, and give each whose problem has ended the next."""
        slots, axis = lanes.count, self._axis
        evaluate = functools.partial(self._side_by_side, lanes)

        def advanced(
            problems: tuple[Array, ...], members: Array, is_new: Array, state: list[Array]
        ) -> tuple[list[Array], list[Array]]:
            """Take the problems of `members` through a round, and return their answers too."""

            def rows(leaf: Array) -> Array:
                return jnp.moveaxis(jnp.take(leaf, members, 0, mode="clip"), 0, axis)

            def in_slots(new: Array, old: Array) -> Value:
                mask = lax.broadcast_in_dim(is_new, new.shape, (axis % new.ndim,))
                return Value(jnp.where(mask, new, old), True)

            pairs = zip(problems, is_batched, strict=True)
            problem = [Value(rows(leaf) if flag else leaf, flag) for leaf, flag in pairs]
            inputs = problem + list(map(in_slots, evaluate(self._init, problem), state))
            outputs = evaluate(self._advance, inputs)
            last = [Value(array, True) for array in self._parted(outputs)[1]]
            return outputs, evaluate(self._answer, problem + last)

        def stored(kept: Array, index: Array | tuple[Array, Array], new: Array) -> Array:
            new = jnp.moveaxis(new, axis, 0)
            return kept.at[index].set(new, mode="drop", wrap_negative_indices=False)

        def one_round(old: _Slots) -> _Slots:
            outputs, answers = kernel(advanced, problems, old.members, old.is_new, old.state)
            has_ended, state, *record = self._parted(outputs)
            has_ended &= old.members < count
            rows = jnp.where(has_ended, old.members, count)  # one past the last is dropped
            answers = [
                stored(kept, rows, new) for kept, new in zip(old.answers, answers, strict=True)
            ]
            logs = [
                stored(log, (old.members[:, None], jnp.moveaxis(at, axis, 0)), new)
                for log, at, new in zip(old.logs, *record, strict=True)
            ]
            turns = jnp.cumsum(has_ended, dtype=jnp.int32)
            members = jnp.where(has_ended, old.waiting + turns - 1, old.members)
            return _Slots(members, old.waiting + turns[-1], has_ended, state, answers, logs)

        def empty() -> _Slots:
            members, are_new = lax.iota(jnp.int32, slots), jnp.ones(slots, bool)
            state, answers = _zeros(self._init, slots, axis), _zeros(self._answer, count, 0)
            return _Slots(members, jnp.int32(slots), are_new, state, answers, [])

        kernel = lanes.in_one_kernel if self._rounds.in_lanes else operator.call
        first = vary(kernel(empty)._replace(logs=logs), varying_axes((logs, problems)))
        # Each problem that ends moves the queue on by one.
        last = while_loop(lambda now: now.waiting < slots + count, one_round, first)
        return [*last.logs, *last.answers]


def _bytes(array: Array) -> int:
    return array.size * array.dtype.itemsize


def _zeros(program: ClosedJaxpr, count: int, axis: int) -> list[Array]:
    """Return blank outputs for `count` problems, which lie along the first `axis` or the last."""
    return [
        jnp.zeros((*kind.shape, count) if axis else (count, *kind.shape), kind.dtype)
        for kind in program.out_avals
    ]
