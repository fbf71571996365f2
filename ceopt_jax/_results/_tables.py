"""Pytrees as plain values and as named columns."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.tree_util import KeyPath
from jax.typing import ArrayLike

from .._base._types import PyTree

if TYPE_CHECKING:
    import pandas


def plain(value: PyTree) -> PyTree:
    """Return what `json.dumps` takes.

    A function goes by its name, and another object by its `repr`.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return plain(np.asarray(value).tolist())
    if isinstance(value, dict) or hasattr(value, "_asdict"):
        items = value if isinstance(value, dict) else value._asdict()
        return {str(key): plain(item) for key, item in items.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, str | int | float):  # a subclass, which json takes too
        return value
    named = jax.tree.leaves_with_path(value)
    if len(named) != 1 or named[0][0]:
        return {name_of(path, ""): plain(leaf) for path, leaf in named}
    return getattr(value, "__name__", None) or repr(value)


def name_of(path: KeyPath, root: str) -> str:
    if not path or isinstance(path[0], jax.tree_util.SequenceKey):
        return root + jax.tree_util.keystr(path)
    return jax.tree_util.keystr(path, simple=True, separator=".")


def columns(tree: PyTree, root: str, batch: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return a column for each entry of each leaf, whose leading axes are `batch`."""
    found, rows = {}, int(np.prod(batch))
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = np.asarray(leaf)
        if array.shape[: len(batch)] != batch:  # a constant
            continue
        array = array.reshape(rows, *array.shape[len(batch) :])
        for index in np.ndindex(array.shape[1:]):
            found[name_of(path, root) + (str(list(index)) if index else "")] = array[:, *index]
    return found


def frame(
    fixed: Mapping[str, ArrayLike],
    x: PyTree,
    aux: PyTree,
    batch: tuple[int, ...],
    stderr: PyTree = None,
) -> "pandas.DataFrame":
    """Make a `DataFrame` of the `fixed` columns, the variables, the aux and any errors.

    The user's names come first, and take a prefix only where they would clash.
    """
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas. Run `pip install pandas`") from error
    table = {name: np.reshape(np.asarray(values), -1) for name, values in fixed.items()}
    for root, tree in (("x", x), ("aux", aux)):
        for name, values in columns(tree, root, batch).items():
            table[f"{root}.{name}" if name in table else name] = values
    variables = list(table)[len(fixed) :][: len(columns(x, "x", batch))]
    errors = {
        name if name.partition("[")[0] == "stderr" else f"stderr.{name}": values
        for name, values in columns(stderr, "stderr", batch).items()
    }
    order, table = dict.fromkeys([*variables, *table, *errors]), errors | table
    # pandas would turn a None among strings into NaN.
    return pandas.DataFrame(
        {name: pandas.Series(table[name], dtype=table[name].dtype) for name in order}
    )
