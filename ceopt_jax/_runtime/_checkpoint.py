"""Saves a search, and resumes it after making sure that it belongs to the same problem."""

import hashlib
import os
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._objective._problem import Data
from .._search._loop import Search
from .._search._plan import Plan
from . import _checkpoint_file
from ._program import Program

_SAVE_SECONDS = 2.0
_WORK_PER_SAVE = 100  # a large file is saved less often, so that saving takes about 1% of the time
_PROBES = 4


def _digest(*trees: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf)
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        digest.update(f"{array.dtype.name}{list(array.shape)}".encode() + array.tobytes())
    return digest.hexdigest()


def _describe(program: Program, plan: Plan, data: Data, statics: tuple[Any, ...]) -> dict[str, Any]:
    """What must be the same for a saved search to go on, by the name that the user knows."""
    domain, problem, lagrangian = plan.domain, program.problem, plan.lagrangian
    leaves = [[leaf.kind, list(leaf.shape), leaf.log] for leaf in domain.layout.leaves]
    hosts = [getattr(host.fun, "__name__", type(host.fun).__name__) for host in problem.hosts]
    return {
        "dtype": domain.dtype.name,
        "space": [leaves, _digest(domain.low, domain.high, domain.options)],
        "x0": _digest(np.where(domain.placed, domain.first, 0), domain.placed),
        "num_starts": plan.num_starts,
        "num_samples": plan.method.num_samples,
        "key": _digest(plan.key),
        "args": [_digest(data.args), [repr(s) for s in statics if isinstance(s, str | bool)]],
        "direction": "minimize" if problem.sign > 0 else "maximize",
        "number of constraints": [lagrangian.num_ineq, lagrangian.num_eq],
        "host function": hosts,
        "method": [*plan.method.description, _digest(plan.method)],
        "penalty": [lagrangian.form, _digest(lagrangian)],
        "ctol": _digest(plan.rules.ctol),
        "stochastic": plan.repeats > 0,
        "history": plan.history_length > 0,
    }


def _named(search: Any) -> dict[str, Any]:
    leaves = jax.tree_util.tree_leaves_with_path(search)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _measure(program: Program, data: Data, points: np.ndarray) -> np.ndarray:
    """The objective and constraints, a row per point. Unlike code, values outlast upgrades."""
    return np.asarray(program.measure(data, points))


