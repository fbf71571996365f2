"""How calls reach another process, and how their answers and exceptions come back."""

import pickle
import traceback


class Unanswered:
    """The class itself stands for the answer of a call that has not ended."""


def pickled(value: object) -> bytes:
    """Pickle by cloudpickle, so that a class from the user's script comes back as itself."""
    import cloudpickle  # which only workers need

    return bytes(cloudpickle.dumps(value))


def for_workers(value: object) -> bytes:
    try:
        return pickled(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "on_host: with workers or a timeout, the function and its args must be picklable. "
            "Open files, locks and connections inside the function instead"
        ) from error


def _survives(value: object) -> bool:
    try:
        pickle.loads(pickled(value))
    except Exception:
        return False
    return True


class Raised:
    """An exception in place of an answer. It crosses over even if pickle cannot rebuild it."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[object, ...]:
        error = self.error
        return _rebuilt, (
            error if _survives(error) else None,
            next(filter(_survives, type(error).__mro__)),
            tuple(one if _survives(one) else repr(one) for one in error.args),
            {name: one for name, one in vars(error).items() if _survives(one)},
            "".join(traceback.format_exception(error)),
        )


def _rebuilt(
    whole: BaseException | None,
    kind: type[BaseException],
    args: tuple[object, ...],
    attributes: dict[str, object],
    trace: str,
) -> Raised:
    """Rebuild an exception from its parts, with the trace from the worker as its cause."""
    error = kind.__new__(kind) if whole is None else whole
    error.args = args
    vars(error).update(attributes)
    error.__cause__ = RuntimeError(f"in a worker process:\n{trace}")
    return Raised(error)


def opened(answer: object) -> object:
    if isinstance(answer, Raised):
        raise answer.error
    return answer
