"""Limits on size, set above real use so that a slip of the finger is refused at once."""

from ._types import PyTree

MAX_VARIABLES = 10_000_000
MAX_STARTS = 2**24
MAX_OPTIONS = 2**24  # of one choice: float32 holds no larger index
MAX_NESTING = 200
MAX_ITERATIONS = 2**31 - 16
MAX_DRAWS = 2**31  # per start and iteration: positions in one random stream


def at_most(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")


def check_nesting(name: str, tree: PyTree) -> None:
    """Refuse containers that are nested too deeply, or that hold themselves.

    Level by level, since recursion is what a deep or circular container would break.
    """
    containers = dict | list | tuple
    level = [tree] if isinstance(tree, containers) else []
    for _ in range(MAX_NESTING):
        children = (
            container.values() if isinstance(container, dict) else container for container in level
        )
        inner = {
            id(one): one
            for container in children
            for one in container
            if isinstance(one, containers)
        }
        if not (level := list(inner.values())):
            return
    raise ValueError(f"{name} is nested deeper than the limit of {MAX_NESTING} levels. Flatten it")