class Checkpoint:
    def __init__(self, path: Any, statics: tuple[Any, ...]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint: expected a path, got {path!r}")
        self._path, self._statics = Path(path).expanduser(), statics
        if not self._path.parent.is_dir():
            raise FileNotFoundError(f"checkpoint: the folder {self._path.parent} does not exist")
        if self._path.is_dir():
            raise IsADirectoryError(f"checkpoint: {self._path} is a folder; name a file in it")
        self._saved = _checkpoint_file.read(self._path) if self._path.exists() else None
        self._identity: tuple[dict[str, Any], dict[str, np.ndarray]] = ({}, {})
        self._due = 0.0  # the first slice is saved, so a path that cannot be written fails early

    @property
    def sizes(self) -> tuple[int, int] | None:
        """The saved starts and samples, which a new budget must not choose anew."""
        if self._saved is None:
            return None
        try:
            saved = self._saved[0]["problem"]
            return int(saved["num_starts"]), int(saved["num_samples"])
        except (KeyError, TypeError, ValueError) as error:
            raise _checkpoint_file.damaged(self._path, f"no size {error}") from error

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def resume(self, program: Program, plan: Plan, data: Data) -> tuple[Search, int] | None:
        """The saved search and its iteration, or `None` if there is no file yet."""
        description = _describe(program, plan, data, self._statics)
        self._identity = description, self._probes(program, plan, data)
        restored = None
        if self._saved is not None:
            header, arrays = self._saved
            self._saved = None
            try:
                self._check_identity(program, plan, data, header["problem"], arrays)
                restored = self._restore(program, plan, arrays), int(arrays["states.nit"].max())
            except KeyError as error:
                raise _checkpoint_file.damaged(self._path, f"it lacks {error}") from error
        nit = -1 if restored is None else restored[1]
        highest, lowest = program.placement.largest([nit, -nit])
        if highest != -lowest:
            raise ValueError(f"checkpoint: {self._path} must be one file that all processes see")
        if program.placement.is_leader:
            _checkpoint_file.remove_partials(self._path)
        return restored

    def save(self, program: Program, search: Search) -> None:
        began = time.monotonic()
        arrays = _named(jax.device_get(program.collect(search)))
        rows = int(arrays["states.nit"].max())
        arrays = {
            name: a[:, :rows] if name.startswith("history.") else a for name, a in arrays.items()
        }
        description, probes = self._identity
        failure = None
        try:
            if program.placement.is_leader:
                _checkpoint_file.write(self._path, {"problem": description}, arrays | probes)
        except OSError as error:
            failure = error
        if program.placement.largest([failure is not None])[0]:
            raise failure or OSError(f"checkpoint: another process could not write {self._path}")
        now = time.monotonic()
        cost = now - began if self._due else 0  # the first save also compiles
        self._due = now + max(_SAVE_SECONDS, _WORK_PER_SAVE * cost)

    def _probes(self, program: Program, plan: Plan, data: Data) -> dict[str, np.ndarray]:
        probes = {"probe.sigma0": np.asarray(plan.domain.spread)}
        if program.problem.has_callbacks:  # such calls may be dear, noisy or counted
            return probes
        points = np.asarray(program.first_points(plan))[:, :_PROBES].T
        return probes | {"probe.points": points, "probe.values": _measure(program, data, points)}

    def _check_identity(
        self,
        program: Program,
        plan: Plan,
        data: Data,
        saved: dict[str, Any],
        arrays: dict[str, np.ndarray],
    ) -> None:
        def refuse(name: str) -> ValueError:
            return ValueError(
                f"checkpoint: {self._path} is from another problem: its {name} differs from this "
                f"call's. It is left as it was; give this problem a path of its own"
            )

        for name, value in self._identity[0].items():
            if saved[name] != value:
                raise refuse(name)
        # Other hardware and other versions of JAX round differently.
        tolerance = 1e-4 if plan.domain.dtype == np.float32 else 1e-9
        if not np.allclose(arrays["probe.sigma0"], plan.domain.spread, rtol=tolerance, atol=0):
            raise refuse("sigma0")
        if "probe.points" in arrays and not program.problem.has_callbacks:
            old, new = arrays["probe.values"], _measure(program, data, arrays["probe.points"])
            scale = np.where(np.isfinite(old), abs(old), 0).max(axis=0)
            if not np.isclose(new, old, rtol=0, atol=tolerance * scale, equal_nan=True).all():
                raise refuse("objective or a constraint")

    def _restore(self, program: Program, plan: Plan, arrays: dict[str, np.ndarray]) -> Search:
        template = program.blank(plan)
        leaves = []
        for name, wanted in _named(template).items():
            saved = arrays[name]
            if name.startswith("history."):
                if saved.shape[1] > wanted.shape[1]:
                    raise ValueError(
                        f"checkpoint: {self._path} holds {saved.shape[1]} iterations of history, "
                        f"more than the limits of this call allow. Raise them"
                    )
                room = [(0, 0), (0, wanted.shape[1] - saved.shape[1])] + [(0, 0)] * (saved.ndim - 2)
                saved = np.pad(saved, room)
            if (saved.shape, saved.dtype) != ((plan.num_starts, *wanted.shape[1:]), wanted.dtype):
                raise _checkpoint_file.damaged(self._path, f"{name} has the wrong shape or dtype")
            leaves.append(saved[np.minimum(np.arange(wanted.shape[0]), len(saved) - 1)])
        states, history = jax.tree.unflatten(jax.tree.structure(template), leaves)
        states = states._replace(number=np.arange(len(states.number), dtype=np.int32))
        return program.placement.distribute(Search(states, history))
