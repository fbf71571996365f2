"""Spreads a search over devices, which may belong to several processes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base._trees import take
from .._base._types import PyTree
from .._kernels import _platform
from .._kernels._batching import axes_of
from .._search._log import Search

T = TypeVar("T")

_AXIS = "ceopt_devices"


@dataclass(frozen=True)
class Placement:
    """How a search is spread over devices.

    Each device runs its share of the starts, or evaluates its share of a lone start's points.
    """

    mesh: Mesh | None
    num_starts: int

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def splits_starts(self) -> bool:
        return self.size > 1 and self.num_starts > 1

    @property
    def padded_starts(self) -> int:
        return (
            -(-self.num_starts // self.size) * self.size if self.splits_starts else self.num_starts
        )

    @property
    def by_start(self) -> PartitionSpec:
        return PartitionSpec(_AXIS) if self.splits_starts else PartitionSpec()

    def per_device(self, fun: Callable[[PyTree, PyTree], T], shared: PyTree, by_start: PyTree) -> T:
        """Return `fun(shared, by_start)` on each device's share of the starts."""
        if self.mesh is None:
            return fun(shared, by_start)
        specs = PartitionSpec(), self.by_start
        return jax.shard_map(
            fun, mesh=self.mesh, in_specs=specs, out_specs=self.by_start, check_vma=False
        )(shared, by_start)

    def shared_out(self, evaluate: Callable[[PyTree], T], inputs: PyTree, axis: int) -> T:
        """Share out `evaluate(inputs)` inside `per_device`, for a lone start's points on `axis`.

        Every device keeps the whole state of such a start, so this is their only exchange.
        """
        count = jax.tree.leaves(inputs)[0].shape[axis]
        if self.size == 1 or self.splits_starts or count == 1:
            return evaluate(inputs)
        share = -(-count // self.size)
        # Where the points do not divide evenly, the last is evaluated again and discarded.
        rows = jnp.minimum(lax.axis_index(_AXIS) * share + lax.iota(jnp.int32, share), count - 1)

        def gathered(values: Array) -> Array:
            if values.size == 0:
                return jnp.zeros(
                    (*values.shape[:axis], count, *values.shape[axis + 1 :]), values.dtype
                )
            whole = lax.all_gather(values, _AXIS, axis=axis, tiled=True)
            return lax.slice_in_dim(whole, 0, count, axis=axis)

        mine = jax.tree.map(lambda leaf: jnp.take(leaf, rows, axis, mode="clip"), inputs)
        return jax.tree.map(gathered, evaluate(mine))

    def collect(self, by_start: T) -> T:
        """Return every start, without the padding, on every device."""
        if self.mesh is not None:
            everywhere = NamedSharding(self.mesh, PartitionSpec())
            by_start = lax.with_sharding_constraint(by_start, everywhere)
        return jax.tree.map(lambda leaf: leaf[: self.num_starts], by_start)

    def distribute(self, search: Search) -> Search:
        """Put a search of NumPy arrays on the devices, padded as `per_device` leaves it."""
        if self.mesh is None:
            return jax.device_put(search)
        search = take(search, np.minimum(np.arange(self.padded_starts), self.num_starts - 1))
        # The padding is told apart by its numbers.
        numbers = cast(Array, np.arange(self.padded_starts, dtype=np.int32))
        search = search._replace(state=search.state._replace(number=numbers))
        sharding = NamedSharding(self.mesh, self.by_start)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            search,
        )


def device_by_device(fun: Callable[..., T]) -> Callable[..., T]:
    """Wrap `fun`, so that `vmap` along an explicitly sharded axis gives each device its own loop.

    JAX cannot batch branches and gathers along such an axis.
    """

    def batched(count: int, is_batched: PyTree, *operands: PyTree) -> tuple[T, PyTree]:
        flags = tuple(is_batched)
        pairs = zip(jax.tree.leaves(operands), jax.tree.leaves(flags), strict=True)
        shardings = [jax.typeof(leaf).sharding for leaf, flag in pairs if flag]
        sharding = max(shardings, key=lambda one: (one.spec[0] is not None, one.mesh.size))
        split = PartitionSpec(sharding.spec[0])
        specs = jax.tree.map(lambda flag: split if flag else PartitionSpec(), flags)
        mapped = jax.vmap(fun, axes_of(flags))
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            operands = jax.sharding.reshard(operands, specs)
            outputs = jax.shard_map(mapped, in_specs=specs, out_specs=split, check_vma=False)(
                *operands
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    run = custom_vmap(fun)
    run.def_vmap(batched)
    return run


def home_of(data: PyTree) -> list[jax.Device]:
    """Return the devices on which the user has placed any of `data`, or else made the default."""
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    placed = {device for array in arrays if array.committed for device in array.devices()}
    if not placed and jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return [_platform.default_device()]
    return sorted(placed, key=lambda device: device.id)


def default_devices(home: list[jax.Device]) -> list[jax.Device] | None:
    """Choose all local accelerators for an eager call, unless the user has chosen a place."""
    local = jax.local_devices()
    return local if not home and len(local) > 1 and _platform.is_accelerator(local[0]) else None


def mesh_of(devices: Sequence[jax.Device] | Mesh | None) -> Mesh | None:
    """Return the mesh for the user's `devices`. `None` leaves the search wherever JAX puts it."""
    if devices is None:
        return None
    listed = devices.devices if isinstance(devices, Mesh) else devices
    chosen = list(np.ravel(np.array(listed, dtype=object)))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"devices: expected a Mesh or a list of devices, such as jax.devices(), got {devices!r}"
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices: a device is listed twice in {chosen}")
    return Mesh(np.array(chosen), (_AXIS,))


def capacity(mesh: Mesh | None, home: list[jax.Device], bytes_per_point: int) -> int | None:
    """Return the width that would fill the accelerators of an eager call, or `None` on a CPU."""
    devices = home if mesh is None else list(mesh.devices.flat)
    per_device = _platform.preferred_width(devices[0] if devices else None, bytes_per_point)
    return per_device and per_device * (1 if mesh is None else mesh.size)
