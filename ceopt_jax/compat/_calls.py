"""Calls MATLAB-style functions, which take a matrix with a row per point."""

import numpy as np

import ceopt_jax as ce

from .._base._types import PyTree, UserFunction
from ._inputs import is_omitted


def evaluate(
    fun: UserFunction,
    nonlcon: UserFunction | None,
    points: np.ndarray,
    is_vectorized: bool,
) -> ce.Evaluation:
    """Return the objective as a vector, and each kind of constraint as a matrix or `None`."""
    blocks = [points] if is_vectorized else np.split(points, len(points))
    funs, ineqs, eqs = zip(*(_call(fun, nonlcon, block) for block in blocks), strict=True)
    return ce.Evaluation(np.concatenate(funs), _joined("G", ineqs), _joined("H", eqs))


def example(
    nonlcon: UserFunction | None, vectors: dict[str, np.ndarray], options: dict[str, PyTree]
) -> ce.Evaluation:
    """Return what `evaluate` gives for one point.

    The number of constraints takes a call of `nonlcon`.
    """
    if nonlcon is None:
        return ce.Evaluation(np.zeros(()))
    lower, upper = vectors["lb"], vectors["ub"]
    is_closed = np.isfinite(lower) & np.isfinite(upper)
    centre = np.where(is_closed, lower, 0) / 2 + np.where(is_closed, upper, 0) / 2
    point = np.clip(vectors.get("xmean0", centre), lower, upper)
    block = np.tile(point, (int(options["Nsamp"]) if options["isVectorized"] else 1, 1))
    with np.errstate(all="ignore"):
        pair = _constraints(nonlcon, block)
    return ce.Evaluation(
        np.zeros(()), *(np.zeros(rows.shape[1]) if rows.size else None for rows in pair)
    )


def _call(
    fun: UserFunction, nonlcon: UserFunction | None, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Copies, since a MATLAB function is free to assign to its argument.
    values = _real("fun", fun(block.copy()))
    if values.size != len(block):
        raise ValueError(
            f"fun: expected one value for each row of x, which has shape {block.shape}, got shape "
            f"{values.shape}. Variable i is x[:, i]"
        )
    return values.ravel(), *_constraints(nonlcon, block)


def _constraints(nonlcon: UserFunction | None, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    pair = (None, None) if nonlcon is None else nonlcon(block.copy())
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(
            f"nonlcon: expected a pair (G, H), with None or [] for an absent one, got {pair!r}"
        )
    return _matrix("G", pair[0], len(block)), _matrix("H", pair[1], len(block))


def _real(name: str, value: object) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name}: expected real numbers, got {value!r}")
    return array.astype(float)


def _matrix(name: str, value: object, rows: int) -> np.ndarray:
    if is_omitted(value):
        return np.zeros((rows, 0))
    if isinstance(value, list | tuple) and any(map(np.ndim, value)):  # MATLAB's [g1, g2]
        return np.hstack([_matrix(name, column, rows) for column in value])
    array = _real(f"nonlcon's {name}", value)
    if rows > 1 and array.shape[:1] != (rows,):
        raise ValueError(
            f"nonlcon's {name}: expected a row for each of the {rows} points, "
            f"got shape {array.shape}"
        )
    return array.reshape(rows, -1)


def _joined(name: str, blocks: tuple[np.ndarray, ...]) -> np.ndarray | None:
    counts = sorted({block.shape[1] for block in blocks})
    if len(counts) > 1:
        raise ValueError(f"nonlcon's {name}: expected one length at every point, got {counts}")
    return np.concatenate(blocks) if counts[0] else None
