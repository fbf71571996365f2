"""The rows of a conditional choice as columns, which are empty where a variable is inactive."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_OPTION_COLUMN = "option"  # for the options that are single values, beside others that have entries


class Cells(NamedTuple):
    """The part of a column that one option fills."""

    name: str
    kind: str
    is_filled: np.ndarray
    values: np.ndarray  # for all rows, of which only the filled count


def constant(name: str, is_filled: np.ndarray, value: object) -> Cells:
    is_number = type(value) is float or (type(value) is int and abs(value) < 2**53)
    values = np.empty(is_filled.shape, type(value) if is_number else object)
    values.fill(value)
    return Cells(name, "none" if value is None else "constant", is_filled, values)


def merged(cells: Iterable[Cells]) -> tuple[np.ndarray | dict[str, np.ndarray], list[str]]:
    """Return one column, or a dict of them by name, and the kind of each."""
    groups: dict[str, list[Cells]] = {}
    for part in cells:
        groups.setdefault(part.name, []).append(part)
    if list(groups) == [""]:
        return _column(groups[""]), [_kind(groups[""])]
    spare = _OPTION_COLUMN
    while spare in groups:
        spare += "_"
    named = sorted((name or spare, group) for name, group in groups.items() if _is_shown(group))
    return {name: _column(group) for name, group in named}, [_kind(group) for _, group in named]


def _is_none(cells: Cells) -> bool:
    return cells.kind == "none"


def _is_shown(group: list[Cells]) -> bool:
    return not all(map(_is_none, group))


def _is_numeric(group: list[Cells]) -> bool:
    filled = [part for part in group if not _is_none(part)]
    shapes = {part.values.shape for part in filled}
    return len(shapes) == 1 and all(part.values.dtype.kind in "iuf" for part in filled)


def _kind(group: list[Cells]) -> str:
    kinds = {part.kind for part in group} - {"none", "constant"}
    if not _is_numeric(group):
        return "choice"
    return kinds.pop() if kinds in ({"log"}, {"integer"}) else "real"


def _column(group: list[Cells]) -> np.ndarray:
    """Merge cells into a column of floats with NaN where it is empty, or of objects with `None`."""
    filled = [part for part in group if not _is_none(part)]
    if _is_numeric(group):
        column = np.full(filled[0].values.shape, np.nan)
        for part in filled:
            column[part.is_filled] = part.values[part.is_filled]
        return column
    column = np.full(group[0].is_filled.shape, None, object)
    for part in filled:
        rows = part.values[part.is_filled]
        column[part.is_filled] = np.fromiter(rows.tolist() if rows.ndim == 1 else rows, object)
    return column
