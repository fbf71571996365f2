"""A job as SciPy takes it: one vector, with the integers first."""

from typing import Any

import jax
import numpy as np

import ceopt_jax as ce

from .job import Job


class Flat:
    """One jitted call gives the objective and the constraints, which are kept for that point."""

    def __init__(self, job: Job) -> None:
        self._is_dict = isinstance(job.space, dict)
        parts = list(job.space.values()) if self._is_dict else [job.space]
        bounds = [np.broadcast_arrays(part.lower, part.upper) for part in parts]
        self.lower, self.upper = np.concatenate(bounds, axis=1).astype(float)
        self.num_integers = len(bounds[0][0]) if isinstance(parts[0], ce.Integer) else 0
        self._values = jax.jit(lambda vector: job.values(self.point(vector)))
        self.known: dict[bytes, Any] = {}

    def point(self, vector: Any) -> Any:
        integers, reals = (
            vector[: self.num_integers].round().astype(int),
            vector[self.num_integers :],
        )
        if self._is_dict:
            return {"n": integers, "x": reals}
        return integers if self.num_integers else reals

    def _at(self, vector: np.ndarray) -> Any:
        if (name := vector.tobytes()) not in self.known:
            self.known[name] = self._values(vector)
        return self.known[name]

    def fun(self, vector: np.ndarray) -> float:
        value = float(self._at(vector)[0])
        return np.inf if np.isnan(value) else value

    def ineq(self, vector: np.ndarray) -> np.ndarray:
        return np.array(self._at(vector)[1], float)

    def eq(self, vector: np.ndarray) -> np.ndarray:
        return np.array(self._at(vector)[2], float)
