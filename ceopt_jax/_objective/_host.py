"""Runs functions that JAX cannot trace on the host, called back from the compiled loop."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base import _checks
from . import _arguments
from ._evaluation import Evaluation
from ._workers import Workers

_called: contextvars.ContextVar[list["HostFunction"]] = contextvars.ContextVar("called")


def on_host(
    fun: Callable[..., Any], workers: int = 1, *, returns: Any = None
) -> Callable[..., Any]:
    """Make a NumPy or plain Python function usable as `fun`, `ineq` or `eq`.

    It is called for one point at a time, with NumPy arrays, or NumPy scalars for scalar
    variables. In an eager call, an exception that it raises reaches the caller as itself.

    Args:
        fun: `fun(x, *args)`. With `stochastic=True`, `fun(x, seed, *args)`, where `seed` suits
            `numpy.random.default_rng`.
        workers: How many processes share each batch. With more than one, `fun` must be
            picklable: a lambda or a notebook's function needs `cloudpickle` installed.
        returns: An example of what `fun` returns. Needed only if that is not a scalar, and
            either `args` or the bounds are traced or the result is called from another function.

    Examples:
        >>> import math
        >>> result = ce.minimize(ce.on_host(lambda x: math.cosh(x - 1)), ce.Box(-5, 5))
        >>> round(float(result.x), 2)
        1.0
    """
    if not callable(fun):
        raise TypeError(f"on_host: expected a function, got {fun!r}")
    return HostFunction(fun, _checks.count("on_host workers", workers), returns)


@contextlib.contextmanager
def recording() -> Iterator[list["HostFunction"]]:
    """Collect the host functions that are called while tracing."""
    token = _called.set([])
    try:
        yield _called.get()
    finally:
        _called.reset(token)


def _for_host(leaf: Any) -> Any:
    """A copy that the user's function may keep or change."""
    return np.array(leaf)[()]


def _without_keys(tree: Any) -> Any:
    def words(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.random.key_data(leaf) if is_key else leaf

    return jax.tree.map(words, tree)


def _fingerprint(arguments: Any) -> list[bytes]:
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(arguments[0])]


class HostFunction:
    def __init__(self, fun: Callable[..., Any], workers: int, returns: Any) -> None:
        self.fun = fun
        self._workers = Workers(fun, workers)
        self._returns = self._example = returns
        self._probed: tuple[list[bytes], Any] | None = None
        self._is_supervised = False
        self._error: BaseException | None = None

    def probe(self, arguments: tuple[Any, ...], will_repeat: bool) -> None:
        """Learn the shape of the output from the search's first point, and save that answer."""
        if self._returns is None:
            arrays, skeleton = _arguments.split(_without_keys(arguments))
            arguments = skeleton.fill(map(_for_host, arrays))
            mark = _fingerprint(arguments)
            answer = self.fun(*arguments)
            if answer is None:
                raise TypeError("on_host: the function returned None. Is its return missing?")
            self._example = answer
            self._probed = (mark, answer) if will_repeat else None

    @contextlib.contextmanager
    def supervised(self) -> Iterator[None]:
        """Hold back an exception for `raise_error`, since JAX would wrap it in one of its own."""
        self._is_supervised, self._error = True, None
        try:
            yield
        finally:
            self._is_supervised, self._error, self._probed = False, None, None
            self._workers.close()

    def raise_error(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error

    def __call__(self, *arguments: Any) -> Any:
        if not _checks.is_traced(arguments):
            return self.fun(*arguments)
        _called.get([]).append(self)
        arrays, skeleton = _arguments.split(_without_keys(arguments))
        floats = [
            a.dtype for a in jax.tree.leaves(arguments[0]) if jnp.issubdtype(a.dtype, jnp.floating)
        ]
        dtype = floats[0] if floats else jax.dtypes.canonicalize_dtype(float)
        example = 0.0 if self._example is None else self._example
        if np.iscomplexobj(example.fun if isinstance(example, Evaluation) else example):
            raise TypeError(f"on_host: expected real numbers, got the complex value {example!r}")
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), dtype), example)
        run = functools.partial(self._run, skeleton, [np.ndim(array) for array in arrays], shapes)
        return jax.pure_callback(run, shapes, *arrays, vmap_method="expand_dims")

    def _run(
        self, skeleton: _arguments.Skeleton, ranks: list[int], shapes: Any, *arrays: Any
    ) -> Any:
        inputs = [np.asarray(array) for array in arrays]
        leading = [
            array.shape[: array.ndim - rank] for array, rank in zip(inputs, ranks, strict=True)
        ]
        batch = np.broadcast_shapes(*leading)
        outputs = jax.tree.map(lambda s: np.full(batch + s.shape, np.nan, s.dtype), shapes)
        if self._error is not None:
            return outputs
        try:
            columns = [_column(a, axes, batch) for a, axes in zip(inputs, leading, strict=True)]
            calls = [skeleton.fill(row) for row in zip(*columns, strict=True)]
            for index, answer in zip(np.ndindex(batch), self._answers(calls), strict=True):
                _store(outputs, shapes, index, answer)
        except BaseException as error:
            if not self._is_supervised:
                raise
            self._error = error
        return outputs

    def _answers(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        probed = self._probed
        if probed is not None and probed[0] == _fingerprint(calls[0]):
            self._probed = None
            return [probed[1], *self._workers.map(calls[1:])]
        return self._workers.map(calls)


def _column(array: np.ndarray, axes: tuple[int, ...], batch: tuple[int, ...]) -> list[Any]:
    """One argument for each call of a batch. Data that all calls share is not copied for each."""
    shape = array.shape[len(axes) :]
    if array.size == np.prod(shape):
        return [_for_host(array.reshape(shape))] * int(np.prod(batch))
    return list(np.array(np.broadcast_to(array, batch + shape)).reshape(-1, *shape))


def _store(outputs: Any, shapes: Any, index: tuple[int, ...], answer: Any) -> None:
    tree: Any = jax.tree.structure(shapes)
    try:
        parts = tree.flatten_up_to(answer)
        for output, part in zip(jax.tree.leaves(outputs), parts, strict=True):
            output[index] = (
                np.asarray(part).astype(float, casting="same_kind").reshape(output[index].shape)
            )
    except (TypeError, ValueError) as error:
        expected = jax.tree.map(lambda s: f"real{list(s.shape)}", shapes)
        raise TypeError(
            f"on_host: expected the function to return {expected}, got {answer!r}. If it always "
            f"returns that form, give an example as on_host(..., returns=...)"
        ) from error
