"""One call of a host function, in whichever process makes it."""

from dataclasses import dataclass

import jax
import numpy as np

from ..._base import _border
from ..._base._types import PyTree, UserFunction
from ..._space._spec import SpaceSpec
from .._evaluation import Evaluation


class Failed:
    """The class itself is the answer of a call that raised what is to be caught."""


class TimedOut:
    """The class itself is the answer of a call that outlasted its timeout."""


def has_failed(answer: object) -> bool:
    return answer is Failed or answer is TimedOut


def _plain(leaf: PyTree) -> PyTree:
    return leaf.item() if isinstance(leaf, np.generic) else leaf


def _copied(answer: PyTree) -> PyTree:
    """Copy an answer, since the function may write its next one into the same arrays."""
    if isinstance(answer, Evaluation):
        fun, ineq, eq = _border.copied_numbers(tuple(answer))
        return Evaluation(fun, ineq, eq, _border.copied(answer.aux))
    return answer if isinstance(answer, float) else _border.copied_numbers(answer)


def _misses_numpy(error: Exception) -> bool:
    """Say whether a NumPy scalar would have passed where a Python number did not."""
    if isinstance(error, AttributeError):
        return type(error.obj) in (int, float, bool) and hasattr(np.float64, error.name or "")
    if isinstance(error, TypeError):
        return any(f"'{kind}' object is not subs" in str(error) for kind in ("int", "float"))
    text = str(error)
    if isinstance(error, ZeroDivisionError):
        return "by zero" in text or "negative power" in text or "modulo" in text
    return isinstance(error, OverflowError) and "out of range" in text


@dataclass
class Guarded:
    """Scalars arrive as Python's numbers, unless the function shows that it needs NumPy's.

    Release 0.1.0 gave NumPy scalars, which have methods, and give NaN where Python raises.
    """

    fun: UserFunction
    catch: tuple[type[BaseException], ...]
    spec: SpaceSpec | None = None
    needs_numpy: bool = False

    def _call(self, x: PyTree, rest: tuple[PyTree, ...], is_plain: bool) -> PyTree:
        if self.spec is not None:
            x = self.spec.combine(x, is_plain=is_plain)
        elif is_plain:
            x = jax.tree.map(_plain, x)
        return _copied(self.fun(x, *rest))

    def __call__(self, x: PyTree, *rest: PyTree) -> PyTree:
        has_scalars = any(isinstance(leaf, np.generic) for leaf in jax.tree.leaves(x))
        try:
            if has_scalars and not self.needs_numpy:
                try:
                    answer = self._call(x, rest, is_plain=True)
                    if not any(type(leaf) is complex for leaf in jax.tree.leaves(answer)):
                        return answer
                except Exception as error:
                    if isinstance(error, self.catch) or not _misses_numpy(error):
                        raise
                self.needs_numpy = True
            return self._call(x, rest, is_plain=False)
        except self.catch:
            return Failed
