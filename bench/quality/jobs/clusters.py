"""Small clusters of atoms and of charges, with their published least energies."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import ceopt_jax as ce

from ..suites import Task
from .job import job

_LENNARD_JONES = {6: -12.712062, 7: -16.505384}
_THOMSON = {8: 19.675287861, 10: 32.716949460}


def _squared_distances(places: Any) -> Any:
    first, second = np.triu_indices(len(places), 1)
    return jnp.sum((places[first] - places[second]) ** 2, axis=1)


def lennard_jones(count: int) -> Task:
    """The first atom is at the origin, the second on an axis and the third in a plane."""
    free = np.flatnonzero(np.tri(count, 3, -1))

    def energy(x: Any) -> Any:
        places = jnp.zeros(3 * count).at[free].set(x).reshape(count, 3)
        attraction = _squared_distances(places) ** -3
        return 4 * jnp.sum(attraction * (attraction - 1))

    space = ce.Box(-2, np.full(len(free), 2.0))
    return job(f"{count} Lennard-Jones atoms", energy, space, published=_LENNARD_JONES[count])


def thomson(count: int) -> Task:
    def energy(x: Any) -> Any:
        polar, azimuth = x.reshape(2, count)
        ring = jnp.sin(polar)
        places = jnp.stack([ring * jnp.cos(azimuth), ring * jnp.sin(azimuth), jnp.cos(polar)], 1)
        return jnp.sum(_squared_distances(places) ** -0.5)

    space = ce.Box(0, np.repeat([np.pi, 2 * np.pi], count))
    name = f"{count} charges on a sphere"
    return job(name, energy, space, published=_THOMSON[count], relative_tolerance=1e-4)
