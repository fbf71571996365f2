"""Keeps pickles loading, though the private modules that held their classes have moved."""

import sys
import types
from collections.abc import Callable

from .._methods._classic import _Unset
from .._methods._surrogate._process import Hyperparameters
from .._objective._host._function import HostFunction
from .._results._diagnosis import Diagnosis
from .._results._evidence import Evidence
from .._results._result import Optima

_FORMER_MODULES = (
    # Release 0.1.0.
    *("_adaptive", "_classic", "_evaluation", "_history", "_host", "_lagrangian"),
    *("_minimize", "_result", "_status", "_stopping", "_variables"),
    # Releases 0.2.0 and 0.3.0.
    *("_answer", "_answer._diagnosis", "_answer._evidence", "_answer._result", "_answer._trials"),
    *("_search._stopping", "_surrogate", "_surrogate._process"),
)
_NOW_PACKAGES = ("_methods._surrogate", "_objective._host")
_HELD_BY_PUBLIC_OBJECTS = (Diagnosis, Evidence, HostFunction, Hyperparameters, Optima, _Unset)


def keep_loading(package: str, public: list[type | Callable[..., object]]) -> None:
    """Make every class that a pickle may name importable from where it used to be."""
    known = {thing.__name__: thing for thing in (*public, *_HELD_BY_PUBLIC_OBJECTS)}
    for name in (f"{package}.{name}" for name in (*_FORMER_MODULES, *_NOW_PACKAGES)):
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(known)
