"""Float64: for a while whatever JAX's setting, and where the hardware lacks it."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.experimental
import numpy as np


def float64() -> AbstractContextManager[Any]:
    # The context moved out of `jax.experimental` in JAX 0.8.
    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    return vars(home)["enable_x64"](True)


def require_supported(dtype: Any, devices: Any = ()) -> None:
    """For a search in `dtype` on `devices`, or else on the default device."""
    if dtype != np.float64:
        return
    chosen = next(iter(devices), jax.config.jax_default_device)  # type: ignore[attr-defined]
    if getattr(chosen, "platform", chosen or jax.default_backend()) == "tpu":
        raise ValueError(
            "A TPU has no float64, which this search would use. Turn off jax_enable_x64, give the "
            'bounds as float32 JAX arrays, or search under jax.default_device("cpu")'
        )
