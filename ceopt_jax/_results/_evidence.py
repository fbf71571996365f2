"""How many runs support an answer, and what the message says of that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base._status import MESSAGES, Status
from .._base._types import PyTree
from .._constraints._feasibility import Point
from .._search import _state
from .._search._plan import Plan
from .._tolerances import _sameness

_FEW_HITS = 4
_PLATEAU_PLACES = 6
_REMEDY = "Raise Stop(max_evals=...), or tighten the bounds."


class Evidence(NamedTuple):
    runs: Array  # independent ones that have ended; 0 where there is nothing to say
    hits: Array  # those of them that ended at the best value
    is_settled: Array  # the stopping rule was met
    # Only a result that release 0.3.0 has pickled has these:
    elsewhere: Array | None = None  # runs that reached that value in another place
    num_differing: Array | None = None  # variables that tell such places apart
    # The position of the first of them, among the entries of all leaves.
    differing: Array | None = None
    # Only a search of host functions has these, which count points:
    timed_out: Array | None = None
    raised: Array | None = None
    is_noisy: Array | None = None  # only a stochastic search has this
    obstacle: Array | None = None  # only `Local` has this: the `Obstacle` that has stopped it


def of(plan: Plan, state: _state.State, point: Point) -> Evidence:
    """Return what the runs of one start say of its best `point`."""
    archive, one = state.archive, jnp.ones((), jnp.int32)
    if plan.is_local:
        return Evidence(one, one, one < 0, obstacle=jnp.maximum(-archive.best.status, 0))
    if not plan.has_restarts:
        return Evidence(one, one, one < 0, is_noisy=one > 0 if plan.repeats else None)
    entries = archive.entries
    is_level = ~_sameness.leads(point, entries.point, entries.precision + archive.best.precision)
    hits = jnp.where(is_level, entries.hits, 0).sum(dtype=jnp.int32)
    return Evidence(jnp.maximum(archive.independent, 1), hits, state.is_known)


def pooled(evidence: Evidence, agrees: Array, winner: Array | int) -> Evidence:
    """Pool the evidence of all starts, of which some have reached the value of the `winner`."""
    best = jax.tree.map(lambda leaf: leaf[winner], evidence)
    hits = jnp.where(agrees, evidence.hits, 0).sum(dtype=jnp.int32)
    return best._replace(runs=evidence.runs.sum(dtype=jnp.int32), hits=hits)


def words(status: str, evidence: Evidence, x: PyTree, batch_axes: int) -> str:
    """Return the `status` in words, with the evidence. `x` shows the names of the variables."""
    runs, hits, is_settled, elsewhere, num_differing, differing = (
        int(n or 0) for n in evidence[:6]
    )
    if not runs:
        return status
    share = f"{hits:,} of {runs:,} independent runs ended at this value"
    if hits <= 1:
        among = f" (of {runs:,} independent ones)" if runs > 1 else ""
        text = f"{status} But no second run{among} found this value, so it may be a local optimum."
        text += f" {_REMEDY}"
    elif hits < min(_FEW_HITS, runs / 2) and not is_settled:
        text = f"{status} But only {share}, so a better one may exist. {_REMEDY}"
    else:
        text = f"{status.removesuffix('.')}, and {share}."
    if not elsewhere:
        return text
    name = name_of(x, differing, batch_axes)
    if num_differing == 1 and elsewhere >= max(_PLATEAU_PLACES, 0.9 * hits):
        return (
            f"{text} {name} has no effect on this value, as far as {elsewhere:,} runs that ended "
            f"elsewhere along it can tell. Tighten its bounds, or search it with log=True."
        )
    return f"{text} The answer is not unique: other points share this value, and differ in {name}."


def exhaustion_words(evidence: Evidence) -> str:
    """Return what a search that went through a whole grid can claim."""
    if evidence.timed_out or evidence.raised:
        return "The grid is finished, and x is the best of the points that gave a value."
    if evidence.is_noisy:
        return (
            "Every point of the space was tried once, and x is the best on average of the most "
            "promising. The noise may have hidden a better one."
        )
    return MESSAGES[Status.EXHAUSTED]


def failure_words(evidence: Evidence) -> str:
    """Return a sentence for each way in which calls of a host function failed."""

    def points(count: Array) -> str:
        return f"{count:,} point{'' if count == 1 else 's'}"

    text = ""
    if evidence.raised:
        text += f" {points(evidence.raised)} failed with an exception that was caught."
    if evidence.timed_out:
        text += f" {points(evidence.timed_out)} timed out, and may be better. Raise the timeout."
    return text


def optima_words(listed: int, asked: int, evidence: Evidence) -> str:
    """Say why a list of optima is shorter than was asked for, if it is."""
    if listed >= asked or evidence.elsewhere is not None:  # a stored result keeps its words
        return ""
    text = f" It lists {listed:,} of the {asked:,} optima that were asked for"
    if evidence.is_settled:
        return f"{text}, and further runs found no other."
    return (
        f"{text}. The budget or the number of starts ended the list, so there may be more. Raise "
        f"Stop(max_evals=...), or num_starts for a method without restarts."
    )


def former_words(doubts: int, x: PyTree, batch_axes: int) -> str:
    """Return what a result that was pickled by release 0.2.0 or earlier adds to its status."""
    inert, flags = divmod(doubts, 4)
    text = (
        "",
        f" But no second run found this value, so it may be a local optimum. {_REMEDY}",
        f" But most runs ended at worse values, so a better one may exist. {_REMEDY}",
        " But other points share this value. If the optimum is unique, tighten the bounds.",
    )[flags]
    if not inert:
        return text
    return (
        f"{text} {name_of(x, inert - 1, batch_axes)} has no effect here, so its value means "
        f"nothing and this may be a plateau. Tighten its bounds, or search it with log=True."
    )


def name_of(x: PyTree, position: int, batch_axes: int, root: str = "x") -> str:
    for path, leaf in jax.tree.leaves_with_path(x):
        shape = np.shape(leaf)[batch_axes:]
        if position < (size := int(np.prod(shape))):
            index = "".join(f"[{i}]" for i in np.unravel_index(position, shape))
            return f"{root}{jax.tree_util.keystr(path)}{index}"
        position -= size
    return "A variable"
