"""The driver of rounds, on a search whose rounds can be counted: Collatz's iteration."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from ceopt_jax._runtime import _slots

pytestmark = pytest.mark.core


def advance(problem, state):
    number, steps = state["number"], state["steps"] + problem["weight"]
    number = jnp.where(number % 2 == 0, number // 2, 3 * number + 1)
    position = state["round"][None]
    new = {"number": number, "steps": steps, "round": state["round"] + 1}
    return new, number == 1, (position, number[None])


COLLATZ = _slots.Rounds(
    init=lambda problem: {"number": problem["start"], "steps": jnp.zeros(2), "round": jnp.int32(0)},
    advance=advance,
    answer=lambda _, state: state["steps"],
    working_bytes=100,
)


def solve_with_log(start, weight, rounds=COLLATZ):
    problem = {"start": start, "weight": weight, "unread": 2.0 * weight}
    return _slots.solve(rounds, problem, jnp.zeros(4, jnp.int32))


def solve(start, weight):
    return solve_with_log(start, weight)[0]


def steps_from(start):
    number, steps = start, 0
    while number != 1 or not steps:
        number, steps = number // 2 if number % 2 == 0 else 3 * number + 1, steps + 1
    return steps


WEIGHT = np.float32([1, 0.5])


def expected(starts):
    return np.vectorize(steps_from)(starts)[..., None] * WEIGHT


def test_one_problem():
    np.testing.assert_array_equal(solve(jnp.int32(27), WEIGHT), [111, 55.5])


@pytest.mark.parametrize("count", [0, 1, 5, 16, 700])
def test_every_member_gets_its_own_answer(count, form):
    starts = np.arange(1, count + 1)
    found = jax.jit(jax.vmap(solve, (0, None)))(starts, WEIGHT)
    np.testing.assert_array_equal(found, expected(starts) if count else np.zeros((0, 2)))


@pytest.mark.parametrize(
    "layout", [{}, {"in_lanes": False}, {"in_lanes": False, "most_slots": 1}], ids=str
)
def test_each_member_logs_its_own_rounds_until_the_log_is_full(layout, form):
    rounds, starts = dataclasses.replace(COLLATZ, **layout), np.tile([4, 3, 2], 20)
    steps, logs = jax.jit(jax.vmap(lambda start: solve_with_log(start, WEIGHT, rounds)))(starts)
    np.testing.assert_array_equal(steps, expected(starts))
    np.testing.assert_array_equal(logs, 20 * [[2, 1, 0, 0], [10, 5, 16, 8], [1, 0, 0, 0]])


@pytest.fixture
def rounds_taken(monkeypatch):
    """Grows by the number of slots at each round."""
    seen, while_loop = [], lax.while_loop

    def counted(going, step, first):
        def counting(carry):
            jax.debug.callback(lambda: seen.append(len(first.members)))
            return step(carry)

        return while_loop(going, counting if hasattr(first, "members") else step, first)

    monkeypatch.setattr(lax, "while_loop", counted)
    return seen


def test_no_problem_waits_for_another(rounds_taken):
    starts = np.where(np.arange(200) % 16 == 0, 27, 4)  # of 111 rounds, and of 2
    jax.block_until_ready(jax.vmap(solve, (0, None))(starts, WEIGHT))
    jax.effects_barrier()
    assert set(rounds_taken) == {16}
    assert len(rounds_taken) <= expected(starts)[:, 0].sum() / 16 + 111


def test_a_nested_batch_shares_one_set_of_slots(rounds_taken):
    starts, weights = np.arange(2, 6), np.float32([1, 2, 3])[:, None] * WEIGHT
    found = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))(starts, weights)
    np.testing.assert_array_equal(found, np.arange(1, 4)[:, None, None] * expected(starts))
    jax.effects_barrier()
    assert len(rounds_taken) == steps_from(3)


def test_three_axes():
    starts = np.arange(1, 25).reshape(2, 3, 4)
    found = jax.vmap(jax.vmap(jax.vmap(lambda start: solve(start, WEIGHT))))(starts)
    np.testing.assert_array_equal(found, expected(starts))


@pytest.mark.devices
def test_inside_shard_map():
    mesh, rows, starts = Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"), np.arange(1, 81)
    specs = {"in_specs": (rows, PartitionSpec()), "out_specs": rows}
    found = jax.jit(jax.shard_map(jax.vmap(solve, (0, None)), mesh=mesh, **specs))(starts, WEIGHT)
    np.testing.assert_array_equal(found, expected(starts))


@pytest.mark.parametrize("is_cpu", [True, False])
def test_the_slots_do_not_grow_with_the_batch(is_cpu):
    many, more = (_slots.num_slots(count, 10_000, is_cpu) for count in (10**6, 10**9))
    assert 16 <= many == more
    assert _slots.num_slots(10**6, 2**31, is_cpu) == 1
