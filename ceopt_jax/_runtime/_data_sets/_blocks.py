"""The one compiled program that solves a block of a data set, shared among the devices."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._kernels import _platform
from ..._objective._tracing._fingerprint import fingerprint
from ..._objective._tracing._footprint import bytes_per_point, operations_per_point
from ..._results._result import Result
from .. import _devices
from ._data_set import DataSet

# One device's block has so much work, as `operations_per_point` counts it, or else so many
# problems. A CPU takes about a second for either.
_ON_A_CPU, _ON_AN_ACCELERATOR = (2**39, 64), (2**44, 1024)
_MOST_PROBLEMS = 2**17
_MOST_NUMBERS = 2**24  # in their arguments and results, which the search's own arrays multiply
_LONG_ARRAY = 256


@dataclass(frozen=True)
class _Traced:
    """The trace of `solve` for one problem. Those that compute the same are equal."""

    jaxpr: Jaxpr = field(compare=False)
    fingerprint: object


@functools.lru_cache(maxsize=8)
def _program(traced: _Traced, mesh: Mesh, has_long_arrays: bool) -> Callable[..., list[Array]]:
    """Compile the program from what `solve` closes over, and a block, to the results' leaves."""

    def solve_share(shared: list[Array], block: list[Array]) -> list[Array]:
        return jax.vmap(functools.partial(jax.core.eval_jaxpr, traced.jaxpr, shared))(*block)

    rows = PartitionSpec(*mesh.axis_names)
    # Each device runs a loop of its own, so none waits for another within a block.
    on_all = jax.shard_map(
        solve_share, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
    )
    return _platform.tuned_jit(on_all if mesh.size > 1 else solve_share, True, has_long_arrays)


class BlockSolver:
    """Solves blocks of `size` problems. `kinds` is one `Result`, of shapes and dtypes."""

    def __init__(
        self,
        solve: Callable[..., Result],
        data: DataSet,
        batch_size: int | None,
        devices: Sequence[jax.Device] | Mesh | None,
    ) -> None:
        mesh = _devices.mesh_of(_local_devices() if devices is None else devices)
        assert mesh is not None
        if mesh.is_multi_process:
            raise ValueError(
                "devices: ce.map uses those of this process alone. Give each process its own part "
                "of the data set, with where or by slicing"
            )

        def solve_one(*arrays: Array) -> Result:
            if not isinstance(result := solve(*jax.tree.unflatten(data.tree, arrays)), Result):
                raise TypeError(
                    f"solve must return the Result of ce.minimize, ce.maximize or "
                    f"ce.least_squares, got {type(result).__name__}. Take its fields afterwards"
                )
            return result

        arguments = data.kinds()
        traced, self.kinds = jax.make_jaxpr(solve_one, return_shape=True)(*arguments)
        share = -(-(batch_size or 0) // mesh.size)
        if batch_size is None:
            numbers = sum(kind.size for kind in jax.tree.leaves((arguments, self.kinds)))
            share = _default_share(traced.jaxpr, numbers, mesh.devices.flat[0])
        needed = -(-max(len(data.wanted), 1) // mesh.size)
        if batch_size is None:  # blocks of one size, so that the last is not mostly copies
            share = -(-needed // -(-needed // share))
        self.size = min(share, needed) * mesh.size

        has_long_arrays = max(kind.size for kind in arguments) > _LONG_ARRAY
        key = _Traced(traced.jaxpr, fingerprint(traced.jaxpr))
        self._solve = _program(key, mesh, has_long_arrays)
        self._shared = jax.device_put(traced.consts, NamedSharding(mesh, PartitionSpec()))
        self._by_rows = NamedSharding(mesh, PartitionSpec(*mesh.axis_names))

    def begin(self, block: list[np.ndarray | Array]) -> list[Array]:
        """Return the leaves of the block's results, which the devices may still be working out."""
        return self._solve(self._shared, jax.device_put(block, self._by_rows))


def _local_devices() -> list[jax.Device]:
    """Return all of them, unless the user has chosen one with `jax.default_device`."""
    return _devices.home_of(()) or jax.local_devices()


def _default_share(jaxpr: Jaxpr, numbers: int, device: jax.Device) -> int:
    """Return the problems for one device: enough to keep it busy, and few enough to hear Ctrl-C.

    The arguments and the result of each hold so many `numbers`.
    """
    work, fewest = _ON_AN_ACCELERATOR if _platform.is_accelerator(device) else _ON_A_CPU
    by_work = max(work // max(operations_per_point(jaxpr), 1), fewest)
    by_memory = _platform.points_that_fit(device, bytes_per_point(jaxpr))
    return max(min(by_work, by_memory, _MOST_PROBLEMS, _MOST_NUMBERS // numbers), 1)
