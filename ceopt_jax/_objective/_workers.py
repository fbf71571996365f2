"""The processes, or the user's executor, that evaluate one function."""

import functools
import multiprocessing
import os
import pickle
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

_CHUNKS_PER_WORKER = 4
# Set in each worker: the function, and the arguments that end every call.
_job: tuple[Callable[..., Any], tuple[Any, ...]]


def _pickled(value: Any) -> bytes:
    """With cloudpickle, a class from the user's script comes back to the parent as itself."""
    try:
        from cloudpickle import dumps
    except ImportError:
        from pickle import dumps
    return bytes(dumps(value))


def _for_workers(value: Any) -> bytes:
    try:
        return _pickled(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "on_host: with workers > 1, the function and its args must be picklable. Define them "
            "at the top level of a module, or install cloudpickle"
        ) from error


def _begin(pickled_job: bytes) -> None:
    global _job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _job = pickle.loads(pickled_job)


def _end_with_parent() -> None:
    """A parent that is killed cannot close its pool."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _work(pickled_calls: bytes) -> bytes:
    fun, args = _job
    try:
        return _pickled([fun(*own, *args) for own in pickle.loads(pickled_calls)])
    except BaseException as error:
        return _pickled(_Failure(error))


def _survives(value: Any) -> bool:
    try:
        pickle.loads(_pickled(value))
    except Exception:
        return False
    return True


class _Failure:
    """An exception on its way to the parent, though it may not be one that pickle can rebuild."""

    def __init__(self, error: BaseException) -> None:
        self.trace = "".join(traceback.format_exception(error))
        self.kind: Any = next(filter(_survives, type(error).__mro__))
        self.whole = error if _survives(error) else None
        self.args = tuple(one if _survives(one) else repr(one) for one in error.args)
        self.attributes = {name: one for name, one in vars(error).items() if _survives(one)}

    def exception(self) -> BaseException:
        error = self.kind.__new__(self.kind) if self.whole is None else self.whole
        error.args = self.args
        vars(error).update(self.attributes)
        error.__cause__ = RuntimeError(f"in a worker process:\n{self.trace}")
        return error


class _Chunk:
    """Some calls for an executor. As one object, it is nothing that a scheduler looks into."""

    def __init__(self, fun: Callable[..., Any], args: Any, calls: list[tuple[Any, ...]]) -> None:
        self.fun, self.args, self.calls = fun, args, calls

    def __call__(self) -> list[Any]:
        return [self.fun(*own, *self.args) for own in self.calls]


def _run_pickled(chunk: bytes) -> list[Any]:
    return pickle.loads(chunk)()


def count_of(workers: int | Executor) -> int:
    """Executors have no common way to say how many calls they run at once."""
    if not isinstance(workers, Executor):
        return workers
    if hasattr(client := getattr(workers, "_client", None), "nthreads"):  # Dask's
        return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
    counts = (
        getattr(workers, name, None) for name in ("num_workers", "max_workers", "_max_workers")
    )
    return next((count for count in counts if isinstance(count, int) and count > 0), 1)


class Workers:
    """Processes start with the first batch. With one worker, the calls stay in this process."""

    def __init__(
        self, fun: Callable[..., Any], workers: int | Executor, args: tuple[Any, ...] = ()
    ) -> None:
        self._fun, self._count, self._args = fun, count_of(workers), args
        self._executor = workers if isinstance(workers, Executor) else None
        self._pool: ProcessPoolExecutor | None = None
        self._lock = threading.Lock()  # each device calls back from a thread of its own

    def one(self, call: tuple[Any, ...]) -> Any:
        """A lone call starts no process. An executor's machines may be the only ones fit for it."""
        return self._fun(*call, *self._args) if self._executor is None else next(self.map([call]))

    def map(self, calls: list[tuple[Any, ...]]) -> Iterator[Any]:
        """The answers in order, so those before an exception are not lost."""
        if self._count == 1 and self._executor is None:
            return (self._fun(*own, *self._args) for own in calls)
        size = max(1, len(calls) // (_CHUNKS_PER_WORKER * max(self._count, 4)))
        chunks = [calls[i : i + size] for i in range(0, len(calls), size)]
        return self._in_pool(chunks) if self._executor is None else self._in_executor(chunks)

    def _in_executor(self, chunks: list[list[Any]]) -> Iterator[Any]:
        assert self._executor is not None
        jobs: list[Any] = [_Chunk(self._fun, self._args, chunk) for chunk in chunks]
        if isinstance(self._executor, ProcessPoolExecutor):  # whose own pickling takes no lambda
            jobs = [functools.partial(_run_pickled, _for_workers(job)) for job in jobs]
        futures = [self._executor.submit(job) for job in jobs]
        try:
            for future in futures:
                yield from future.result()
        finally:
            for future in futures:
                future.cancel()

    def _in_pool(self, chunks: list[list[Any]]) -> Iterator[Any]:
        pickled = list(map(_for_workers, chunks))
        try:
            for returned in map(pickle.loads, self._started().map(_work, pickled)):
                if isinstance(returned, _Failure):
                    raise returned.exception()
                yield from returned
        except BrokenProcessPool as error:
            self._kill()
            raise RuntimeError(
                "on_host: a worker process died. A script must call minimize under "
                '`if __name__ == "__main__":`, and a notebook needs cloudpickle installed'
            ) from error
        except BaseException:
            self._kill()  # nobody waits for the calls that are still running
            raise

    def _started(self) -> ProcessPoolExecutor:
        with self._lock:
            if self._pool is None:
                # Forking a process that runs JAX's threads can deadlock.
                context, job = multiprocessing.get_context("spawn"), (self._fun, self._args)
                self._pool = ProcessPoolExecutor(self._count, context, _begin, (_for_workers(job),))
            return self._pool

    def _kill(self) -> None:
        # Executors have a public way to do this only from Python 3.14.
        for process in list((getattr(self._pool, "_processes", None) or {}).values()):
            process.kill()
        self.close()

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(cancel_futures=True)
