"""The hardware that a benchmark ran on, in words."""

import os
import platform
from pathlib import Path

import jax


def hardware() -> str:
    processor, cpuinfo = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    device = jax.devices()[0]
    return (
        f"{jax.device_count()} x {device.device_kind} ({device.platform}); {processor}, "
        f"{os.cpu_count()} cores; JAX {jax.__version__}, Python {platform.python_version()}"
    )
