"""NIST's sets from the far start, with no bounds, in float64."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize

from . import nist


def _ours(dataset: nist.Dataset) -> tuple[Any, ...]:
    import ceopt_jax as ce

    result = ce.least_squares(dataset.residuals, x0=dataset.far, progress=False)
    return jax.device_get((result.x, result.stderr, result.nfev, result.success))


def _scipy(dataset: nist.Dataset) -> tuple[Any, ...]:
    """With exact derivatives, tight tolerances and room for many steps."""
    residuals, jacobian = jax.jit(dataset.residuals), jax.jit(jax.jacfwd(dataset.residuals))
    with np.errstate(all="ignore"):
        found = optimize.least_squares(
            lambda b: np.array(residuals(b)),
            dataset.far,
            lambda b: np.array(jacobian(b)),
            **dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15),
            max_nfev=10_000,
        )
    variance = 2 * found.cost / (len(dataset.y) - len(found.x))
    stderr = np.sqrt(variance * np.sum(np.linalg.pinv(found.jac) ** 2, axis=1))
    return found.x, stderr, found.nfev, found.success


SOLVERS = {"ours": _ours, "SciPy": _scipy}


def measure(solver: str, folder: Path, name: str) -> dict[str, Any]:
    dataset, began = nist.read(folder, name), time.perf_counter()
    x, stderr, evaluations, success = SOLVERS[solver](dataset)
    seconds = time.perf_counter() - began
    return {
        "Set": name,
        "Fitter": solver,
        "Sum of squares": dataset.has_squares(x),
        "Standard errors": dataset.has_stderr(stderr),
        "Success": bool(success),
        "Evaluations": int(evaluations),
        "First call, s": seconds,
    }


def summary(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    groups = {solver: [row for row in rows if row["Fitter"] == solver] for solver in SOLVERS}
    return [
        {
            "Fitter": solver,
            "Sets": len(group),
            "Sum of squares to 1e-6": sum(row["Sum of squares"] for row in group),
            "Standard errors to 1%": sum(row["Standard errors"] for row in group),
            "False successes": sum(row["Success"] and not row["Sum of squares"] for row in group),
            "Median evaluations": round(np.median([row["Evaluations"] for row in group])),
            "Seconds, with compiling": sum(row["First call, s"] for row in group),
        }
        for solver, group in groups.items()
        if group
    ]
