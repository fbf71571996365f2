"""The launches of an eager call: those of each of its programs on an A100, times its calls here."""

from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

from ceopt_jax._runtime import _finalise, _program, _stepping
from ceopt_jax._search.loop import JUDGE

from . import compilers, hlo
from .programs import Solve

READS = "host reads in a round"


def _calls(solve: Solve) -> tuple[Counter[Any], dict[Any, tuple[Any, ...]]]:
    """How often an eager call runs each of its compiled functions, and with what operands."""
    calls: Counter[Any] = Counter()
    operands, jit = {}, jax.jit

    def watched_jit(fun: Callable[..., Any], **options: Any) -> Any:
        compiled = jit(fun, **options)

        def watched(*given: Any) -> Any:
            calls[fun] += 1
            operands.setdefault(fun, jax.eval_shape(lambda: given))
            return compiled(*given)

        watched.lower = compiled.lower
        return watched if "compiler_options" in options else compiled  # a program of its own

    def forget_programs() -> None:
        _program._cache.clear()
        _stepping._compiled.cache_clear()
        _finalise.compiled.cache_clear()

    forget_programs()
    with mock.patch.object(jax, "jit", watched_jit):
        solve(0)
    forget_programs()
    return calls, operands


def counts(solve: Solve) -> dict[str, float | None]:
    """The means over the rounds of one call, with its beginning and its end shared out."""
    calls, operands = _calls(solve)
    launches, reads, rounds = 0.0, 0.0, 0
    for fun, times in calls.items():
        program = hlo.Program(compilers.optimised("gpu", fun, operands[fun]))
        # The host fetches what it looks at, the first state and the result.
        is_fetched = fun is _stepping.look or getattr(fun, "func", None) is _finalise._packed
        launches += times * program.total(program.entry, hlo.launches)
        reads += times * (is_fetched + program.total(program.entry, hlo.host_reads))
        rounds += times * (JUDGE in getattr(fun, "args", ()))
    return {
        "rounds": rounds,
        "programs in a round": calls.total() / rounds,
        "launches in a round": launches / rounds,
        READS: reads / rounds,
    }
