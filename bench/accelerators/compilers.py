"""XLA's compilers for an A100 and for a TPU v5e, neither of which needs its device."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
# XLA has chosen its kernels before LLVM and ptxas begin to optimise the code of each.
QUICK = {"xla_backend_optimization_level": 0, "xla_gpu_disable_gpuasm_optimizations": True}
_A_KEY = (jax.ShapeDtypeStruct((2,), "uint32"),)


@cache
def _device(target: str) -> Any:
    jax.devices()  # which loads the plugins
    if target == "cpu":
        return jax.devices("cpu")[0]
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    card = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = (
        f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "A100 80GB" '
        f"dnn_version_info {{ major: 9 minor: 10 }} runtime_version {{ major: 13 }}"
    )
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def _lowered(target: str, fun: Callable[..., Any], operands: tuple[Any, ...] = _A_KEY) -> Any:
    sharding = SingleDeviceSharding(_device(target))
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), operands
    )
    return jax.jit(fun, keep_unused=True).lower(*shapes)


def optimised(target: str, fun: Callable[..., Any], operands: tuple[Any, ...] = _A_KEY) -> str:
    """The optimised program of `fun(*operands)`, for `"cpu"`, `"gpu"` or `"tpu"`."""
    return _lowered(target, fun, operands).compile({} if target == "tpu" else QUICK).as_text()


def seconds_to_compile(target: str, solve: Callable[[jax.Array], Any]) -> float:
    """The CPU seconds of tracing and compiling as a user would, with every optimiser on."""
    _device(target)
    jax.clear_caches()
    before = os.times()
    _lowered(target, solve).compile()
    return sum(os.times()[:4]) - sum(before[:4])  # with those of ptxas, which is a child process
