"""Limits on size, set above real use so that a slip of the finger is refused at once."""

MAX_VARIABLES = 10_000_000
MAX_STARTS = 2**24
MAX_ITERATIONS = 2**31 - 16
MAX_DRAWS = 2**31  # per start and iteration: positions in one random stream


def at_most(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")
