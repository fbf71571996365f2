"""Float64 for a while, whatever JAX's setting."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental


def float64() -> AbstractContextManager[Any]:
    # The context moved out of `jax.experimental` in JAX 0.8.
    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    return vars(home)["enable_x64"](True)
