"""The walk of an `Optimizer`, whose state must be a pytree of one structure, even under `jit`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base import _checks
from .._base._trees import while_loop
from .._kernels._packing import Packed, pack
from .._methods._strategy import Batch
from .._search import _steps, loop
from .._search._log import Log, Search
from .._search._plan import Plan
from .._search._state import State
from .._search._steps import Evaluation, Step
from . import _stepping
from ._stepping import Pending, Walker


class Asked(NamedTuple):
    """A search whose `points` await their values."""

    state: Packed[State]
    log: Log
    place: Array | np.int32  # of the step that asks, in the round
    batches: tuple[Batch | None, ...]  # the last that each kind of step has asked for
    points: Array  # (starts, point size, samples)
    has_ended: Array | np.bool_

    def search(self) -> Search:
        state = self.state if _checks.is_traced(self.state) else jax.device_get(self.state)
        return Search(state.unpack(), self.log)


class Asker:
    """Asks and tells for one plan. An eager step is the very program of an eager `minimize`."""

    def __init__(self, plan: Plan) -> None:
        self._walker = Walker(plan, skips=True, consumes=False)
        self.plan, self.packed = plan, self._walker.packed

    def begin(self, search: Search, is_eager: bool) -> Asked:
        """Return the first points of a new search."""
        state = pack(search.state, leading_axes=1)
        batches = jax.tree.map(
            lambda leaf: np.zeros(leaf.shape, leaf.dtype), _batches.eval_shape(self.packed, state)
        )
        points = next(batch.points for batch in batches if batch is not None)
        blank = Asked(state, search.log, np.int32(0), batches, points, np.False_)
        if is_eager:
            return self._asked(blank, self._walker.begin(search))
        return _walked(self.packed, blank, None)

    def tell(self, old: Asked, table: Array, is_eager: bool) -> Asked:
        """Take in the values of the points, as starts x values x samples, and ask for the next."""
        if not is_eager:
            return _walked(self.packed, old, table)
        if old.has_ended:
            return old
        question = old.batches[self._kind_at(int(old.place))]
        return self._asked(
            old, self._walker.tell(Pending(old.state, old.log, int(old.place), question), table)
        )

    def _kind_at(self, place: int) -> int:
        return self._walker.kinds.index(self._walker.step_at(place))

    def _asked(self, old: Asked, new: Pending) -> Asked:
        place = np.int32(new.place % len(self._walker.steps))
        if not isinstance(new.question, Batch):
            return Asked(new.state, new.log, place, old.batches, old.points, np.True_)
        batches = _with(old.batches, self._kind_at(new.place), new.question)
        return Asked(new.state, new.log, place, batches, new.question.points, np.False_)


def _with(batches: tuple[Batch | None, ...], kind: int, batch: Batch) -> tuple[Batch | None, ...]:
    return *batches[:kind], batch, *batches[kind + 1 :]


@jax.jit
def _batches(plan: Packed[Plan], state: Packed[State]) -> tuple[object, ...]:
    return tuple(
        _stepping.ask(step, plan, state)[0] if isinstance(step, Evaluation) else None
        for step in _steps.kinds(loop.search_round(plan.unpack()))
    )


@jax.jit
def _walked(plan: Packed[Plan], old: Asked, table: Array | None) -> Asked:
    """Do what `Walker.tell` does as a pure function, in which the place in the round is traced."""
    # Under the user's jit the settings are constants, and folding them would change rounding.
    plan = lax.optimization_barrier(plan)
    whole = loop.search_round(plan.unpack())
    kinds = _steps.kinds(whole)
    kind_at = jnp.array([kinds.index(step) for step in _steps.written_out(whole)], jnp.int32)
    asks = jnp.array([isinstance(step, Evaluation) for step in kinds])

    def at_its_place(fun: Callable[[Step, Asked], Asked], now: Asked) -> Asked:
        return lax.switch(kind_at[now.place], [functools.partial(fun, one) for one in kinds], now)

    def taken(table: Array | None, step: Step, now: Asked) -> Asked:
        """Return the search one place on.

        Without a `table`, a step that asks for one is passed over.
        """
        now = now._replace(place=(now.place + 1) % len(kind_at))
        if isinstance(step, Evaluation) == (table is None):
            return now
        asked = () if table is None else (now.batches[kinds.index(step)], table)
        changed, log, _ = _stepping.take(step, plan, now.state, now.log, *asked)
        return now._replace(state=now.state.updated(changed), log=log)

    def asking(step: Step, now: Asked) -> Asked:
        if not isinstance(step, Evaluation):
            return now
        batch = _stepping.ask(step, plan, now.state)[0]
        assert isinstance(batch, Batch)
        return now._replace(
            batches=_with(now.batches, kinds.index(step), batch), points=batch.points
        )

    def wishes(now: Asked) -> Array:
        return _stepping.look(plan, now.state)[:, :-1].any(axis=0)

    def has_no_question(now: Asked) -> Array:
        wanted = wishes(now)
        return wanted.any() & ~(wanted & asks)[kind_at[now.place]]

    told = old if table is None else at_its_place(functools.partial(taken, table), old)
    move_on = functools.partial(at_its_place, functools.partial(taken, None))
    new = at_its_place(asking, while_loop(has_no_question, move_on, told))
    return new._replace(has_ended=~wishes(new).any())
