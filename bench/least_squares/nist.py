"""NIST's 27 sets for nonlinear regression, read from a folder of their `.dat` files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp


def _rational(degree: int) -> Callable[..., Any]:
    return lambda b, x: (
        jnp.polyval(b[: degree + 1][::-1], x) / (1 + x * jnp.polyval(b[degree + 1 :][::-1], x))
    )


def _enso(b: Any, x: Any) -> Any:
    cycles = (12, b[1], b[2]), b[3:6], b[6:9]
    turn = 2 * np.pi * x
    return b[0] + sum(c * jnp.cos(turn / p) + s * jnp.sin(turn / p) for p, c, s in cycles)


def _gauss(b: Any, x: Any) -> Any:
    peaks = sum(a * exp(-(((x - m) / s) ** 2)) for a, m, s in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + peaks


def _lanczos(b: Any, x: Any) -> Any:
    return sum(a * exp(-k * x) for a, k in b.reshape(3, 2))


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _gauss),
    **dict.fromkeys(["Hahn1", "Thurber"], _rational(3)),
    "Kirby2": _rational(2),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _lanczos),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, heat: b[0] - b[1] * x * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}


class Dataset(NamedTuple):
    name: str
    y: np.ndarray
    predictors: np.ndarray
    far: np.ndarray
    near: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray
    squares: float

    def residuals(self, b: Any) -> Any:
        return MODELS[self.name](b, *self.predictors) - self.y

    def has_squares(self, b: Any) -> bool:
        """To 1e-6, and to the rounding of float64, which is more than that for Lanczos1."""
        rounding = 2 * np.finfo(float).eps * np.linalg.norm(self.y) * self.squares**0.5
        return bool(np.sum(self.residuals(b) ** 2) <= self.squares * (1 + 1e-6) + rounding)

    def has_stderr(self, stderr: Any) -> bool:
        """To 1%, in any order, since like terms of a model can change places."""
        return np.allclose(np.sort(stderr), np.sort(self.stderr), rtol=0.01, atol=0)


def read(folder: Path, name: str) -> Dataset:
    text = (folder / f"{name}.dat").read_text()
    parameters = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE))
    squares = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
    y, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if name == "Nelson" else y
    return Dataset(name, y, np.array(predictors), *parameters.T, squares)
