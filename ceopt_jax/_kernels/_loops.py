"""Branches and loops, each in the form that suits the hardware.

A CPU skips work at no cost. An accelerator makes the host wait at every branch, and at every pass
of a loop whose length it does not know, so there the work is done and its result masked.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array, lax

from .._base._trees import select, vary, varying_axes, when
from ._batching import any_at_all
from ._platform import on_cpu

T = TypeVar("T")


def sometimes(holds: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` where `holds`, else `value`."""
    shared = jax.jit(change)

    def masked(holds: Array, value: T) -> T:
        return select(holds, shared(value), value)

    def skipping(holds: Array, value: T) -> T:
        return when(any_at_all(holds), lambda value: masked(holds, value), value)

    return on_cpu(skipping, masked, holds, value)


def repeat(count: int, step: Callable[[T], T], carry: T) -> T:
    axes = varying_axes(carry)
    return lax.scan(lambda now, _: (vary(step(now), axes), None), vary(carry, axes), length=count)[
        0
    ]
