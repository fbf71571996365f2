"""`on_host`, and how a traced program calls such a function back. Eager calls do without."""

import contextlib
import contextvars
import threading
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ..._base import _border, _checks
from ..._base._types import Arguments, PyTree, UserFunction
from .. import _arguments
from .._evaluation import Evaluation
from ._deadline import OutOfTime, Patience
from ._guarded import Failed, Guarded, has_failed
from ._workers import Workers

_called: contextvars.ContextVar[list["HostFunction"]] = contextvars.ContextVar("called")
ExceptionTypes = type[Exception] | Sequence[type[Exception]]


def on_host(
    fun: UserFunction,
    workers: int | Executor = 1,
    catch: ExceptionTypes = (),
    *,
    returns: PyTree = None,
    timeout: float | None = None,
) -> UserFunction:
    """Make a NumPy or plain Python function usable as `fun`, `ineq` or `eq`.

    It is called for one point at a time, with NumPy arrays, or Python's own numbers for scalar
    variables. In an eager call it is simply called from Python: it gets the very objects in
    `args`, its values keep float64 precision whatever JAX's setting, it is not called twice at
    one point unless it is `stochastic`, and an exception that it raises reaches the caller.

    Args:
        fun: `fun(x, *args)`. With `stochastic=True`, `fun(x, seed, *args)`, where `seed` suits
            `numpy.random.default_rng`.
        workers: How many processes share each batch. With more than one, `fun` and `args` are
            sent to them by cloudpickle. Or any
            `concurrent.futures.Executor`, such as a Dask client's, which stays yours to close.
        catch: An exception type, or several. A point at which one is raised has failed, and
            ranks last.
        returns: An example of what `fun` returns. Needed only if that is not a scalar, and
            either `args` or the bounds are traced or the result is called from another function.
        timeout: Seconds after which a call is a failed point. A process of ours is then replaced,
            so with a timeout even one worker is a process of its own. On an executor, the call
            is left behind in a thread.

    Examples:
        >>> import math
        >>> result = ce.minimize(ce.on_host(lambda x: math.cosh(x - 1)), ce.Box(-5, 5))
        >>> round(float(result.x), 2)
        1.0
    """
    if not callable(fun):
        raise TypeError(f"on_host: expected a function, got {fun!r}")
    kinds = tuple(catch) if isinstance(catch, list | tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"on_host catch: expected exception types, such as ValueError, got {catch!r}"
        )
    if hasattr(workers, "get_executor"):
        raise TypeError("on_host workers: expected an Executor. Pass client.get_executor()")
    if not isinstance(workers, Executor):
        workers = _checks.count("on_host workers", workers)
    if timeout is not None:
        _checks.number("on_host timeout", timeout, lambda t: t > 0, "a positive number of seconds")
        timeout = float(timeout) if timeout < threading.TIMEOUT_MAX else None
    return HostFunction(fun, workers, returns, kinds, timeout)


@contextlib.contextmanager
def recording() -> Iterator[list["HostFunction"]]:
    """Collect the host functions that are called while tracing."""
    token = _called.set([])
    try:
        yield _called.get()
    finally:
        _called.reset(token)


def _for_host(leaf: ArrayLike) -> np.ndarray:
    """Return a copy that the user's function may keep or change."""
    return _border.widened(np.array(leaf))[()]


def _without_keys(tree: PyTree) -> PyTree:
    def words(leaf: PyTree) -> PyTree:
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.random.key_data(leaf) if is_key else leaf

    return jax.tree.map(words, tree)


def require_answer(answer: PyTree) -> PyTree:
    if answer is None:
        raise TypeError("on_host: the function returned None. Is its return missing?")
    return answer


def shapes_of(example: PyTree, dtype: DTypeLike) -> PyTree:
    if np.iscomplexobj(example.fun if isinstance(example, Evaluation) else example):
        raise TypeError(f"on_host: expected real numbers, got the complex value {example!r}")
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), dtype), example)


