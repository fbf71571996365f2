"""Spreads a search over devices, which may belong to several processes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._kernels import _platform
from .._kernels._batching import axes_of

T = TypeVar("T")

_AXIS = "ceopt_devices"


@dataclass(frozen=True)
class Placement:
    """Each device runs its own share of the starts, or its share of a lone start's samples."""

    mesh: Mesh | None
    num_starts: int

    @property
    def size(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def splits_samples(self) -> bool:
        return self.size > 1 and self.num_starts == 1

    @property
    def splits_starts(self) -> bool:
        return self.size > 1 and self.num_starts > 1

    @property
    def padded_starts(self) -> int:
        return (
            -(-self.num_starts // self.size) * self.size if self.splits_starts else self.num_starts
        )

    @property
    def _by_start(self) -> PartitionSpec:
        return PartitionSpec(_AXIS) if self.splits_starts else PartitionSpec()

    def per_device(self, fun: Callable[[Any, Any], T], shared: Any, by_start: Any) -> T:
        """`fun(shared, by_start)` on each device's starts."""
        if self.mesh is None:
            return fun(shared, by_start)
        specs = (PartitionSpec(), self._by_start)
        mapped = jax.shard_map(
            fun, mesh=self.mesh, in_specs=specs, out_specs=self._by_start, check_vma=False
        )
        return mapped(shared, by_start)

    def over_samples(self, evaluate: Callable[[Array], T], points: Array) -> T:
        """`evaluate(points)` inside `per_device`, with the samples along every last axis."""
        if not self.splits_samples:
            return evaluate(points)
        count = points.shape[-1]
        share = -(-count // self.size)
        # Where the samples do not divide evenly, the last is evaluated again and discarded.
        padded = jnp.pad(points, [(0, 0), (0, 0), (0, share * self.size - count)], mode="edge")
        own = lax.dynamic_slice_in_dim(padded, lax.axis_index(_AXIS) * share, share, axis=2)

        def gathered(values: Array) -> Array:
            if values.size == 0:
                return jnp.zeros((*values.shape[:-1], count), values.dtype)
            return lax.all_gather(values, _AXIS, axis=values.ndim - 1, tiled=True)[..., :count]

        return jax.tree.map(gathered, evaluate(own))

    def collect(self, by_start: T) -> T:
        """Every start, without the padding, on every device."""
        if self.mesh is not None:
            everywhere = NamedSharding(self.mesh, PartitionSpec())
            by_start = lax.with_sharding_constraint(by_start, everywhere)
        return jax.tree.map(lambda leaf: leaf[: self.num_starts], by_start)

    def distribute(self, by_start: T) -> T:
        """NumPy arrays with a row per start, padded and placed as `per_device` leaves them."""
        if self.mesh is None:
            return jax.device_put(by_start)
        sharding = NamedSharding(self.mesh, self._by_start)
        rows = np.minimum(np.arange(self.padded_starts), self.num_starts - 1)
        by_start = jax.tree.map(lambda leaf: leaf[rows], by_start)
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__),
            by_start,
        )


def device_by_device(fun: Callable[..., T]) -> Callable[..., T]:
    """`fun`, whose `vmap` along an explicitly sharded axis gives each device a loop of its own.

    JAX cannot batch branches and gathers along such an axis.
    """

    def batched(count: int, is_batched: Any, *operands: Any) -> tuple[T, Any]:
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


def home_of(data: Any) -> list[Any]:
    """The devices on which the user has placed any of `data`, or else made the default."""
    arrays = (leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array))
    placed = {device for array in arrays if array.committed for device in array.devices()}
    if not placed and jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return [_platform.default_device()]
    return sorted(placed, key=lambda device: device.id)


def default_devices(home: list[Any]) -> list[Any] | None:
    """An eager call spreads over all local accelerators, unless the user has chosen a place."""
    local = jax.local_devices()
    return local if not home and len(local) > 1 and _platform.is_accelerator(local[0]) else None


def mesh_of(devices: Any) -> Mesh | None:
    """`None` leaves the search wherever JAX puts it."""
    if devices is None:
        return None
    if isinstance(devices, Mesh):
        devices = devices.devices
    chosen = list(np.ravel(np.array(devices, dtype=object)))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"devices: expected a Mesh or a list of devices, such as jax.devices(), got {devices!r}"
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices: a device is listed twice in {chosen}")
    return Mesh(np.array(chosen), (_AXIS,))
