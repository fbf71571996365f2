"""Evidence that a search has against its own answer, and the words for it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SEEN_ONCE, _DISAGREEMENT, _TIE = 1, 2, 3
_FLAGS = 4  # above these comes the inert variable


class Evidence(NamedTuple):
    hits: Array  # independent runs that ended at the best value
    misses: Array  # and at a worse one
    inert: Array  # 1 + the index of a variable that has no effect at the best point, or 0
    is_tied: Array  # runs reached the best value in different places
    resolution: Array  # within which two values are the same


def pooled(evidence: Evidence, fun: Array, is_sound: Array, winner: Array) -> Evidence:
    """Over all starts. One that is `is_sound` has converged to a feasible point."""
    own = jax.tree.map(lambda leaf: leaf[winner], evidence)
    agrees = fun <= fun[winner] + own.resolution
    runs = jnp.where(is_sound, jnp.maximum(evidence.hits, 1), 0)
    return own._replace(
        hits=jnp.where(agrees, runs, 0).sum(dtype=jnp.int32),
        misses=(evidence.misses + jnp.where(agrees, 0, runs)).sum(dtype=jnp.int32),
    )


def encode(evidence: Evidence, applies: Array) -> Array:
    tie = jnp.where(evidence.is_tied & (evidence.inert == 0), _TIE, 0)
    disagree = jnp.where(evidence.misses > evidence.hits, _DISAGREEMENT, tie)
    flags = jnp.where(evidence.hits <= 1, _SEEN_ONCE, disagree).astype(jnp.int32)
    return jnp.where(applies, flags + _FLAGS * evidence.inert, 0)


def words(doubts: int, x: Any, batch_axes: int) -> str:
    """The sentences to add to a message. `x` shows the names of the variables."""
    inert, flags = divmod(doubts, _FLAGS)
    remedy = "Raise Stop(max_evals=...), or tighten the bounds."
    text = {
        0: "",
        _SEEN_ONCE: f" But no second run found this value, so it may be a local optimum. {remedy}",
        _DISAGREEMENT: f" But most runs ended at worse values, so a better one may exist. {remedy}",
        _TIE: " But other points share this value. If the optimum is unique, tighten the bounds.",
    }[flags]
    if not inert:
        return text
    return (
        f"{text} {_name(x, inert - 1, batch_axes)} has no effect here, so its value means nothing "
        f"and this may be a plateau. Tighten its bounds, or search it with log=True."
    )


def _name(x: Any, position: int, batch_axes: int) -> str:
    for path, leaf in jax.tree.leaves_with_path(x):
        shape = np.shape(leaf)[batch_axes:]
        if position < (size := int(np.prod(shape))):
            index = "".join(f"[{i}]" for i in np.unravel_index(position, shape))
            return f"x{jax.tree_util.keystr(path)}{index}"
        position -= size
    return "A variable"
