"""Reads a `Result` into plain NumPy tables."""

import jax
import numpy as np
from jax.tree_util import KeyPath

import ceopt_jax as ce

from .._base._types import PyTree


def check_single(result: ce.Result) -> None:
    if not isinstance(result, ce.Result):
        raise TypeError(f"result: expected a ce.Result, got {type(result).__name__}")
    if np.ndim(result.fun):
        raise ValueError(
            f"result: expected one search, got a batch of shape {np.shape(result.fun)}. "
            f"Pick one with results[i]"
        )


def history(result: ce.Result) -> ce.History:
    """Return the records on the host, without the padding that `jit` and `vmap` leave."""
    check_single(result)
    if result.history is None:
        raise ValueError("result: expected a history, got none. Solve with history=True")
    nit = int(result.nit)
    if nit == 0:
        raise ValueError(f"result: expected at least one iteration, got none. {result.message}")
    return jax.tree.map(lambda records: np.asarray(records)[:nit], result.history)


def table(records: PyTree) -> np.ndarray:
    """Return a pytree of records, with a row per iteration and a column per variable."""
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(records)])


def flat(point: PyTree) -> np.ndarray:
    """Return one point, as a row of `table`."""
    return table(jax.tree.map(lambda leaf: np.asarray(leaf, float)[None], point))[0]


def column_names(records: PyTree) -> list[str]:
    """Return the name of each column of `table`, such as `x[0]` or `rate`."""
    return [
        _leaf_name(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(records)
        for index in np.ndindex(leaf.shape[1:])
    ]


def _leaf_name(path: KeyPath) -> str:
    if not path or isinstance(path[0], jax.tree_util.SequenceKey):
        return "x" + jax.tree_util.keystr(path)
    return jax.tree_util.keystr(path, simple=True, separator=".")


def literal(text: str) -> str:
    """Return a user's name, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")
