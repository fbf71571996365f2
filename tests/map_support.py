"""A fit whose answer is a mean, and an array that shows which of its rows are read."""

import numpy as np

import ceopt_jax as ce


def mean_of(y):
    return ce.least_squares(lambda p: p["mean"] - y, x0={"mean": 1.0}, method=ce.Local())


class Watched:
    def __init__(self, array, on_reading):
        self._array, self._on_reading = array, on_reading
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, rows):
        self._on_reading(np.arange(len(self._array))[rows])
        return self._array[rows]
