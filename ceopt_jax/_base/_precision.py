"""Float64: for a while whatever JAX's setting, and on which device it can be had."""

import contextlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

import jax
import jax.experimental
import numpy as np
from jax.typing import DTypeLike


def x64(is_on: bool) -> AbstractContextManager[object]:
    """Set `jax_enable_x64` in this thread, while the context lasts."""
    # The context moved out of `jax.experimental` in JAX 0.8.
    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    return vars(home)["enable_x64"](is_on)


def device_beside_python() -> jax.Device:
    """Choose the device of a search whose values come from Python: the CPU, if JAX may use it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def has_float64_beside_python() -> bool:
    return bool(device_beside_python().platform != "tpu")


@contextlib.contextmanager
def beside_python(in_float64: bool = False) -> Iterator[None]:
    """Compute on `device_beside_python`, and `in_float64` even if JAX is not set to."""
    width = x64(True) if in_float64 else contextlib.nullcontext()
    with jax.default_device(device_beside_python()), width:
        yield


def require_supported(dtype: DTypeLike, devices: Sequence[jax.Device] = ()) -> None:
    """Refuse a `dtype` that the `devices`, or else the default device, cannot compute in."""
    if dtype != np.float64:
        return
    chosen = next(iter(devices), jax.config.jax_default_device)  # type: ignore[attr-defined]
    if getattr(chosen, "platform", chosen or jax.default_backend()) == "tpu":
        raise ValueError(
            "A TPU has no float64, which this search would use. Turn off jax_enable_x64, give the "
            'bounds as float32 JAX arrays, or search under jax.default_device("cpu")'
        )
