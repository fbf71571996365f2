"""Limits on size, set above real use so that a slip of the finger is refused at once."""

import os

import jax

MAX_VARIABLES = 10_000_000
MAX_STARTS = 2**24
MAX_ITERATIONS = 2**31 - 16
MAX_DRAWS = 2**31  # per start and iteration: positions in one random stream
_ASSUMED_MEMORY = 64 * 2**30


def _memory() -> int:
    """Bytes on the default device, or in the host where the device does not say."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return int(stats["bytes_limit"])
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def at_most(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")


def must_fit(what: str, size: int, remedy: str) -> None:
    """Refuse `size` bytes if one device cannot hold them."""
    if size > 2**28 and size > (memory := _memory()):
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and the device has "
            f"{memory / 2**30:,.1f} GiB. {remedy}"
        )
