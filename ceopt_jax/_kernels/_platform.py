"""What the search asks of the hardware, and the choice of a form to suit it."""

import functools
import os
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import lax

from .._base._trees import vary, varying_axes
from .._base._types import PyTree

T = TypeVar("T")

MOST_UNROLLED = 16  # passes of a short loop that an accelerator gets written out
_ACCELERATOR_WIDTH = 4096
_ASSUMED_MEMORY = 64 * 2**30
_SURELY_SPARE, _SURELY_HELD = 2**26, 2**28  # bytes, for which no device need be asked


def on_cpu(cpu: Callable[..., T], elsewhere: Callable[..., T], *operands: PyTree) -> T:
    """Choose by the platform that the program is compiled for; the other form leaves no trace."""
    axes = varying_axes(operands)
    return lax.platform_dependent(
        *operands,
        cpu=jax.named_scope("cpu_only")(lambda *values: vary(cpu(*values), axes)),
        default=lambda *values: vary(elsewhere(*values), axes),
    )


def on_tpu(tpu: Callable[..., T], elsewhere: Callable[..., T], *operands: PyTree) -> T:
    return lax.platform_dependent(*operands, tpu=tpu, default=elsewhere)


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_accelerator(device: jax.Device) -> bool:
    return bool(device.platform != "cpu")


def preferred_width(device: jax.Device | None, bytes_per_point: int) -> int | None:
    """Say how many points an accelerator evaluates in about the time of one. `None` for a CPU."""
    if (jax.default_backend() if device is None else device.platform) == "cpu":
        return None
    return min(_ACCELERATOR_WIDTH, points_that_fit(device, bytes_per_point))


def points_that_fit(device: jax.Device | None, bytes_per_point: int) -> int:
    """Count the points that the device can evaluate at once.

    Half of the memory is left for the user's data and for what the estimate misses.
    """
    return max(memory(device) // 2 // max(bytes_per_point, 1), 1)


def memory(device: jax.Device | None = None) -> int:
    """Return the bytes of a device, by default JAX's, or the host's if the device does not say."""
    if device is None or device.process_index != jax.process_index():
        device = default_device()
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return int(stats["bytes_limit"])
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY


def fits(size: int) -> bool:
    """Say whether `size` bytes of something optional leave most of a device's memory free."""
    return size < _SURELY_SPARE or size < memory() // 4


def must_fit(what: str, size: int, remedy: str) -> None:
    """Refuse `size` bytes if one device cannot hold them."""
    if size > _SURELY_HELD and size > (available := memory()):
        raise ValueError(
            f"{what} needs {size / 2**30:,.1f} GiB of memory, and the device has "
            f"{available / 2**30:,.1f} GiB. {remedy}"
        )


@functools.cache
def _accepts(option: str, value: object) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def tuned_jit(
    fun: Callable[..., T],
    is_small: bool,
    has_long_arrays: bool = False,
    is_tiny: bool = False,
    donate_argnums: int | tuple[int, ...] = (),
) -> Callable[..., T]:
    """Apply `jax.jit` with compiler options, which only an outermost program takes.

    `is_small` is said of the population, and `has_long_arrays` of the objective at one point.
    A program `is_tiny` if calling it takes longer than even unoptimised code does.
    The options concern the CPU's compiler alone, and those that this XLA lacks are left out.
    """
    wanted: dict[str, bool | int | str] = {}
    if is_small and not has_long_arrays:
        # The older code generator compiles a long list of tiny kernels twice as fast.
        wanted["xla_cpu_use_fusion_emitters"] = False
    if is_small:  # each further part of the code would repeat the compiler's start-up
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    if is_tiny and not is_accelerator(default_device()):  # a GPU's compiler reads this one too
        wanted["xla_backend_optimization_level"] = 0
    if not is_small:  # XLA's default leaves half of the widest vector units idle
        wanted["xla_cpu_prefer_vector_width"] = 512
    if not has_long_arrays:
        # The library for reductions stores each operand first, which short ones do not repay.
        wanted["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    accepted = {option: value for option, value in wanted.items() if _accepts(option, value)}
    return jax.jit(fun, compiler_options=accepted, donate_argnums=donate_argnums)
