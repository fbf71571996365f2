"""The processes that run one search together, and how they agree."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_CLAIM_WAIT_MS = 3000


@dataclass(frozen=True)
class Processes:
    """The processes that own the devices of `mesh`; without one, this process alone."""

    mesh: Mesh | None

    @property
    def _owners(self) -> list[int]:
        if self.mesh is None:
            return [jax.process_index()]
        return [device.process_index for device in self.mesh.devices.flat]

    @property
    def is_alone(self) -> bool:
        return len(set(self._owners)) == 1

    @property
    def is_leader(self) -> bool:
        """Whether this is the one process that shows progress."""
        return self._owners[0] == jax.process_index()

    def _by_device(self, array: np.ndarray) -> np.ndarray:
        """Gather a 32-bit `array` from the process of each device."""
        assert self.mesh is not None
        sharding = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        shape = (self.mesh.size, *array.shape)
        rows = jax.make_array_from_callback(shape, sharding, lambda _: array[None])
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return np.asarray(jax.jit(_same, out_shardings=everywhere)(rows))

    def largest(self, numbers: Sequence[int]) -> list[int]:
        """Take the elementwise maximum over processes, by which they agree on what to do next."""
        if self.is_alone:
            return list(numbers)
        return self._by_device(np.array(numbers, np.int32)).max(axis=0).tolist()

    def share_out(
        self, evaluate: Callable[[slice], np.ndarray], shape: tuple[int, int]
    ) -> np.ndarray:
        """Return a float64 table, of which each process computes some rows."""
        if self.is_alone:
            return evaluate(slice(None))
        members = list(dict.fromkeys(self._owners))
        shares = {owner: slice(i, None, len(members)) for i, owner in enumerate(members)}
        table, mine = np.zeros(shape), shares[jax.process_index()]
        if len(table[mine]):
            table[mine] = evaluate(mine)
        tables = np.ascontiguousarray(self._by_device(table.view(np.uint32))).view(np.float64)
        for owner, theirs in zip(self._owners, tables, strict=True):
            table[shares[owner]] = theirs[shares[owner]]
        return table

    def may_write(self, name: str) -> bool:
        """Say whether this is the one process that writes the file `name`."""
        if not self.is_alone or jax.process_count() == 1:
            return self.is_leader
        return _claim(name)


def _same(rows: jax.Array) -> jax.Array:
    return rows


def _claim(name: str) -> bool:
    """Settle among processes that search apart, and may or may not have named the same file.

    The first process has the right of way, and the others wait a moment for its claim.
    """
    me, key = jax.process_index(), f"ceopt_jax/writer/{name}"
    try:
        from jax._src.distributed import global_state  # JAX has no public way to its coordinator

        client = global_state.client
        claim, holder = client.key_value_set, client.blocking_key_value_get  # type: ignore[union-attr]
    except (ImportError, AttributeError):
        return me == 0
    if me:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # nobody has claimed it
            holder(key, _CLAIM_WAIT_MS)
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # somebody has
        claim(key, str(me))
    return bool(holder(key, _CLAIM_WAIT_MS) == str(me))