class HostFunction:
    """What `on_host` returns. Called with tracers, it becomes a callback in their program.

    One that `is_vectorized` takes a matrix with a row for each point, in an eager call alone.
    """

    def __init__(
        self,
        fun: UserFunction,
        workers: int | Executor,
        returns: PyTree,
        catch: tuple[type[Exception], ...] = (),
        timeout: float | None = None,
        is_vectorized: bool = False,
    ) -> None:
        self.is_vectorized = is_vectorized
        self.fun, self.workers, self.returns, self.catch = fun, workers, returns, catch
        self._example, self.timeout = returns, timeout
        self._pool = Workers(Guarded(fun, catch), workers, timeout)
        self._pool.patience.deadline = np.inf  # it outlives any search in which it was made
        self._errors: list[BaseException] | None = None
        self._turn = threading.RLock()

    def __reduce__(self) -> tuple[object, ...]:
        return HostFunction, (self.fun, self.workers, self.returns, self.catch, self.timeout)

    def workers_for(self, guarded: Guarded, args: Arguments, is_noisy: bool) -> Workers:
        """Return what makes the calls of one eager search, which closes it."""
        return Workers(guarded, self.workers, self.timeout, args, is_noisy)

    def probe(self, arguments: Arguments) -> None:
        """Learn the shape of the output from one call."""
        if self.returns is None:
            arrays, skeleton = _arguments.split(_without_keys(arguments))
            call = skeleton.fill(map(_for_host, arrays))
            workers = Workers(Guarded(self.fun, self.catch), self.workers, self.timeout)
            answer = Failed
            with contextlib.closing(workers), contextlib.suppress(OutOfTime):
                answer = workers.one(call)
            self._example = None if has_failed(answer) else require_answer(answer)

    @contextlib.contextmanager
    def supervised(self) -> Iterator[None]:
        """Hold back an exception for `raise_error`, since JAX would wrap it in one of its own.

        A callback cannot tell which search it serves, so searches in other threads wait.
        """
        with self._turn:
            self._errors, self._pool.patience = [], Patience()
            try:
                yield
            finally:
                self._errors, self._pool.patience.deadline = None, np.inf
                self._pool.close()

    def raise_error(self) -> None:
        if self._errors:
            raise self._errors.pop()

    def __call__(self, *arguments: PyTree) -> PyTree:
        if not _checks.is_traced(arguments):
            return self.fun(*arguments)
        _called.get([]).append(self)
        arrays, skeleton = _arguments.split_traced(arguments)
        arrays = _without_keys(arrays)
        floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
        dtype = floats[0] if floats else jax.dtypes.canonicalize_dtype(float)
        shapes = shapes_of(0.0 if self._example is None else self._example, dtype)
        ranks = tuple(np.ndim(array) for array in arrays)
        key = (self, skeleton.key, ranks, jax.tree.structure(shapes))
        run = _Callback(key, lambda *inputs: self._run(skeleton, ranks, shapes, *inputs))
        return jax.pure_callback(run, shapes, *arrays, vmap_method="expand_dims")

    def _run(
        self, skeleton: _arguments.Skeleton, ranks: tuple[int, ...], shapes: PyTree, *arrays: Array
    ) -> PyTree:
        """Answer a callback: make a call for each member of its batch, and stack them."""
        inputs = [np.asarray(array) for array in arrays]
        leading = [
            array.shape[: array.ndim - rank] for array, rank in zip(inputs, ranks, strict=True)
        ]
        batch = np.broadcast_shapes(*leading)
        outputs = jax.tree.map(lambda s: np.full(batch + s.shape, np.nan, s.dtype), shapes)
        if self._errors:
            return outputs
        try:
            columns = [_column(a, axes, batch) for a, axes in zip(inputs, leading, strict=True)]
            calls = [skeleton.fill(row) for row in zip(*columns, strict=True)]
            stacked = stack(shapes, self._pool.map(calls), is_guess=self._example is None)
            return jax.tree.map(lambda new, old: new.reshape(old.shape), stacked, outputs)
        except BaseException as error:
            if self._errors is None:
                raise
            self._errors[:] = [error]
        return outputs


@dataclass(frozen=True)
class _Callback:
    """Equal for equal calls, so that a new trace finds the compiled program again."""

    key: Hashable
    run: UserFunction = field(compare=False)

    def __call__(self, *arrays: Array) -> PyTree:
        return self.run(*arrays)


def _column(array: np.ndarray, axes: tuple[int, ...], batch: tuple[int, ...]) -> list[np.ndarray]:
    """List one argument for each call of a batch. Data that all calls share is not copied."""
    shape = array.shape[len(axes) :]
    if array.size == np.prod(shape):
        return [_for_host(array.reshape(shape))] * int(np.prod(batch))
    return list(_for_host(np.broadcast_to(array, batch + shape)).reshape(-1, *shape))


def stack(shapes: PyTree, answers: list[PyTree], is_guess: bool = False) -> PyTree:
    """Return the answers as one tree of `shapes`, with a row for each.

    Those may be only a guess.
    """
    hint = ". If it does, give an example as on_host(..., returns=...)" if is_guess else ""
    wanted, tree = jax.tree.flatten(shapes)
    outputs = [np.full((len(answers), *leaf.shape), np.nan, leaf.dtype) for leaf in wanted]
    with np.errstate(over="ignore"):
        for row, answer in enumerate(answers):
            if has_failed(answer):
                continue
            try:
                for output, part in zip(outputs, tree.flatten_up_to(answer), strict=True):  # type: ignore[attr-defined]
                    real = np.asarray(part).astype(float, casting="same_kind")
                    output[row] = real.reshape(output.shape[1:])
            except (TypeError, ValueError) as error:
                expected = jax.tree.map(lambda s: f"real{list(s.shape)}", shapes)
                raise TypeError(
                    f"on_host: expected the function to return {expected}, got {answer!r}. It "
                    f"must return the same form at every point, so pad a constraint that does "
                    f"not apply with -1 for ineq, or 0 for eq{hint}"
                ) from error
    return jax.tree.unflatten(tree, outputs)
