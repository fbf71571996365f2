"""Problems by name."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import cache

from . import _fourbar, _functions, _introductory, _oscillator, _pid, _sindy, _truss
from ._problem import Problem

FUNCTIONS: tuple[str, ...] = tuple(_functions.BUILDERS)
"""The names of the 24 standard test functions of two variables."""

_BUILDERS: dict[str, Callable[[], Problem]] = {
    "wells": _introductory.wells,
    "peaks": _introductory.peaks,
    **_functions.BUILDERS,
    "oscillator": _oscillator.oscillator,
    "fourbar": _fourbar.fourbar,
    "nonsmooth": _introductory.nonsmooth,
    "truss": _truss.truss,
    "pid": _pid.pid,
    "sindy": _sindy.sindy,
}


def names() -> tuple[str, ...]:
    """Return every name that `get` accepts, in the paper's order."""
    return tuple(_BUILDERS)


def get(name: str) -> Problem:
    """Return the problem called `name`: the same object each time.

    Raises:
        ValueError: If no problem has that name.
    """
    if not isinstance(name, str):
        raise TypeError(f"name: expected a string from problems.names(), got {name!r}")
    if name not in _BUILDERS:
        nearest = get_close_matches(name.lower(), _BUILDERS, n=1)
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(names())}."
        raise ValueError(f"No problem is called {name!r}. {hint}")
    return _build(name)


@cache
def _build(name: str) -> Problem:
    return _BUILDERS[name]()
