"""Successive halving (Jamieson and Talwalkar, 2016) over the picks of the surrogate search.

A bracket evaluates a batch at one rung, and the best third of each batch at the next. As in
Hyperband (Li et al., 2018), the brackets that begin at each rung share the budget. Here the cheap
ones come first: they find the region, and the dear ones correct what short training gets wrong.
One model takes in all rungs, with the rung as an ordered variable, and picks for the highest.

A bracket is one iteration. Every batch has the size of the largest, and a smaller one repeats its
first point, which costs nothing since the host remembers what it has evaluated.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base._status import Status, code
from ..._base._trees import STATIC, present, when
from ..._base._types import EitherArray
from ..._kernels._selection import argmin, last_if_not_finite
from ..._space._domain import Domain
from ..._space._fidelity import REDUCTION
from ..._tolerances._setting import Setting
from .._method import Defaults, Method
from .._strategy import Batch, Clock, Draw, Start, Summary, Values
from . import _cube, _proposals
from ._params import PARAMS
from ._proposals import Observations
from ._screening import Screening, SurrogateState

LARGEST_BATCH = PARAMS.num_candidates // 3  # so that the model has something to pick among
_BETWEEN_BRACKETS = -1  # as a rung
_MOST_EVALS = 2**24
_DEAREST_BRACKET = 4096  # in evaluations at the highest rung


def sizes(num_rungs: int, width: int) -> list[int]:
    """Return the points of a bracket at each rung, if it has `width` at the highest."""
    return [width * REDUCTION**depth for depth in reversed(range(num_rungs))]


def brackets(costs: list[int], width: int, max_evals: int) -> Iterator[list[tuple[int, int]]]:
    """Return the rung and the size of each batch of each bracket, for rungs of these `costs`.

    Together they cost at most `max_evals` evaluations at the highest rung.
    """
    batches, left = list(enumerate(sizes(len(costs), width))), max_evals * costs[-1]
    for first in range(len(costs) - 1):
        cost = sum(costs[rung] * size for rung, size in batches[first:])
        share = left / (len(costs) - first)
        for _ in range(min(max(round(share / cost), 1), left // cost)):
            left -= cost
            yield batches[first:]
    for count in range(left // costs[-1], 0, -width):
        yield [(len(costs) - 1, min(count, width))]


@dataclass(frozen=True)
class SuccessiveHalving(Method):
    """The method of a space with a `Fidelity`. Users do not name it."""

    rungs: tuple[int, ...]  # the fidelities, from low to high
    entry: int  # of a point, which holds the index of its rung
    max_evals: int  # the budget, in evaluations at the highest rung
    width: int  # the points of a batch at the highest rung
    is_width_given: bool
    _name: ClassVar[str] = "Surrogate with successive halving"

    def _defaults(self, domain: Domain) -> Defaults:
        return Defaults.to_the_last_digits(domain.point_dtype, None)

    @property
    def _given_samples(self) -> int | None:
        return sizes(len(self.rungs), self.width)[0] if self.is_width_given else None

    def _default_samples(self, domain: Domain, budget: int | None) -> int:
        return sizes(len(self.rungs), self.width)[0]

    def _distinct_samples(self, num_samples: int, point: np.ndarray) -> int:
        return num_samples // REDUCTION ** int(point[self.entry])

    def _strategy(self, domain: Domain, num_samples: int) -> "Halving":
        budget, high = min(self.max_evals, _MOST_EVALS), self.rungs[-1]
        # Effort is counted in int32. Where that needs a coarser unit, costs are rounded up.
        unit = min(high, 2**30 // (budget + _DEAREST_BRACKET))
        costs = [-(-rung * unit // high) for rung in self.rungs]
        width = num_samples // sizes(len(costs), 1)[0]
        by_first_rung = np.zeros(len(costs), np.int32)
        for batches in brackets(costs, width, budget):
            by_first_rung[batches[0][0]] += sum(costs[rung] * size for rung, size in batches)
        ends = np.append(by_first_rung.cumsum()[:-1], budget * unit).astype(np.int32)
        return Halving(num_samples, entry=self.entry, costs=np.array(costs, np.int32), ends=ends)


class HalvingState(NamedTuple):
    observations: Observations  # whose objective is the gap to the lowest value of the same rung
    elite: Array  # (3, point size): the points that the model ranks first
    std: Array  # (n,): their spread
    lowest: Array  # (rungs,): the lowest value at each
    evaluated: Array  # (rungs,): the points that have been paid for at each
    picked: Array  # the points that have begun a bracket
    rung: Array  # of the next batch, or `_BETWEEN_BRACKETS`


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Halving(Screening):
    """The sampler. Where a bracket begins follows from the effort so far, and from the budget."""

    entry: int = field(metadata=STATIC)
    costs: EitherArray  # (rungs,): of one evaluation at each
    ends: EitherArray  # (rungs,): the effort by which the brackets that begin at each are over

    def _spent(self, state: HalvingState) -> Array:
        return jnp.sum(state.evaluated * self.costs, dtype=jnp.int32)

    def _next_batch(self, state: HalvingState) -> tuple[Array, Array]:
        """Return the rung and the size of the next batch."""
        count, spent = len(self.costs), self._spent(state)
        by_rung = jnp.array(sizes(count, self.samples // REDUCTION ** (count - 1)), jnp.int32)
        of_brackets = lax.cumsum(by_rung * self.costs, reverse=True)
        is_over = (spent + of_brackets > self.ends) & (np.arange(count) < count - 1)
        rung = jnp.where(state.rung == _BETWEEN_BRACKETS, argmin(is_over), state.rung)
        return rung, jnp.minimum(by_rung[rung], (self.ends[-1] - spent) // self.costs[rung])

    def init(self, setting: Setting, start: Start, clock: Clock) -> HalvingState:  # type: ignore[override]
        count, none = len(self.costs), jnp.zeros((), jnp.int32)
        return HalvingState(
            *super().init(setting, start, clock),
            lowest=jnp.full(count, jnp.inf, setting.domain.dtype),
            evaluated=jnp.zeros(count, jnp.int32),
            picked=none,
            rung=none + _BETWEEN_BRACKETS,
        )

    def ask(self, setting: Setting, state: HalvingState, draw: Draw) -> Batch:  # type: ignore[override]
        (rung, size), points = self._next_batch(state), state.observations.picks
        given = draw.with_given(setting.domain, Batch(points), state.picked).points
        points = jnp.where(state.rung == _BETWEEN_BRACKETS, given, points)
        points = jnp.where(lax.iota(jnp.int32, self.samples)[None] < size, points, points[:, :1])
        points = points.at[self.entry].set(rung.astype(points.dtype))
        return Batch(points, is_at_high=rung == len(self.costs) - 1)

    def tell(  # type: ignore[override]
        self,
        setting: Setting,
        state: HalvingState,
        batch: Batch,
        values: Values,
        clock: Clock,
    ) -> tuple[HalvingState, Array]:
        """Promote the best points to the next rung, or after the highest pick a new bracket."""
        (rung, size), hashes = self._next_batch(state), _proposals.hashes(batch.points)
        is_at_high = present(batch.is_at_high)
        is_repeat = jnp.tril(hashes[:, None] == hashes[None], -1).any(axis=1)
        order = jnp.lexsort((last_if_not_finite(values.fun), values.violation, is_repeat))
        seen, lowest = self._observed(state, batch, values, rung, is_repeat)
        new = state._replace(
            observations=seen._replace(picks=batch.points[:, order]),
            lowest=state.lowest.at[rung].set(lowest),
            evaluated=state.evaluated.at[rung].add(size),
            picked=state.picked + jnp.where(state.rung == _BETWEEN_BRACKETS, size, 0),
            rung=jnp.where(is_at_high, _BETWEEN_BRACKETS, rung + 1),
        )
        new = when(is_at_high, lambda new: self._with_picks(setting, new, clock), new)
        return new, jnp.zeros_like(values.fun)

    def _observed(
        self, state: HalvingState, batch: Batch, values: Values, rung: Array, is_repeat: Array
    ) -> tuple[Observations, Array]:
        """Return the observations with this batch, and the lowest value at its rung.

        The model sees gaps to that value, since effort alone shifts all the values of a rung.
        """
        old, fun, before = state.observations, last_if_not_finite(values.fun), state.lowest[rung]
        lowest = jnp.minimum(before, fun.min())
        base = jnp.where(lowest < jnp.inf, lowest, 0)
        is_shifted = (old.points[:, self.entry] == rung.astype(fun.dtype)) & (before < jnp.inf)
        old = old._replace(values=old.values.at[:, 0].add(jnp.where(is_shifted, before - base, 0)))
        is_new = ~is_repeat & ~_proposals.is_known(old, batch.points)
        numbers = state.evaluated.sum(dtype=jnp.int32) + 1 + lax.iota(jnp.int32, self.samples)
        table = jnp.concatenate([(fun - base)[None], values.constraints])
        violation = jnp.where(is_new, values.violation, jnp.inf)
        table, numbers = jnp.where(is_new[None], table, jnp.inf), jnp.where(is_new, numbers, 0)
        return _proposals.added(old, batch.points, table, violation, numbers), lowest

    def _with_picks(self, setting: Setting, state: HalvingState, clock: Clock) -> HalvingState:
        """Let the model pick points for the highest rung, the most promising first."""
        domain, highest, cube = setting.domain, len(self.costs) - 1, _cube.of(setting.domain)
        is_rung = np.arange(domain.layout.point_size) == self.entry
        cube = cube._replace(
            width=jnp.where(is_rung, max(highest, 1), cube.width),
            is_free=cube.is_free & ~is_rung,
            is_choice=cube.is_choice & ~is_rung,
            settle=lambda points: domain.canonical(jnp.where(is_rung[:, None], highest, points)),
        )
        seen, elite, spread = _proposals.propose(
            cube,
            state.observations,
            clock.key,
            clock.nit + 1,
            self._spent(state).astype(domain.dtype) / self.ends[-1].astype(domain.dtype),
            num_ineq=setting.num_ineq,
            is_noisy=False,
            is_restricted=True,
        )
        std = jnp.where(domain.low < domain.high, (spread * cube.width)[: domain.layout.size], 0)
        elite = cube.settle(elite[: len(state.elite)].T).T
        return state._replace(observations=seen, elite=elite, std=std)

    def summary(self, setting: Setting, state: HalvingState) -> Summary:  # type: ignore[override]
        is_spent = self.ends[-1] - self._spent(state) < self.costs[-1]
        return (
            super()
            .summary(setting, SurrogateState(*state[:3]))
            ._replace(status=code(is_spent, Status.MAX_EVALS, 0))
        )
