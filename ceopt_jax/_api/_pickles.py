"""Keeps pickles of public objects loading, wherever their classes move."""

import sys
import types
from typing import Any

from .._methods._classic import _Unset

# Release 0.1.0 pickled classes under the private modules that held them.
_FORMER_MODULES = (
    *("_adaptive", "_classic", "_evaluation", "_history", "_host", "_lagrangian"),
    *("_minimize", "_result", "_status", "_stopping", "_variables"),
)


def keep_loading(package: str, public: list[Any]) -> None:
    known = {thing.__name__: thing for thing in (*public, _Unset)}
    for name in _FORMER_MODULES:
        module = sys.modules[f"{package}.{name}"] = types.ModuleType(f"{package}.{name}")
        vars(module).update(known)
