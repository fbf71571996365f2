"""The launches of a whole solve: those of each loop on an A100, times its passes on a CPU.

The solve is traced once, in the forms for accelerators, with a name and a counter on each loop of
unknown length. That one trace is both compiled for the A100 and run here.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from . import compilers, hlo
from .programs import Solve

_PARTS = "iterations", "local steps", "the rest"
REST = _PARTS[-1]
_NAME = "counted_loop_"
_numbers = count()


class Tally(NamedTuple):
    """Means over the keys."""

    launches: dict[str, float]  # by part
    passes: dict[str, float]
    host_reads: float


def _counting(solve: Solve, passes: Counter[int]) -> Solve:
    while_loop, platform_dependent = lax.while_loop, lax.platform_dependent

    def counted_loop(going: Callable[..., Any], step: Callable[..., Any], carry: Any) -> Any:
        number = next(_numbers)
        tick = partial(jax.debug.callback, lambda: passes.update([number]))

        def counted_step(carry: Any) -> Any:
            platform_dependent(cpu=tick, default=lambda: None)
            return step(carry)

        with jax.named_scope(f"{_NAME}{number}"):
            return while_loop(going, counted_step, carry)

    def for_a_gpu(*operands: Any, default: Any = None, **forms: Any) -> Any:
        return forms.get("cuda", default)(*operands)

    jax.clear_caches()  # a trace from before would have no counters
    with mock.patch.multiple(lax, while_loop=counted_loop, platform_dependent=for_a_gpu):
        jaxpr = jax.make_jaxpr(solve)(np.zeros(2, np.uint32))
    jax.clear_caches()
    return lambda key: jaxpr_as_fun(jaxpr)(key)[0]


def _number(loop: hlo.Instruction) -> int:
    found = re.search(rf"{_NAME}(\d+)\)*/while$", loop.scopes)
    if found is None:
        raise ValueError(f"Nothing counts the passes of {loop.name}, in {loop.scopes}")
    return int(found[1])


def add_up(program: hlo.Program, passes: dict[int, float]) -> Tally:
    """`passes` are those of each open loop in the whole solve. A branch takes its cheapest arm."""
    launches, steps = dict.fromkeys(_PARTS, 0.0), dict.fromkeys(_PARTS, 0.0)
    loops, seen, reads = (program.iterations, program.local_steps), set(), 0.0

    def visit(instructions: Iterable[hlo.Instruction], times: float, part: str) -> None:
        nonlocal reads
        for one in instructions:
            if one.opcode == "while":
                visit_loop(one, times, part)
            elif one.opcode == "conditional":
                arms = [program.computations[name] for name in one.callees]
                reads += times
                visit(min(arms, key=partial(program.total, cost=hlo.launches)), times, part)
            elif one.is_call:
                visit(program.within(one), times, part)
            else:
                launches[part] += times * hlo.launches(one)

    def visit_loop(loop: hlo.Instruction, entries: float, part: str) -> None:
        nonlocal reads
        if loop in loops:
            part = _PARTS[loops.index(loop)]
        if loop.trips:
            times = entries * loop.trips
        else:
            if (number := _number(loop)) in seen:
                raise ValueError(f"{loop.name} shares its counter with another loop")
            seen.add(number)
            times = passes.get(number, 0.0)
            reads += entries + times
            visit(program.part(loop, "condition"), entries + times, part)
        if loop in loops:
            steps[part] += times
        visit(program.part(loop, "body"), times, part)

    visit(program.entry, 1.0, REST)
    return Tally(launches, steps, reads)


def measure(solve: Solve, keys: int) -> tuple[Tally, list[np.ndarray]]:
    """Also returns the answer for each key."""
    passes: Counter[int] = Counter()
    counting = _counting(solve, passes)
    program = hlo.Program(compilers.optimised("gpu", counting))
    run = jax.jit(counting, compiler_options={"xla_cpu_use_fusion_emitters": False})  # quicker
    answers = [np.asarray(run(np.array([0, key], np.uint32))) for key in range(keys)]
    jax.effects_barrier()
    means = {number: total / keys for number, total in passes.items()}
    return add_up(program, means), answers
