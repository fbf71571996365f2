"""What an executor is given to run: some calls of one function, under the parent's settings.

In a thread, a chunk runs as it is. Sent to another process, it is pickled by cloudpickle, since an
executor's usual pickling takes no lambda and no class from the user's script.
"""

import contextlib
import functools
import pickle
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import jax

from ..._base import _precision
from ..._base._types import Arguments, UserFunction
from . import _transport
from ._guarded import TimedOut
from ._transport import Raised

# Those of JAX's settings, besides x64, that change what a function computes.
_SETTINGS = (
    "debug_nans",
    "default_matmul_precision",
    "default_prng_impl",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
)
_MOST_KEPT = 4
_kept: OrderedDict[uuid.UUID, tuple[UserFunction, Arguments]] = (
    OrderedDict()
)  # in a worker: the latest functions with args
_kept_lock = threading.Lock()


def current_settings() -> dict[str, object]:
    """Read JAX's settings in this thread, for a worker to take on."""
    return {name: getattr(jax.config, f"jax_{name}") for name in ("enable_x64", *_SETTINGS)}


@contextlib.contextmanager
def _under(settings: dict[str, object]) -> Iterator[None]:
    with _precision.x64(bool(settings["enable_x64"])), contextlib.ExitStack() as stack:
        for name in _SETTINGS:
            stack.enter_context(getattr(jax, name)(settings[name]))
        yield


@dataclass(eq=False)
class BoundFunction:
    """A function with its `args`. It is pickled once, and a worker keeps it by its name."""

    fun: UserFunction
    args: Arguments
    name: uuid.UUID = field(default_factory=uuid.uuid4)

    @functools.cached_property
    def pickled(self) -> bytes:
        return _transport.for_workers((self.fun, self.args))


@dataclass(eq=False)
class ChunkAnswers:
    """The answers up to the first exception. `None` if the worker has yet to get the function."""

    answers: list[object] | None

    def __reduce__(self) -> tuple[object, ...]:
        return _opened_answers, (_transport.pickled(self.answers),)


def _opened_answers(answers: bytes) -> ChunkAnswers:
    return ChunkAnswers(pickle.loads(answers))


@dataclass(eq=False)
class Chunk:
    """Some calls. Unless it `carries_function`, it leaves that behind when it is pickled."""

    function: BoundFunction
    calls: list[Arguments]
    timeout: float | None
    settings: dict[str, object]
    carries_function: bool

    def __call__(self) -> ChunkAnswers:
        return _run(self.function.fun, self.function.args, self.calls, self.timeout, self.settings)

    def __reduce__(self) -> tuple[object, ...]:
        function = self.function.pickled if self.carries_function else None
        # Dask answers a task that it has seen before from memory, so each must differ.
        rest = _transport.for_workers((self.calls, self.timeout, uuid.uuid4()))
        return _SentChunk, (self.function.name, function, rest, self.settings)


class _SentChunk:
    """A chunk that has left its process. It is opened when it runs, where errors are reported."""

    def __init__(
        self, name: uuid.UUID, function: bytes | None, rest: bytes, settings: dict[str, object]
    ) -> None:
        self._name, self._function, self._rest, self._settings = name, function, rest, settings

    def __call__(self) -> ChunkAnswers:
        with _under(self._settings), _kept_lock:
            if self._name not in _kept:
                if self._function is None:
                    return ChunkAnswers(None)
                _kept[self._name] = pickle.loads(self._function)
            _kept.move_to_end(self._name)
            (fun, args), (calls, timeout, _) = _kept[self._name], pickle.loads(self._rest)
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        answers = _run(fun, args, calls, timeout, self._settings)
        print(end="", flush=True)  # since a worker may be killed
        return answers


def _run(
    fun: UserFunction,
    args: Arguments,
    calls: list[Arguments],
    timeout: float | None,
    settings: dict[str, object],
) -> ChunkAnswers:
    """Make the calls in turn under the parent's settings, until one of them raises."""

    def answer_to(call: Arguments) -> object:
        try:
            with _under(settings):
                return fun(*call, *args)
        except BaseException as error:
            return Raised(error)

    answers: list[object] = []
    for call in calls:
        answers.append(_within(timeout, functools.partial(answer_to, call)))
        if isinstance(answers[-1], Raised):
            break
    return ChunkAnswers(answers)


def _within(timeout: float | None, fun: Callable[[], object]) -> object:
    """Return `fun()` or `TimedOut`.

    The worker is not ours to end, so a call that hangs is left behind.
    """
    if timeout is None:
        return fun()
    answer: list[object] = []
    thread = threading.Thread(target=lambda: answer.append(fun()), daemon=True)
    thread.start()
    thread.join(timeout)
    return answer[0] if answer else TimedOut
